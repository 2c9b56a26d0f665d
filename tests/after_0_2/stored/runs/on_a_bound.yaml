likelihood:
  line:
    class: covlike_cobaya.MatchingPrior
    data:
      file: data.txt
      columns: 1
      x: 0
    simulations: simulations.txt
    model: 'lambda m, c, x: m * x + c'
    chi2_param: chi2_plain
    n_params: 2
params:
  m:
    prior:
      min: 2.1
      max: 4
    ref: 2.2
    proposal: 0.1
  c:
    prior:
      min: -1
      max: 3
    ref: 1
    proposal: 0.1
