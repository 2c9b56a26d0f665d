theory: null
likelihood:
  line:
    calibration: null
    path: null
    data:
      file: data.txt
      columns: 1
      x: 0
    select: null
    model: 'lambda m, c, x: m * x + c'
    n_params: null
    region_dim: 1
    normalized: false
    chi2_param: chi2_plain
    templates:
      vectors: templates.txt
    known_covariance: null
    simulations: pairs.txt
    covariance: null
    n_sims: null
    covariance_scale: 1
    resampling: null
    n_patches: null
    compression: null
    stop_at_error: true
    type: []
    speed: -1
    version:
      covlike_cobaya: 0.2.0
      sources: 2529322703
      n_sims: 60
      n_data: 12
      data_checksum: 16.1845442
      fingerprint:
        data:
        - 12.0
        - 28.184748673896515
        - 60.02777028568779
        - 58.44621984869619
        covariance:
        - 144.0
        - 6.595415924499653
        - 21.545702686530795
        - 23.498773397371554
        simulations:
        - 12.0
        - 27.98585541440594
        - 57.99645275809554
        - 57.16050733830556
        variances:
        - 12.0
        - 5.7372147232515465
        - -20.282748147783405
        - -21.319779152367737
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
        templates:
        - 24.0
        - 25.71080142433128
        - 24.98924549253719
        - 33.50574960719162
        calibration:
        - 144.0
        - 8.218876287445227
        - 28.076112729735545
        - 29.69903069141696
      form: gaussian
      extras:
      - templates
      - calibration
      normalized: false
      logdet: -40.30191413384446
      n_flat: 2
      template_logdet: 7.609257238606873
      n_params: null
      region_dim: 1
      logp_offset: 0.0
      kept_calibration: true
    class: covlike_cobaya.Calibrated
    approximate: approximate.txt
    groups: 2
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
output: calibrated_groups
version: 3.6.2
