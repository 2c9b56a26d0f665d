# The posterior of a power law whose variance depends on its parameters. From the repository root:
#
#   cobaya-run yaml_examples/emulator/power_law.yaml
#
# The observation is synthetic (A = 200, s = 0.5), made by make_power_law.py.

likelihood:
  power_law:
    class: covlike_cobaya.EmulatedCovariance
    path: yaml_examples/emulator
    emulator: power_law_emulator.npz  # a copy of what power_law_train.yaml makes
    data: {file: observed.txt, columns: P, x: k}
    chi2_param: chi2_plain
    weights_param: v                  # stores the variance weights, v_1 and v_2
    # To emulate the covariance alone, give the mean yourself:
    # model: "lambda A, s, x: A * x**-s"

params:  # priors no wider than the trained ranges
  A: {prior: {min: 120, max: 280}, ref: 200, proposal: 10, latex: A}
  s: {prior: {min: 0.2, max: 0.8}, ref: 0.5, proposal: 0.05, latex: s}

sampler:
  mcmc: {Rminus1_stop: 0.01, seed: 1}

output: chains/power_law
