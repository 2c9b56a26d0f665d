"""One evaluation of EmulatedCovariance on the power law against scikit-learn, and its training."""

import itertools
import time

from timing import best_times, report

# isort: split
import numpy as np
from bench_emulator_accuracy import RANGES, TRUTH, power, trained
from cobaya import get_model
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel


def regressors(emulator, parts=("mean", "variance", "correlation")):
    """scikit-learn's process for each of the emulator's modes, at its first draw."""
    for surface in map(emulator.surfaces.get, parts):
        processes, hyper = surface.processes, surface.processes.hyper
        for i, weights in enumerate(processes.weights):
            kernel = ConstantKernel(hyper.amplitude[0, i]) * RBF((8 * hyper.decay[0, i]) ** -0.5)
            noise = hyper.nugget[0, i] + processes.noise[i]
            regressor = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None)
            yield regressor.fit(processes.points, weights)


def main():
    wall, cpu = time.perf_counter(), time.process_time()
    emulator = trained(30, 32, seed=0, mean_modes=7, variance_modes=2)
    report("training, 7 + 2 modes by MCMC, seconds", time.perf_counter() - wall)
    report("  of which CPU seconds", time.process_time() - cpu)
    block = {"class": "covlike_cobaya.EmulatedCovariance", "emulator": emulator}
    params = {name: {"prior": ends} for name, ends in RANGES.items()}
    info = {"likelihood": {"pk": {**block, "data": power(TRUTH)}}, "params": params, "debug": 40}
    likelihood = get_model(info).likelihood["pk"]
    theirs, point = list(regressors(emulator)), np.array([[0.45, 0.6]])
    steps = itertools.count()  # a new point each time, as the last one is remembered
    ours, baseline = best_times(
        lambda: likelihood.logp(A=192.0 + next(steps) % 2, s=0.56),
        lambda: [regressor.predict(point, return_std=True) for regressor in theirs],
    )
    report(f"ln L over {len(emulator.rho('mean'))} draws, microseconds", ours * 1e6)
    report(f"scikit-learn, {len(theirs)} modes and one draw, microseconds", baseline * 1e6)
    report("ratio", ours / baseline)


if __name__ == "__main__":
    main()
