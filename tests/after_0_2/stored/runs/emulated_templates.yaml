likelihood:
  line:
    class: covlike_cobaya.EmulatedCovariance
    emulator: emulator.npz
    data:
      file: data.txt
      columns: 1
      x: 0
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
