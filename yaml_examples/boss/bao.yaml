# The BAO scale in the BOSS DR12 power spectrum (north cap, z = 0.38, before reconstruction), with
# a covariance from 2048 Patchy mocks. A worked example, not a measurement to quote.
#
# Data: pk/data/ of github.com/oliverphilcox/Spectra-Without-Windows (Philcox & Ivanov,
# arXiv:2112.04515). Put that folder at $COVLIKE_DATA/boss_pk. Then, from the repository's root:
#   pip install camb
#   cobaya-run yaml_examples/boss/bao.yaml
#   python yaml_examples/boss/plot_bao.py chains/boss_bao
likelihood:
  boss:
    class: covlike_cobaya.MatchingPrior
    # The columns are k, P0, P2, P4. The survey window is already removed.
    data: {file: $COVLIKE_DATA/boss_pk/boss/pk_boss_ngc_z1_fkp.txt, columns: [1, 2], x: 0}
    simulations: {file: "$COVLIKE_DATA/boss_pk/patchy/pk_patchy*_ngc_z1_fkp.txt", columns: [1, 2]}
    select: {x_min: 0.02, x_max: 0.3}
    model: {file: yaml_examples/boss/bao_model.py, function: multipoles}
    # Four broadband terms for each multipole, marginalised exactly and added to n_params.
    templates: {model: {file: yaml_examples/boss/bao_model.py, function: broadband}}
    n_params: 3
    chi2_param: chi2_plain

params:
  alpha: {prior: {min: 0.85, max: 1.15}, ref: 1.0, proposal: 0.02, latex: \alpha}
  b0: {prior: {min: 0, max: 15}, ref: 5, proposal: 0.3, latex: B_0}
  b2: {prior: {min: -5, max: 12}, ref: 2.5, proposal: 0.5, latex: B_2}

sampler:
  mcmc: {Rminus1_stop: 0.005, learn_every: 200d, seed: 1}

output: chains/boss_bao
