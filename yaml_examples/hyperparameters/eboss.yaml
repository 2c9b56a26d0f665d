# eBOSS DR16 north cap: the LRG and ELG power spectra and their cross spectrum, three correlated
# data sets with one covariance from 1000 EZmocks. Each gets a weight, under the t form. The
# model is rough, and its misfit shows as weights below 1.
#
# Data: data/DR16/ of github.com/zhaoruiyang98/eftpipe (arXiv:2308.06206). Put the four files
# named below in $COVLIKE_DATA/eboss_lrg_elg. Then, from the repository's root:
#   cobaya-run yaml_examples/hyperparameters/eboss.yaml
likelihood:
  eboss:
    class: covlike_cobaya.HyperparameterMatrix
    form: t_distribution
    path: $COVLIKE_DATA/eboss_lrg_elg
    data:
      - {file: NGC_LRG_P.txt, columns: [1, 2, 3], x: 0}
      - {file: NGC_ELG_P.txt, columns: [1, 2, 3], x: 0}
      - {file: NGC_X_P.txt, columns: [1, 2, 3], x: 0}
    covariance: cov_NGC_L024E024X024_PPP.txt
    n_sims: 1000
    datasets: {lrg: "0:90", elg: "90:180", cross: "180:270"}   # indices before the cuts
    select: {x_min: 0.03, x_max: 0.2}
    model: {file: yaml_examples/hyperparameters/eboss_model.py, function: multipoles}
    chi2_param: chi2_plain

params:
  b_lrg: {prior: {min: 1, max: 4}, ref: 2.4, proposal: 0.02, latex: 'b_\mathrm{LRG}'}
  b_elg: {prior: {min: 0.5, max: 3}, ref: 1.4, proposal: 0.02, latex: 'b_\mathrm{ELG}'}
  b_cross: {prior: {min: 0.5, max: 3}, ref: 1.8, proposal: 0.02, latex: b_\times}
  f: {prior: {min: 0, max: 2}, ref: 0.65, proposal: 0.04}
  slope: {prior: {min: -3, max: 0}, ref: -1.25, proposal: 0.02, latex: n}
  running: {prior: {min: -1, max: 1}, ref: -0.2, proposal: 0.02, latex: n'}
  damping: {prior: {min: 0, max: 15}, ref: 3, proposal: 0.5, latex: \sigma_v}

sampler:
  mcmc: {Rminus1_stop: 0.02, seed: 1}

output: chains/eboss_weighted
