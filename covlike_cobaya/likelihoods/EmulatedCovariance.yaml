# The file that `covlike train` wrote. Its parameters become this likelihood's, and points outside
# their trained ranges are rejected. data may be uncut, or already cut to the trained bands.
emulator:

# Your own prediction, so that only the covariance is emulated: a callable, a string such as
# "lambda A, s, x: A * x**-s", {file: my_model.py, function: name}, {module: package.module,
# function: name} or {theory: name}. Default: the emulated mean.
model:

# A name such as v, to store the weights of the variance modes as derived parameters v_1, v_2, ...
weights_param:

