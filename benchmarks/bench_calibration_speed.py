"""The processor time and memory of a calibration, and the cost of one evaluation after it."""

import timing  # isort: skip

import logging
import resource
import sys
import time

import numpy as np
from cobaya.model import get_model
from scipy.signal import lfilter

from covlike_cobaya import core, stats


def calibrate(n_data, n_blocks, n_sims):
    """Synthetic simulations, correlated along and between blocks, and ten parameters."""
    rng, size = np.random.default_rng(0), n_data // n_blocks
    noise = lfilter([1], [1, -0.5], rng.standard_normal((n_sims, n_blocks, size)))
    rows = (noise + 0.5 * noise.mean(axis=1, keepdims=True) * n_blocks**0.5).reshape(n_sims, -1)
    arguments = {"jacobian": rng.standard_normal((n_data, 10)), "block_sizes": [size] * n_blocks}
    start = time.process_time()
    result = stats.calibrate(rows, **arguments)
    return time.process_time() - start, rows, core.CalibratedCovariance(result, arguments)


seconds, rows, part = calibrate(420, 6, 100)
timing.report("420 bins, 100 simulations, seconds", seconds)

logging.disable()
shared = {"data": rows[0], "model": lambda a: a * rows[1]}
blocks = [
    {"class": "covlike_cobaya.Calibrated", "simulations": rows, "calibration": part},
    {"class": "covlike_cobaya.Gaussian", "covariance": part.result.covariance},
]
models = [get_model({"likelihood": {"it": b | shared}, "params": {"a": [0, 1]}}) for b in blocks]
calls = [lambda model=model: model.logpost([0.5], cached=False) for model in models]
ours, plain = timing.best_times(*calls, rounds=150, batch=0.002)
timing.report("an evaluation, over Gaussian's", ours / plain)

timing.report("5,000 bins, 500 simulations, seconds", calibrate(5000, 10, 500)[0])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
    1e9 if sys.platform == "darwin" else 1e6
)
timing.report("its peak memory, GB", peak)
