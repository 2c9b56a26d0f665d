likelihood:
  line:
    class: covlike_cobaya.HyperparameterMatrix
    data:
      file: data.txt
      columns: 1
      x: 0
    simulations: simulations.txt
    model: 'lambda m, c, x: m * x + c'
    chi2_param: chi2_plain
    templates:
      vectors: templates.txt
    known_covariance: known.txt
    datasets:
      low: 0:6
      high: '6:12'
params:
  m: 2.0
  c:
    prior:
      min: -1
      max: 3
    ref: 1
    proposal: 0.1
  alpha_high: 1.0
