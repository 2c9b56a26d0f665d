"""The straight-line test of Ma & Berndsen 2014, Sec. 3: synthetic data, and ln Z by quadrature.

Run it to write this folder's line_data.txt and line_covariance.txt again.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaln, logsumexp

N = 5  # points in each of the two sets
SIGMA = 0.1  # their true scatter


class Case(NamedTuple):
    stated_sigma: float  # of the first set
    first_line: float  # the slope and intercept that the first set follows; the second's are 1
    rho: float  # the correlation between the sets' matching points
    paper_k: float  # the Bayes factor of the paper's Table 2


CASES = {
    "accurate": Case(0.1, 1.0, 0.0, 0.61),
    "accurate, correlated": Case(0.1, 1.0, -0.1, 2.56),
    "understated": Case(0.02, 1.0, 0.0, 2.5e4),
    "understated, correlated": Case(0.02, 1.0, 0.01, 8.3e11),
    "systematic": Case(0.1, 0.5, 0.0, 6.1e12),
    "systematic, correlated": Case(0.1, 0.5, 0.01, 1.5e15),
}


def covariance(first_sigma, rho):
    cross = rho * first_sigma * SIGMA
    return np.kron([[first_sigma**2, cross], [cross, SIGMA**2]], np.eye(N))


def draw(case, seed):
    """x, y and the stated covariance of one realisation."""
    rng = np.random.default_rng(seed)
    x = rng.random(2 * N)
    noise = np.linalg.cholesky(covariance(SIGMA, case.rho)) @ rng.standard_normal(2 * N)
    y = np.repeat([case.first_line, 1], N) * (x + 1) + noise
    return x, y, covariance(case.stated_sigma, case.rho)


def run_info(x, y, stated, weighted=True):
    """The input for Cobaya, with the paper's priors."""
    like = {
        "class": f"covlike_cobaya.{'HyperparameterMatrix' if weighted else 'Gaussian'}",
        "data": y.tolist(),
        "covariance": stated.tolist(),
        "model": f"lambda m, c: m * np.array({x.tolist()}) + c",
        "normalized": True,
    }
    if weighted:
        like["datasets"] = {"1": f"0:{N}", "2": f"{N}:{2 * N}"}
    params = {name: {"prior": {"min": 0, "max": 2}} for name in "mc"}
    return {"likelihood": {"line": like}, "params": params}


def log_z_by_quadrature(x, y, stated, weighted=True, n_grid=160, n_ratios=64):
    """ln Z under those priors, with no code from the package.

    m and c go on a grid. With the weights written as s (t, 1 - t), the integral over s is an
    incomplete gamma function, and the log-odds of t go on a grid too.
    """
    grid = (np.arange(n_grid) + 0.5) * 2 / n_grid
    residual = (y - grid[:, None, None] * x - grid[:, None]).reshape(-1, 2 * N)
    precision = np.linalg.inv(stated)
    q11, q12, q22 = (
        np.sum(residual[:, i : i + N] @ precision[i : i + N, j : j + N] * residual[:, j : j + N], 1)
        for i, j in [(0, 0), (0, N), (N, N)]
    )
    constant = -np.linalg.slogdet(2 * np.pi * stated)[1] / 2 - 2 * np.log(n_grid)
    if not weighted:
        return logsumexp(-(q11 + 2 * q12 + q22) / 2) + constant
    odds, step = np.linspace(-14, 14, n_ratios, retstep=True)
    terms = []
    for t in 1 / (1 + np.exp(-odds)):
        rate = 1 + (t * q11 + 2 * np.sqrt(t * (1 - t)) * q12 + (1 - t) * q22) / 2
        over_s, cut = rate ** -(N + 2), rate < 3  # elsewhere the prior's end at 10 is not felt
        over_s[cut] *= gammainc(N + 2, rate[cut] * 10 / max(t, 1 - t))
        terms.append((t * (1 - t)) ** (N / 2 + 1) * over_s.sum())
    return np.log(np.sum(terms) * step) + gammaln(N + 2) - 2 * np.log1p(-np.exp(-10)) + constant


if __name__ == "__main__":
    x, y, stated = draw(CASES["understated, correlated"], seed=0)
    folder, note = Path(__file__).parent, "Synthetic: written by straight_line.py."
    np.savetxt(folder / "line_data.txt", np.c_[x, y], fmt="%.10f", header=f"{note}\nx y")
    np.savetxt(folder / "line_covariance.txt", stated, fmt="%8.2g", header=note)
