theory: null
likelihood:
  line:
    emulator: emulator.npz
    model: null
    weights_param: null
    path: null
    data:
      file: data.txt
      columns: 1
      x: 0
    select: null
    normalized: false
    chi2_param: chi2_plain
    stop_at_error: true
    type: []
    speed: -1
    version:
      covlike_cobaya: 0.2.0
      sources: 1183867378
      n_sims: null
      n_data: 6
      data_checksum: 16.1845442
      fingerprint:
        data:
        - 6.0
        - 3.902351290783226
        - 7.397058893869993
        - 5.431786900879743
        covariance:
        - 144.0
        - 8.384827181588365
        - 29.400967253136645
        - 30.50660737584828
        known_covariance:
        - 36.0
        - 0.09619101354839601
        - 0.26203231736437027
        - 0.255879000659996
        templates:
        - 12.0
        - 2.405190519264191
        - 2.4252290774864256
        - 3.24190298386196
        emulator:
        - 12.0
        - 19.628231804008593
        - 32.934479008484026
        - 31.60741404011477
        emulator's error:
        - 144.0
        - 0.19578442433624804
        - 0.6901056680276356
        - 0.7184112136270802
        variances:
        - 12.0
        - 5.518078062386074
        - -19.50832982268867
        - -20.44190768136386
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
      logdet: -40.413770240383464
    class: covlike_cobaya.EmulatedCovariance
    templates:
      vectors: templates.txt
    compression: compression.txt
    known_covariance: known.txt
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
output: emulated_templates
version: 3.6.2
