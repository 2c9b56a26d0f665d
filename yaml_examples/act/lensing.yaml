# ACT DR6 CMB lensing with CAMB: ten band powers, with a covariance from 792 simulations.
# It evaluates one cosmology; give parameters priors and use mcmc to fit them.
#
# Data: the ACT DR6 lensing files of github.com/Lbalkenhol/candl_data (Qu et al., arXiv:2304.05202).
# Put the three named here in $COVLIKE_DATA/act_dr6_lensing. Then, from the repository's root:
#   pip install camb
#   cobaya-run yaml_examples/act/lensing.yaml
theory:
  camb:
    extra_args: {lens_potential_accuracy: 1}

likelihood:
  act:
    class: act_lensing.ACTLensing
    python_path: yaml_examples/act
    path: $COVLIKE_DATA/act_dr6_lensing
    data: ACT_DR6_kk_bdp.txt
    covariance: ACT_DR6_kk_cov_lens_only.txt
    windows: kk_window_functions.txt
    n_sims: 792

params:
  H0: {prior: {min: 40, max: 100}, ref: 67.36, proposal: 2, latex: H_0}
  ombh2: 0.02237
  omch2: 0.12
  ns: 0.9649
  As: 2.1e-9
  tau: 0.054

sampler:
  evaluate:

output: chains/act_lensing
