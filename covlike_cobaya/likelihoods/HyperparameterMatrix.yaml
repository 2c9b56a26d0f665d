# Each data set's name and its indices in the uncut vector, as numbers and quoted "start:stop"
# ranges: {lrg: "0:90", elg: "90:180"}. Every point that the cuts keep is in exactly one set.
datasets:

# In place of datasets, for interleaved sets: a source with the name of each point's set.
dataset_labels:

# How chi-squared becomes ln L: gaussian, hartlap, t_distribution or calibrated. The last is a
# Gaussian with the covariance of the class Calibrated, and the honest choice for few simulations.
form: gaussian

# A set's weight is the parameter with this prefix and the set's name. Its default prior is
# exp(-alpha) on (0, 10). A weight of 1/4 doubles the set's errors.
alpha_prefix: alpha_

# Whether to integrate the weights out over exp(-alpha) on (0, inf), and declare none.
# It needs independent sets, and the form gaussian or hartlap.
marginalize_alpha: false

# Whether to treat the sets as independent, as Hobson, Bridle & Lahav 2002 do, for comparison.
ignore_cross_covariance: false

