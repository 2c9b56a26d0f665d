# Cosmology from the peak counts of one MassiveNuS map (Liu et al. 2018, arXiv:1711.10524).
# massivenus_train.yaml says where the data come from. From the repository root:
#
#   covlike train yaml_examples/emulator/massivenus_train.yaml
#   python yaml_examples/emulator/massivenus_observe.py
#   cobaya-run yaml_examples/emulator/massivenus.yaml
#
# GetDist then plots chains/massivenus like any other chain.

likelihood:
  peaks:
    class: covlike_cobaya.EmulatedCovariance
    path: chains
    emulator: massivenus_emulator.npz
    data: massivenus_observed.txt  # all 50 bins; the emulator takes the 24 it was trained on

params:  # priors no wider than the trained ranges
  mnu: {prior: {min: 0, max: 0.63}, ref: 0.3, proposal: 0.15, latex: 'M_\nu'}
  omegam: {prior: {min: 0.18, max: 0.42}, ref: 0.3, proposal: 0.02, latex: '\Omega_\mathrm{m}'}
  As_1e9: {prior: {min: 1.28, max: 2.92}, ref: 2.1, proposal: 0.3, latex: '10^9 A_\mathrm{s}'}

sampler:
  mcmc: {Rminus1_stop: 0.02, seed: 1}

output: chains/massivenus
