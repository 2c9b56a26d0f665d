theory: null
likelihood:
  line:
    type: []
    speed: -1
    stop_at_error: false
    version:
      covlike_cobaya: 0.2.0
      form: matching_prior
      n_sims: 40
      n_data: 12
      n_params: 2
      region_dim: 1
      logp_offset: 0.0
      wrapped_version: null
    wraps: 'lambda m, c: -50 * ((m - 2) ** 2 + (c - 1) ** 2) - 3'
    form: matching_prior
    n_sims: 40
    n_data: 12
    hartlap_applied: null
    logp_offset: null
    wrapped_options: null
    n_params: 2
    region_dim: 1
    chi2_param: chi2_plain
    class: covlike_cobaya.Corrected
    input_params:
    - m
    - c
    output_params:
    - chi2_plain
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
sampler:
  mcmc:
    sampler_type: mcmc
    supports_periodic_params: true
    burn_in: 0
    max_tries: 40d
    covmat: null
    covmat_params: null
    proposal_scale: 2.4
    output_every: 60s
    learn_every: 40d
    temperature: 1
    learn_proposal: true
    learn_proposal_Rminus1_max: 2.0
    learn_proposal_Rminus1_max_early: 30.0
    learn_proposal_Rminus1_min: 0.0
    max_samples: 40
    Rminus1_stop: 0.01
    Rminus1_cl_stop: 0.2
    Rminus1_cl_level: 0.95
    Rminus1_single_split: 4
    measure_speeds: true
    oversample_power: 0.4
    oversample_thin: true
    drag: false
    blocking:
    - - 1
      - - m
        - c
    callback_function: null
    callback_every: null
    seed: 1
    check_every: null
    oversample: null
    drag_limits: null
    fallback_covmat_scale: 4
    version: 3.6.2
output: corrected
version: 3.6.2
