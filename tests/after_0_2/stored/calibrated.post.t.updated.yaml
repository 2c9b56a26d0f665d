theory: {}
likelihood:
  line:
    calibration: null
    path: null
    data:
      file: data.txt
      columns: 1
      x: 0
    select: null
    model: 'lambda m, c, x: m * x + c'
    n_params: null
    region_dim: 1
    normalized: false
    chi2_param: chi2_plain
    templates:
      vectors: templates.txt
      sigma:
      - 0.2
      - 0.5
    known_covariance: null
    simulations: simulations.txt
    covariance: null
    n_sims: null
    covariance_scale: 1
    resampling: null
    n_patches: null
    compression: null
    stop_at_error: true
    type: []
    speed: -1
    version: null
    class: covlike_cobaya.Calibrated
prior: {}
params:
  m:
    prior:
      min: 0
      max: 4
    ref: 2
    proposal: 0.1
  c:
    prior:
      min: -1
      max: 3
    ref: 1
    proposal: 0.1
  chi2_plain:
    derived: true
    latex: \chi^2_\mathrm{plain}
version: 3.6.2
output: calibrated.post.t
