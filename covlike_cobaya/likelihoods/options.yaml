# The folder of relative file names; ~ and $VARIABLES are expanded. Default: the working directory.
path:

# The observed vector. Like every source, it is an inline list, an array, a file name, a mapping
# such as {file: pk.txt, columns: [1, 2], x: 0}, or a list of those, joined end to end.
data:

# The realisations that give the covariance: one table, or a glob with one realisation a file.
# Its keys rows and exclude choose realisations, and stack joins batches of them.
simulations:

# In place of simulations: their sample covariance (divided by n_sims - 1), with no correction.
# For a file that holds something else, add inverse: true or hartlap_applied: true to the source.
# indices picks the data's rows of a larger matrix; symmetrize: true averages its two triangles.
covariance:

# How many simulations made the covariance. Beside simulations, it uses only the first so many.
n_sims:

# A factor on the covariance, for simulations of another volume or area. If the survey is 4 times
# larger than one simulation, it is 0.25.
covariance_scale: 1

# jackknife or bootstrap, if the simulations (or those behind covariance) are resamplings of one
# survey. Give rows as measured; they are rescaled. A ready jackknife covariance must hold its
# factor (N - 1)/N already, and a bootstrap one is the plain sample covariance of n_sims resamplings.
resampling:

# The number of regions that were resampled. A bootstrap needs it; a jackknife counts its rows.
n_patches:

# Which simulations share a box or phases: the number in each consecutive group (2 for pairs), or a
# source with one label for each simulation. Whenever simulations are held out, a group stays whole.
# Only a calibrated covariance also allows for groups in its error bars.
groups:

# Further mocks that had no part in the covariance, given as simulations is. `covlike mocks` fits
# these in its place. Chains do not read them.
test_simulations:

# Cuts, all applied together: x_min and x_max (inclusive; a number, or one for each block),
# indices (numbers and quoted "start:stop" ranges) and mask (a source of 0 and 1).
select:

# The prediction, cut or uncut: a callable, a string such as "lambda m, c, x: m * x + c",
# {file: my_model.py, function: name}, {module: package.module, function: name}, {theory: name}
# or {emulator: FILE}. A function's arguments are Cobaya parameters, except x, the data's uncut
# coordinates. To give derived parameters too, it returns (prediction, {name: value}).
# Beside emulator, emulator_error: false leaves the emulator's own error out.
model:

# How many parameters these data constrain: a number, or auto to count the sampled ones that reach
# the likelihood. Flat-prior templates are added to it. Forms that do not need it ignore it.
n_params:

# For exact_coverage: the dimension of the regions made exact. 1 is error bars, 2 is contours.
region_dim: 1

# Whether to include the normalising constant, which evidences need.
normalized: false

# The name of a derived parameter that stores the plain chi-squared, r' S^-1 r.
chi2_param:

# Linear nuisance terms to marginalise: {vectors: source} with one row a template, {model: ...} if
# they depend on parameters, or {powers: [-1, 0, 1]} for each of these powers of x in each block.
# Priors are flat, or Gaussian with sigma: [...] (.inf is flat).
templates:

# A noise-free covariance to add, such as a systematic term. It gets no correction.
known_covariance:

# TDistribution only: {covariance: source, dof: auto or a number}, an approximate covariance made
# without these simulations. With it, there may be fewer simulations than data points.
covariance_prior:

# A fixed matrix, one row a compressed point, applied after the cuts. It must not be built from
# these simulations.
compression:

# As in Cobaya's gaussian likelihood, in place of data and model: the measured parameter values.
mean:

# As in Cobaya's gaussian likelihood, in place of covariance.
cov:

# With mean: the prefix of the measured parameters' names, if input_params does not list them.
input_params_prefix:

# Whether an exception in the model stops the run. If false, it silently rejects the point.
stop_at_error: true
