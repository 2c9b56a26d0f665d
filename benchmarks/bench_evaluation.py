"""A whole Cobaya logposterior, beside a hand-written likelihood and SOLikeT's GaussianData.

SOLikeT is optional: pip install --no-deps soliket
"""

from timing import best_times, report  # isort: skip

import importlib.util
import logging
from pathlib import Path

import numpy as np
from cobaya import Likelihood, get_model
from scipy.linalg import block_diag

PARAMS = {"m": {"prior": {"min": -5, "max": 5}}, "c": {"prior": {"min": -5, "max": 5}}}
POINT = np.array([0.3, 0.1])


def covariance_of(size):
    bins = np.arange(size)
    return np.eye(size) + 1 / (1 + np.abs(np.subtract.outer(bins, bins)))


def evaluation(likelihood):
    model = get_model({"likelihood": {"it": likelihood}, "params": PARAMS, "debug": logging.ERROR})
    return lambda: model.logposterior(POINT, cached=False)


def ours(covariance, **options):
    x = np.linspace(0, 1, len(covariance))
    return evaluation(
        {
            "class": "covlike_cobaya.MatchingPrior",
            "data": np.sin(9 * x),
            "covariance": covariance,
            "n_sims": 3 * len(x),
            "n_params": 2,
            "model": lambda m, c: m * x + c,
            **options,
        }
    )


def hand_written(covariance):
    x = np.linspace(0, 1, len(covariance))
    data, precision = np.sin(9 * x), np.linalg.inv(covariance)

    class Dense(Likelihood):
        params = dict.fromkeys(PARAMS)

        def logp(self, m, c, _derived=None):
            residual = data - (m * x + c)
            return -0.5 * (residual @ precision @ residual)

    return evaluation(Dense)


def soliket(covariance):
    """The calls that SOLikeT's GaussianLikelihood makes, around its own GaussianData."""
    # By file, as the package's __init__ needs every one of its dependencies.
    folder = Path(importlib.util.find_spec("soliket").origin).parent
    spec = importlib.util.spec_from_file_location("peer", next(folder.rglob("gaussian_data.py")))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    x = np.linspace(0, 1, len(covariance))
    data = module.GaussianData("peer", x, np.sin(9 * x), covariance, ncovsims=3 * len(x))

    class Peer(Likelihood):
        params = dict.fromkeys(PARAMS)

        def theory(self, **params):
            return params["m"] * x + params["c"]

        def logp(self, **params):
            return data.loglike(self.theory(**params))

    return evaluation(Peer)


def ratio(first, second):
    times = best_times(first, second, rounds=400, batch=0.003)
    return times[0] / times[1]


def main():
    has_soliket = importlib.util.find_spec("soliket") is not None
    if not has_soliket:
        print("SOLikeT is not installed, so it is left out: pip install --no-deps soliket")
    for size in (20, 100, 450, 2000, 5000):
        covariance = covariance_of(size)
        mine = ours(covariance)
        print(f"n_data = {size}: {best_times(mine)[0] * 1e6:.0f} µs a logposterior")
        report("  over a dense inverse", ratio(mine, hand_written(covariance)))
        if has_soliket:
            report("  over SOLikeT", ratio(mine, soliket(covariance)))
    blocks = block_diag(*[covariance_of(200)] * 10)
    dense = hand_written(blocks)
    report("10 blocks, n_data = 2000, over a dense inverse", ratio(ours(blocks), dense))
    report("diagonal, n_data = 2000, over a dense inverse", ratio(ours(np.eye(2000)), dense))


if __name__ == "__main__":
    main()
