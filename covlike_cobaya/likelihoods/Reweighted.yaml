# The new form: gaussian, hartlap, percival_2014, matching_gaussian, t_distribution, matching_prior
# or exact_coverage.
form:
# How many parameters these data constrain, without any templates, if the new form needs it.
# Default: as in the chain.
n_params:
# For exact_coverage: the dimension of the regions made exact. Default: as in the chain, or 1.
region_dim:

# The form that the chain was sampled under. This option and those below it are needed only if the
# chain does not record them.
from_form:
# How many simulations made the covariance.
n_sims:
# The number of data points after cuts.
n_data:
# The constant that the sampled likelihood added to logp, such as a normalisation.
logp_offset:
