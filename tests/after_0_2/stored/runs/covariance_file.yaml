likelihood:
  line:
    class: covlike_cobaya.ExactCoverage
    data:
      file: data.txt
      columns: 1
      x: 0
    simulations: null
    model: 'lambda m, c, x: m * x + c'
    chi2_param: chi2_plain
    n_params: 2
    region_dim: 2
    covariance: S.txt
    n_sims: 40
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
