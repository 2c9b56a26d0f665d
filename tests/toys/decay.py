"""y = a exp(−s x), a model that is not linear, with synthetic mocks."""

import numpy as np
from runs import Run, uniform

TRUTH = {"a": 10.0, "s": 1.0}
PARAMS = {"a": uniform(0, 20, ref=9, latex="A"), "s": uniform(0, 3, ref=1.2)}


def decay(n_sims=40, n_data=10, noise=1.0):
    """The run. ``noise`` scales the simulations' scatter, but not the data's."""
    x, bins = np.linspace(0, 2, n_data), np.arange(n_data)
    covariance = 0.4**2 * 0.5 ** np.abs(np.subtract.outer(bins, bins))
    white = np.random.default_rng(0).standard_normal((n_sims + 1, n_data))
    draws = white @ np.linalg.cholesky(covariance).T
    mean = TRUTH["a"] * np.exp(-TRUTH["s"] * x)
    return Run(
        "survey",
        "MatchingPrior",
        PARAMS,
        data=(mean + draws[0]).tolist(),
        simulations=(mean + noise * draws[1:]).tolist(),
        model=f"lambda a, s: a * np.exp(-s * np.linspace(0, 2, {n_data}))",
        n_params=2,
    )
