# A Gaussian likelihood as you may have it today, on synthetic data. From the repository root:
#   cobaya-run yaml_examples/switching/before.yaml
likelihood:
  survey:
    class: line_survey.LineSurvey
    python_path: yaml_examples/switching
    noise: 0.2

params:
  slope: {prior: {min: 0, max: 4}, ref: 2, proposal: 0.04, latex: m}
  intercept: {prior: {min: -1, max: 3}, ref: 1, proposal: 0.02, latex: c}

sampler:
  mcmc: {Rminus1_stop: 0.005, seed: 1}

output: chains/switching_before
