# Two broadband terms, marginalised exactly instead of sampled.
# The data are synthetic. From the repository's root: cobaya-run yaml_examples/templates.yaml
likelihood:
  toy:
    class: covlike_cobaya.MatchingPrior
    path: yaml_examples/toy                        # the folder of the files below
    data: {file: data.txt, columns: power, x: k}   # columns by name, or by position from 0
    simulations: simulations.txt                   # one realisation a row; n_sims is counted
    model: {file: model.py, function: power}
    n_params: 3                                    # the flat-prior template is added to this
    templates:
      model: {file: model.py, function: broadband} # or vectors: a file with one row a template
      sigma: [.inf, 0.5]                           # a flat prior and a Gaussian one

params:
  amplitude: {prior: {min: 0.5, max: 1.5}, ref: 1.0, proposal: 0.01, latex: A}
  slope: {prior: {min: -1.5, max: -0.5}, ref: -1.0, proposal: 0.01, latex: n}
  wiggle: {prior: {min: -0.3, max: 0.5}, ref: 0.1, proposal: 0.01, latex: w}

sampler:
  mcmc: {Rminus1_stop: 0.01, seed: 1}

output: chains/templates
