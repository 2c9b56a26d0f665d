"""A quick training on the problem of tests/emulated.py, for tests that change one input."""

import numpy as np
from emulated import DESIGN, POINT, QUICK, RANGES, exact_moments, simulate

from covlike_cobaya.emulator import train

SIMS = simulate(DESIGN, 10, correlated=False)
MOMENTS = exact_moments(DESIGN, correlated=False)
#: Options for `quick`.
EXACT = {"simulations": None, **MOMENTS}
CHOLESKY = {**QUICK, "covariance_model": "cholesky", "correlation_modes": 1}


def quick(design=DESIGN, simulations=SIMS, parameters=RANGES, **options):
    return train(parameters, design, simulations, **{**QUICK, **options})


def assert_same(first, second, rtol=1e-4):
    for name in "mean", "covariance":
        values = (getattr(emulator.predict(**POINT), name) for emulator in (first, second))
        np.testing.assert_allclose(*values, rtol=rtol)


def changed(array, index, value):
    copy = np.array(array)
    copy[index] = value
    return copy
