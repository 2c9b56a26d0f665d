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
    form: t_distribution
    datasets:
      low: 0:6
      high: '6:12'
params:
  m: 2.0
  c: 1.0
  alpha_low: 0.5
  alpha_high: 2.0
