# Optional: a file from `covlike calibrate`, which also measures one model's own directions. It is
# refused with other simulations, cuts or templates, or with further free parameters. Without it,
# the covariance is made at start-up from the simulations alone, and kept with the chain's files.
# A relative name is looked for in path, and then in the working directory.
calibration:

# Optional: a source with a rough covariance, such as an analytic one, made without these
# simulations. It is used only if it suits them, and may be wrong by any overall factor.
approximate:
