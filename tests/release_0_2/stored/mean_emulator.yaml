parameters:
  m:
  - 0
  - 4
  c:
  - -1
  - 3
seed: 1
mean_modes: 2
design: design.txt
simulations: runs.npy
covariance_model: none
output: mean_emulator.npz
