"""Small synthetic problems for the emulator's tests, whose true moments are known."""

from functools import cache

import numpy as np
from support import ROOT

from covlike_cobaya.emulator import make_design, train

EXAMPLE = ROOT / "yaml_examples" / "emulator"
RANGES = {"a": [1.0, 2.0], "b": [-1.0, 1.0]}
POINT = {"a": 1.4, "b": 0.3}
X = np.linspace(0, 1, 6)
QUICK = {"calibration": "best_fit", "mean_modes": 2, "variance_modes": 2}


def true_mean(a, b):
    return 10 * a + 5 * b * X


def true_covariance(a, b, correlated=True):
    sigma = a * (1 + X)
    rho = 0.4 + 0.25 * b if correlated else 0.0
    return np.outer(sigma, sigma) * rho ** np.abs(np.subtract.outer(range(6), range(6)))


def simulate(design, n_sims, correlated=True, seed=0, shared=0.0):
    """Mocks at each point. The fraction ``shared`` of their variance is common to all points."""
    rng = np.random.default_rng(seed)
    common = rng.standard_normal((n_sims, len(X)))
    own = rng.standard_normal((len(design), n_sims, len(X)))
    white = np.sqrt(shared) * common + np.sqrt(1 - shared) * own
    roots = np.linalg.cholesky([true_covariance(*point, correlated) for point in design])
    return np.array([true_mean(*p) for p in design])[:, None] + white @ roots.transpose(0, 2, 1)


def exact_moments(design, correlated=True):
    return {
        "means": np.array([true_mean(*point) for point in design]),
        "covariances": np.array([true_covariance(*point, correlated) for point in design]),
    }


def divergence(covariance, truth):
    """The Kullback–Leibler divergence: the mean loss in ln L from using ``covariance``."""
    ratio = np.linalg.solve(covariance, truth)
    return (np.trace(ratio) - len(truth) - np.linalg.slogdet(ratio)[1]) / 2


DESIGN = make_design(RANGES, 16, seed=0)


@cache
def exact_emulator(covariance_model="cholesky", indices=None):
    """Trained on exact moments, so that its likelihood is the true Gaussian to about 0.01."""
    cholesky = covariance_model == "cholesky"
    return train(
        RANGES,
        DESIGN,
        **exact_moments(DESIGN, cholesky),
        covariance_model=covariance_model,
        select={"indices": indices} if indices else None,
        correlation_modes=3 if cholesky else 0,
        **{**QUICK, "variance_modes": 3},
    )
