# A straight line through two correlated sets of five synthetic points, as in Ma & Berndsen 2014,
# Sec. 3.2.2. The first set's errors are stated five times too small, so its weight falls to about
# 1/25. From the repository's root:
#   cobaya-run yaml_examples/hyperparameters/line_weighted.yaml
# Were the weights needed?
#   covlike evidence yaml_examples/hyperparameters/line_weighted.yaml yaml_examples/hyperparameters/line_plain.yaml
likelihood:
  line:
    class: covlike_cobaya.HyperparameterMatrix
    path: yaml_examples/hyperparameters
    data: {file: line_data.txt, columns: 1, x: 0}
    covariance: line_covariance.txt
    datasets: {first: "0:5", second: "5:10"}   # declares alpha_first and alpha_second
    model: "lambda m, c, x: m * x + c"
    normalized: true

params:
  m: {prior: {min: 0, max: 2}, ref: 1, proposal: 0.1}
  c: {prior: {min: 0, max: 2}, ref: 1, proposal: 0.05}

sampler:
  mcmc: {Rminus1_stop: 0.01, seed: 1}

output: chains/line_weighted
