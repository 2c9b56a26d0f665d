theory: null
likelihood:
  line:
    path: null
    data:
      file: data.txt
      columns: 1
      x: 0
    select: null
    model: 'lambda m, c, x: m * x + c'
    n_params: auto
    region_dim: 1
    normalized: false
    chi2_param: chi2_plain
    templates: null
    known_covariance: null
    simulations: simulations.txt
    covariance: null
    n_sims: null
    covariance_scale: 1
    covariance_prior: null
    compression: compression.txt
    mean: null
    cov: null
    input_params_prefix: null
    stop_at_error: true
    type: []
    speed: -1
    version:
      covlike_cobaya: 0.2.0
      sources: 97215769
      n_sims: 40
      n_data: 6
      data_checksum: 16.1845442
      fingerprint:
        data:
        - 6.0
        - 25.59599214241887
        - 46.86063814027509
        - 33.40084083516004
        covariance:
        - 36.0
        - 3.3009448541274127
        - 8.201030334818956
        - 8.409178561273622
        simulations:
        - 6.0
        - 25.438801118958057
        - 45.65089085377126
        - 32.270677584630896
        variances:
        - 6.0
        - 4.427370782053099
        - -12.082770346475193
        - -11.938827712024981
        select:
        - 12.0
        - 25.495097567963924
        - 77.07531347791098
        - 78.79711324904899
        x:
        - 12.0
        - 2.7671391732636406
        - -0.7684927474304057
        - -0.7053124303087279
        compression:
        - 72.0
        - 2.5724222649769746
        - 7.059537163919845
        - 6.807996565651116
      form: matching_gaussian
      extras: []
      normalized: false
      logdet: -22.530502458638416
      n_params: 2
      region_dim: 1
      logp_offset: 0.0
    class: covlike_cobaya.MatchingGaussian
    input_params: []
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
output: matching_gaussian
version: 3.6.2
