# The data of line_weighted.yaml with no weights: the understated errors are believed, and the
# error bars come out too small. From the repository's root:
#   cobaya-run yaml_examples/hyperparameters/line_plain.yaml
likelihood:
  line:
    class: covlike_cobaya.Gaussian
    path: yaml_examples/hyperparameters
    data: {file: line_data.txt, columns: 1, x: 0}
    covariance: line_covariance.txt
    model: "lambda m, c, x: m * x + c"
    normalized: true

params:
  m: {prior: {min: 0, max: 2}, ref: 1, proposal: 0.03}
  c: {prior: {min: 0, max: 2}, ref: 1, proposal: 0.015}

sampler:
  mcmc: {Rminus1_stop: 0.01, seed: 1}

output: chains/line_plain
