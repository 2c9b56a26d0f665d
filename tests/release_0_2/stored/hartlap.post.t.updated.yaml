theory: {}
likelihood:
  line:
    form: t_distribution
    n_params: null
    region_dim: null
    from_form: null
    n_sims: null
    n_data: null
    logp_offset: null
    type: []
    speed: -1
    stop_at_error: false
    version:
      covlike_cobaya: 0.2.0
      form: t_distribution
      n_sims: 35
      n_data: 10
      n_params: null
      region_dim: 1
      logp_offset: 0.0
      extras: []
      logdet: -34.813384250207676
    class: covlike_cobaya.Reweighted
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
output: hartlap.post.t
