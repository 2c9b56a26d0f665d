"""The processor time and memory of a calibration, and the cost of one evaluation after it.

The calibration is compared with release 0.2's, which is taken from the git history.
"""

import timing  # isort: skip

import logging
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np
from cobaya.model import get_model
from real_data import ROOT
from scipy.signal import lfilter

RELEASE_0_2 = "aff26d1"
#: The numbers of bins, blocks and simulations, and how often to repeat.
SIZES = [(420, 6, 100, 5), (5000, 10, 500, 1)]


def simulations(n_data, n_blocks, n_sims):
    """Synthetic, and correlated along and between blocks."""
    rng, size = np.random.default_rng(0), n_data // n_blocks
    noise = lfilter([1], [1, -0.5], rng.standard_normal((n_sims, n_blocks, size)))
    noise += 0.5 * noise.mean(axis=1, keepdims=True) * n_blocks**0.5
    return 10 + noise.reshape(n_sims, -1)


def print_cost(folder, n_params, n_data, n_blocks, n_sims, repeats):
    """The seconds and the peak bytes of the package in this folder."""
    sys.path.insert(0, folder)
    from covlike_cobaya import stats

    assert stats.__file__.startswith(folder)
    rows = simulations(n_data, n_blocks, n_sims)
    jacobian = np.random.default_rng(1).standard_normal((n_data, n_params)) if n_params else None
    blocks, seconds = [n_data // n_blocks] * n_blocks, []
    for _ in range(repeats):
        start = time.process_time()
        stats.calibrate(rows, jacobian, block_sizes=blocks)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    stats.calibrate(rows, jacobian, block_sizes=blocks)
    print(min(seconds), tracemalloc.get_traced_memory()[1])


def cost(folder, *numbers):
    """`print_cost` in a process of its own, as two releases cannot be imported into one."""
    command = [sys.executable, __file__, str(folder), *map(str, numbers)]
    return np.array(subprocess.check_output(command, text=True).split(), dtype=float)


def compare_with_release_0_2():
    archive = subprocess.run(["git", "archive", RELEASE_0_2], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print("Skipped: the comparison with release 0.2 needs the git history.")
        return
    with tempfile.TemporaryDirectory() as old:
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        for size in SIZES:
            before = cost(old, 10, *size)
            for what, n_params in ("any model", 0), ("10 parameters", 10):
                now = cost(ROOT, n_params, *size)
                print(
                    f"{size[0]} bins, {size[2]} simulations, {what}: {now[0]:.3g} s and "
                    f"{now[1] / 1e6:.0f} MB, or {now[0] / before[0]:.2f} and "
                    f"{now[1] / before[1]:.2f} times release 0.2's",
                    flush=True,
                )


def compare_with_gaussian():
    logging.disable()
    rows = simulations(420, 6, 101)
    shared = {"data": rows[0], "model": lambda a: a * rows[1]}
    blocks = [
        {"class": "covlike_cobaya.Calibrated", "simulations": rows[1:]},
        {"class": "covlike_cobaya.Gaussian", "covariance": np.cov(rows.T) + np.eye(420)},
    ]
    models = [
        get_model({"likelihood": {"it": b | shared}, "params": {"a": [0, 1]}}) for b in blocks
    ]
    calls = [lambda model=model: model.logpost([0.5], cached=False) for model in models]
    ours, plain = timing.best_times(*calls, rounds=150, batch=0.002)
    timing.report("an evaluation, over Gaussian's", ours / plain)


if len(sys.argv) > 1:
    print_cost(sys.argv[1], *map(int, sys.argv[2:]))
else:
    compare_with_gaussian()
    compare_with_release_0_2()
