theory: null
likelihood:
  line:
    path: null
    data:
      file: data.txt
      columns: 1
      x: 0
    select:
      x_max: 0.8
    model: 'lambda m, c, x: m * x + c'
    n_params: null
    region_dim: 1
    normalized: false
    chi2_param: chi2_plain
    templates: null
    known_covariance: null
    simulations: simulations.txt
    covariance: null
    n_sims: 35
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
      sources: 1621116082
      n_sims: 35
      n_data: 10
      data_checksum: 10.5420642
      fingerprint:
        data:
        - 10.0
        - 19.379857429524794
        - 29.126023309564957
        - 25.94178568847072
        covariance:
        - 100.0
        - 5.316020381589022
        - 16.523844192590957
        - 17.912313045747595
        simulations:
        - 10.0
        - 19.16575537326018
        - 27.822433753285914
        - 25.199986524220567
        variances:
        - 10.0
        - 5.115061379755665
        - -16.800405040873784
        - -17.68885151274332
        select:
        - 10.0
        - 19.621416870348583
        - 56.49602617861273
        - 55.95369289585365
        x:
        - 12.0
        - 2.7671391732636406
        - -0.7684927474304057
        - -0.7053124303087279
      form: hartlap
      extras: []
      normalized: false
      logdet: -34.813384250207676
      n_params: null
      region_dim: 1
      logp_offset: 0.0
    class: covlike_cobaya.Hartlap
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
output: hartlap
version: 3.6.2
