"""What Corrected adds to a trivial Cobaya evaluation: the same model, wrapped and not."""

from timing import best_times, report  # isort: skip

import itertools
import logging

import numpy as np
from cobaya import get_model

PARAMS = {name: {"prior": {"min": -5, "max": 5}} for name in "abc"}
SIZES = {"class": "covlike_cobaya.Corrected", "form": "matching_prior", "n_sims": 100}
SIZES |= {"n_data": 3, "n_params": 3}
GAUSSIAN = {"mean": np.zeros(3), "cov": np.eye(3)}


def function(a, b, c):
    return -0.5 * (a * a + b * b + c * c)


def evaluation(block):
    model = get_model({"likelihood": {"like": block}, "params": PARAMS, "debug": logging.ERROR})
    points = itertools.cycle(np.random.default_rng(0).uniform(-1, 1, (100, 3)))  # never cached
    return lambda: model.logposterior(next(points))


def main():
    for what, plain, wrapped in [
        ("Cobaya's gaussian", {"class": "gaussian", **GAUSSIAN}, {"wraps": "gaussian", **GAUSSIAN}),
        ("a one-line function", {"external": function}, {"wraps": function}),
    ]:
        before, after = best_times(
            evaluation(plain), evaluation(SIZES | wrapped), rounds=150, batch=0.003
        )
        print(f"{what}: {before * 1e6:.1f} µs plain, {after * 1e6:.1f} µs wrapped")
        report("  added by Corrected, in per cent", 100 * (after / before - 1))


if __name__ == "__main__":
    main()
