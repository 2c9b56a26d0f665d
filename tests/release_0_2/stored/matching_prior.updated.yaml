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
    n_params: 2
    region_dim: 1
    normalized: false
    chi2_param: chi2_plain
    templates:
      model: 'lambda m, x: [x**2, x**3 + 0.1 * m * x**4]'
      sigma:
      - .inf
      - 0.5
    known_covariance: known.txt
    simulations: simulations.txt
    covariance: null
    n_sims: null
    covariance_scale: 1
    covariance_prior: null
    compression: null
    mean: null
    cov: null
    input_params_prefix: null
    stop_at_error: true
    type: []
    speed: -1
    version:
      covlike_cobaya: 0.2.0
      sources: 2982079306
      n_sims: 40
      n_data: 12
      data_checksum: 16.1845442
      fingerprint:
        data:
        - 12.0
        - 30.635328844747452
        - 59.9361081337849
        - 59.92858684017207
        covariance:
        - 144.0
        - 6.296338562148129
        - 21.206739132562532
        - 22.296440484385244
        simulations:
        - 12.0
        - 30.33209381552312
        - 57.79769269424945
        - 58.585396241495346
        known_covariance:
        - 144.0
        - 7.279985797748421
        - 24.656323209234746
        - 26.577055667943817
        variances:
        - 12.0
        - 5.676149831686958
        - -19.869970287853274
        - -21.176443683883186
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
      form: matching_prior
      extras:
      - templates
      - known_covariance
      normalized: false
      logdet: -43.054963102792414
      n_params: 3
      region_dim: 1
      logp_offset: 0.0
    class: covlike_cobaya.MatchingPrior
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
output: matching_prior
version: 3.6.2
