# MatchingPrior: the posterior is as wide as best fits scatter (Percival et al. 2022, Eq. 54).
# Use it if you have only a ready covariance, or want error bars that rest on a theorem.
# The data are synthetic. From the repository's root: cobaya-run yaml_examples/forms/matching_prior.yaml
likelihood:
  toy:
    class: covlike_cobaya.MatchingPrior
    path: yaml_examples/toy                        # the folder of the files below
    data: {file: data.txt, columns: power, x: k}   # columns by name, or by position from 0
    simulations: simulations.txt                   # one realisation a row; n_sims is counted
    model: {file: model.py, function: power}
    n_params: 3                                    # how many parameters these data constrain
    chi2_param: chi2_plain                         # store r' S^-1 r in the chain too

params:
  amplitude: {prior: {min: 0.5, max: 1.5}, ref: 1.0, proposal: 0.01, latex: A}
  slope: {prior: {min: -1.5, max: -0.5}, ref: -1.0, proposal: 0.01, latex: n}
  wiggle: {prior: {min: -0.3, max: 0.5}, ref: 0.1, proposal: 0.01, latex: w}

sampler:
  mcmc: {Rminus1_stop: 0.01, seed: 1}

output: chains/matching_prior
