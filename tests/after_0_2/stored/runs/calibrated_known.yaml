likelihood:
  line:
    class: covlike_cobaya.Calibrated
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
