# before.yaml, corrected for the noise in its covariance. From the repository root:
#   cobaya-run yaml_examples/switching/after.yaml
likelihood:
  survey:
    class: covlike_cobaya.Corrected
    wraps: line_survey.LineSurvey   # what class was
    form: matching_prior
    n_sims: 100                     # the mocks behind its covariance
    n_data: 20                      # its data points, after cuts
    n_params: 2                     # the parameters that they constrain
    # Its own options stay as they were.
    python_path: yaml_examples/switching
    noise: 0.2

params:
  slope: {prior: {min: 0, max: 4}, ref: 2, proposal: 0.04, latex: m}
  intercept: {prior: {min: -1, max: 3}, ref: 1, proposal: 0.02, latex: c}

sampler:
  mcmc: {Rminus1_stop: 0.005, seed: 1}

output: chains/switching_after
