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
covariance_model: cholesky
variance_modes: 1
draws: 16
output: emulator.npz
