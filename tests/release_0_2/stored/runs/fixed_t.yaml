likelihood:
  line:
    class: covlike_cobaya.TDistribution
    data:
      file: data.txt
      columns: 1
      x: 0
    simulations: simulations.txt
    model: 'lambda m, c, x: m * x + c'
    chi2_param: chi2_plain
params:
  m: 2.0
  c: 1.0
