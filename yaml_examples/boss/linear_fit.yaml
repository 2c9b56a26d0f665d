# BOSS DR12 power spectrum (north cap, low redshift) with its 2048 Patchy mocks: P0 and P2 as
# multiples of the mocks' mean, plus a shot-noise term.
#
# Data: pk/data/ of github.com/oliverphilcox/Spectra-Without-Windows (Philcox & Ivanov,
# arXiv:2112.04515). Put that folder at $COVLIKE_DATA/boss_pk. Then, from the repository's root:
#   cobaya-run yaml_examples/boss/linear_fit.yaml
likelihood:
  boss:
    class: mock_mean.MockMeanFit    # MatchingPrior with a predict method
    python_path: yaml_examples/boss
    path: $COVLIKE_DATA/boss_pk
    data: {file: boss/pk_boss_ngc_z1_fkp.txt, columns: [1, 2], x: 0}
    simulations: {file: "patchy/pk_patchy*_ngc_z1_fkp.txt", columns: [1, 2]}
    select: {x_max: 0.2}
    n_params: 3
    chi2_param: chi2_plain

params:
  a0: {prior: {min: 0.5, max: 1.5}, ref: 1.0, proposal: 0.01, latex: a_0}
  a2: {prior: {min: 0.3, max: 1.7}, ref: 1.0, proposal: 0.05, latex: a_2}
  c: {prior: {min: -2000, max: 2000}, ref: 0, proposal: 100, latex: c}

sampler:
  mcmc: {Rminus1_stop: 0.001, Rminus1_cl_stop: 0.05, learn_every: 400d, seed: 1}

output: chains/boss_linear
