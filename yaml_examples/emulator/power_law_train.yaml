# Train an emulator on the power law of Schneider et al. 2008. From the repository root:
#
#   covlike train yaml_examples/emulator/power_law_train.yaml
#   covlike validate chains/power_law_emulator.npz --plot chains/power_law_validation.png
#
# The design and the simulations are synthetic, made by make_power_law.py.

parameters: {A: [120, 280], s: [0.2, 0.8]}    # in the order of the design's columns
design: yaml_examples/emulator/design.txt     # 30 points
simulations: yaml_examples/emulator/sims.npy  # (30 points, 32 realisations, 32 bands)
covariance_model: diagonal                    # these bands are independent
method: simplified
mean_modes: auto                              # chosen by cross-validation; the paper has 7
variance_modes: auto                          # and 2
seed: 1
output: chains/power_law_emulator.npz
