"""Other ways to smooth a sample covariance, for the benchmarks to compare with."""

import numpy as np


def on_correlation_scale(estimator, rows):
    """An estimator's covariance, made from rows in units of their scatter."""
    sigma = rows.std(axis=0, ddof=1)
    return estimator(rows / sigma) * np.outer(sigma, sigma)


def nercome(rows, n_draws=30):
    """Eigenvectors from two thirds of the rows and variances from the rest (Joachimi 2017)."""
    rng, total = np.random.default_rng(0), 0
    for _ in range(n_draws):
        first, second = np.split(rng.permutation(rows), [2 * len(rows) // 3])
        axes = np.linalg.eigh(np.cov(first.T))[1]
        total = total + axes * (second @ axes).var(axis=0, ddof=1) @ axes.T
    return total / n_draws


def rotationally_invariant(rows):
    """The sample's eigenvectors, with each eigenvalue shrunk on its own (Ledoit & Wolf 2022).

    This is their quadratic-inverse shrinkage, which also works with more bins than rows.
    """
    dof, n_data = len(rows) - 1, rows.shape[1]
    values, axes = np.linalg.eigh(np.cov(rows.T))
    ratio, inverse = n_data / dof, 1 / values[-min(dof, n_data) :]
    bandwidth = (min(ratio, 1 / ratio) ** 2 / n_data) ** 0.35
    stein = (inverse / (inverse * (1 - 1j * bandwidth) - inverse[:, None])).mean(axis=1)
    if ratio <= 1:
        shrunk = 1 / (inverse * np.abs(1 - ratio + ratio * stein) ** 2)
    else:
        unseen = np.full(n_data - dof, 1 / ((ratio - 1) * inverse.mean()))
        shrunk = np.concatenate([unseen, 1 / (inverse * np.abs(stein) ** 2)])
    return axes * (shrunk * values.sum() / shrunk.sum()) @ axes.T
