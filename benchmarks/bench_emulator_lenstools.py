"""Few simulations that share their seeds: LensTools' convergence power spectra (Petri 2016).

17 cosmologies have 10 maps each, and the last has 990 more.
"""

import warnings

from timing import report

# isort: split
import numpy as np
from real_data import DATA, present
from scipy.stats import qmc

from covlike_cobaya.emulator import TrainingWarning, train

RANGES = {"Om": [0.13, 0.30], "w": [-2.8, -0.3], "sigma8": [0.09, 1.45]}


def report_unseen(emulator, maps):
    moments = emulator.predict(**dict(zip(RANGES, emulator.design[-1], strict=True)))
    residuals = maps - moments.mean
    for name, error in ("with", moments.mean_error), ("without", 0):
        chi2 = np.mean(residuals * np.linalg.solve(moments.covariance + error, residuals.T).T)
        report(f"  chi2 a band of the unseen maps, {name} the emulator's error", chi2)


def report_posterior(emulator, observed):
    """Of sigma8 (Om/0.27)^0.55, under flat priors; a regression gives 0.77 ± 0.15."""
    unit = qmc.Sobol(3, seed=0).random(2048)
    nodes, density = (
        qmc.scale(unit, *emulator.box.ranges.T),
        emulator.density(observed, np.arange(39)),
    )
    logs = np.array([density(point).log_like for point in unit])
    weights, values = np.exp(logs - logs.max()), nodes[:, 2] * (nodes[:, 0] / 0.27) ** 0.55
    mean = np.average(values, weights=weights)
    sigma = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    print(f"  sigma8 (Om/0.27)^0.55 = {mean:.3f} ± {sigma:.3f}")
    report("  distance from 0.77, in its own sigma", abs(mean - 0.77) / sigma)


if __name__ == "__main__" and present("lenstools_power"):
    warnings.simplefilter("ignore", TrainingWarning)
    with np.load(DATA / "lenstools_power" / "power.npz") as data:
        few = list(data["simulations"])
        every = [*few[:-1], np.vstack([few[-1], data["unseen"]])]
        for model, method in ("diagonal", "simplified"), ("cholesky", "full"):
            options = {"covariance_model": model, "method": method}
            print(f"{model}, 10 maps a point")
            report_unseen(train(RANGES, data["design"], few, **options), data["unseen"])
            print(f"{model}, with all 1000 maps at the last point")
            report_posterior(train(RANGES, data["design"], every, **options), data["observed"])
