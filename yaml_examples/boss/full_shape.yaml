# The full shape of the BOSS DR12 power spectrum (north cap, z = 0.38), with a covariance that is
# calibrated from only 100 Patchy mocks. A worked example, not a measurement to quote.
#
# Data: pk/data/ of github.com/oliverphilcox/Spectra-Without-Windows (Philcox & Ivanov,
# arXiv:2112.04515). Put that folder at $COVLIKE_DATA/boss_pk. Then, from the repository's root:
#   pip install camb velocileptors
#   covlike mocks yaml_examples/boss/full_shape.yaml --cache full_shape.cache
#   cobaya-run yaml_examples/boss/full_shape.yaml
theory:
  camb:
    extra_args: {num_massive_neutrinos: 0}   # as in the mocks
  full_shape_model.OneLoop:
    python_path: yaml_examples/boss

likelihood:
  boss:
    class: covlike_cobaya.Calibrated
    # The columns are k, P0, P2, P4. The survey window is already removed.
    data: {file: $COVLIKE_DATA/boss_pk/boss/pk_boss_ngc_z1_fkp.txt, columns: [1, 2], x: 0}
    simulations:
      file: $COVLIKE_DATA/boss_pk/patchy/pk_patchy*_ngc_z1_fkp.txt
      columns: [1, 2]
      rows: ["0:100"]
    # `covlike mocks` fits these, which had no part in the covariance. A chain does not read them.
    test_simulations:
      file: $COVLIKE_DATA/boss_pk/patchy/pk_patchy*_ngc_z1_fkp.txt
      columns: [1, 2]
      rows: ["100:300"]
    select: {x_max: 0.2}
    requires: [spectra]
    model: {file: yaml_examples/boss/full_shape_model.py, function: multipoles}
    templates:
      model: {file: yaml_examples/boss/full_shape_model.py, function: counterterms}
      sigma: [60, 100, 3000, 50000]

params:
  H0: {prior: {min: 58, max: 80}, ref: 68, proposal: 1, latex: H_0}
  omch2: {prior: {min: 0.07, max: 0.19}, ref: 0.12, proposal: 0.005, latex: \Omega_c h^2}
  logA: {prior: {min: 1.8, max: 3.8}, ref: 3, proposal: 0.05, drop: true, latex: '\ln(10^{10} A_s)'}
  As: {value: "lambda logA: 1e-10 * np.exp(logA)", derived: false}
  ombh2: 0.02214
  ns: 0.9611
  mnu: 0
  omegam: {latex: \Omega_m}
  sigma8: {latex: \sigma_8}
  b1: {prior: {min: 1, max: 4}, ref: 2, proposal: 0.05, latex: b_1}
  b2: {prior: {dist: norm, loc: 0, scale: 2}, ref: -1, proposal: 0.3, latex: b_2}
  bs: {prior: {dist: norm, loc: 0, scale: 2}, ref: 0, proposal: 0.3, latex: b_s}

sampler:
  mcmc: {Rminus1_stop: 0.02, seed: 1}

output: chains/boss_full_shape
