"""From a design and its simulations to an `Emulator`. Start reading at `train`.

`train` checks the `options`, has `reading` make a training set, and lets `checks` refuse it.
`fitting` then fits the covariance (`covariance_fit`, `pooling`) and the mean (`mean_fit`), and
`doubts` lists what to warn of.

Each part is fitted in the same four steps:

1. `estimates` gives its values at the design points, and their noise.
2. `selection` chooses how many modes to keep.
3. `basis` finds those modes, with the help of `shrinkage`.
4. `hyperparameters` fits a Gaussian process to each mode's weights.
"""
