"""Twelve templates that change at every point, beside a hand-written Gaussian marginalisation."""

from timing import report  # isort: skip

import numpy as np
from bench_evaluation import PARAMS, covariance_of, evaluation, ours, ratio
from cobaya import Likelihood

N_TEMPLATES = 12


def cases(size):
    rng, x, covariance = np.random.default_rng(0), np.linspace(0, 1, size), covariance_of(size)
    shapes = np.cos(np.pi * np.outer(np.arange(2, 2 + N_TEMPLATES), x))
    sigma, precision = np.linspace(0.5, 3, N_TEMPLATES), np.linalg.inv(covariance)
    data = rng.multivariate_normal(0.3 * x + 0.1 + rng.normal(0, sigma) @ shapes, covariance)
    prior = np.diag(sigma**-2)

    def templates(m):
        return (1 + m) * shapes

    class HandWritten(Likelihood):
        params = dict.fromkeys(PARAMS)

        def logp(self, m, c, _derived=None):
            residual, rows = data - (m * x + c), templates(m)
            weighted = rows @ precision
            fisher, pull = weighted @ rows.T + prior, weighted @ residual
            chi2 = residual @ precision @ residual - pull @ np.linalg.solve(fisher, pull)
            return -0.5 * (chi2 + np.linalg.slogdet(fisher)[1])

    shared = {"data": data, "templates": {"model": templates, "sigma": sigma.tolist()}}
    known = 0.3 * np.cov(rng.normal(size=(size, 2 * size)))
    return evaluation(HandWritten), [
        ("Hartlap", ours(covariance, **shared, **{"class": "covlike_cobaya.Hartlap"})),
        ("MatchingPrior", ours(covariance, **shared)),
        ("MatchingPrior, known covariance", ours(covariance, **shared, known_covariance=known)),
    ]


if __name__ == "__main__":
    for n_data in (120, 450):
        hand_written, rows = cases(n_data)
        for what, call in rows:
            cost = ratio(call, hand_written)
            report(f"{what}, n_data = {n_data}, over hand-written", cost)
