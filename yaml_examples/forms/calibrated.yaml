# Calibrated: the covariance is smoothed, then corrected by how left-out simulations scatter.
# Start here if you have the simulations themselves.
# The data are synthetic. From the repository's root: cobaya-run yaml_examples/forms/calibrated.yaml
likelihood:
  toy:
    class: covlike_cobaya.Calibrated
    path: yaml_examples/toy                        # the folder of the files below
    data: {file: data.txt, columns: power, x: k}   # columns by name, or by position from 0
    simulations: simulations.txt                   # one realisation a row; n_sims is counted
    model: {file: model.py, function: power}

params:
  amplitude: {prior: {min: 0.5, max: 1.5}, ref: 1.0, proposal: 0.01, latex: A}
  slope: {prior: {min: -1.5, max: -0.5}, ref: -1.0, proposal: 0.01, latex: n}
  wiggle: {prior: {min: -0.3, max: 0.5}, ref: 0.1, proposal: 0.01, latex: w}

sampler:
  mcmc: {Rminus1_stop: 0.01, seed: 1}

output: chains/calibrated
