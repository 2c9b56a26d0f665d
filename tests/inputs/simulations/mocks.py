"""Two sets of mocks: a few that are written one to a file, and enough to show an outlier."""

import numpy as np

from covlike_cobaya.inputs import load_measurement

#: Twelve mocks, each with two blocks of four bins, and the coordinates of those bins.
SIMS = np.random.default_rng(1).normal(10, 1, (12, 8))
K = np.array([0.1, 0.2, 0.3, 0.4])


#: Forty mocks of six bins.
MANY_SIMS = np.random.default_rng(0).normal(10, 1, (40, 6))


def load(simulations, size=8, **options):
    """A measurement with these simulations, and data that are all zero."""
    return load_measurement(data=np.zeros(size), simulations=simulations, **options)


def load_many(simulations, **options):
    """The same for sources of MANY_SIMS, with data that lie among them."""
    return load_measurement(data=np.full(6, 12.0), simulations=simulations, **options)


def rows_of(simulations, **options):
    return load_many(simulations, **options).simulations.values()


def write(file, row, k=K, fmt="%.18e"):
    np.savetxt(file, np.column_stack([k, row[:4], row[4:]]), fmt=fmt, header="k P0 P2")
