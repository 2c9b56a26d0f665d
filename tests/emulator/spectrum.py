"""A toy spectrum in 20 bins, with only ten mocks at each point, which share their seeds."""

import numpy as np

from covlike_cobaya.emulator import make_design

RANGES = {"a": [0, 1], "b": [0, 1]}
DESIGN = make_design(RANGES, 13)
X = np.linspace(0, 1, 20)
LAG = np.abs(np.subtract.outer(range(20), range(20)))
QUICK = {"method": "full", "calibration": "best_fit", "mean_modes": 2, "variance_modes": 1}


def mean(a, b):
    return 10 * np.exp(-2 * X) * (1 + a * np.exp(-4 * X) + 0.1 * b * np.sin(5 * X))


def covariance(a, b, rho):
    sigma = 0.25 * mean(a, b) / np.sqrt(1 + 20 * X)
    return rho**LAG * np.outer(sigma, sigma)


def simulate(rho, last=10, shared=0.9):
    """``rho`` correlates neighbouring bins, and the last point has ``last`` mocks."""
    rng = np.random.default_rng(0)
    common, tables = rng.standard_normal((last, 20)), []
    for point, n in zip(DESIGN, [10] * 12 + [last], strict=True):
        white = np.sqrt(shared) * common[:n] + np.sqrt(1 - shared) * rng.standard_normal((n, 20))
        tables.append(mean(*point) + white @ np.linalg.cholesky(covariance(*point, rho)).T)
    return tables
