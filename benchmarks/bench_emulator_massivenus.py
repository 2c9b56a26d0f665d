"""The emulator on MassiveNuS peak counts (Liu et al. 2018), judged on ten unseen cosmologies.

Training sees train.npz alone, with default settings but for the covariance model and the method.
--both adds the simplified method.
"""

import sys
import time

from timing import report

# isort: split
import numpy as np
from real_data import DATA, present
from scipy import stats

from covlike_cobaya.emulator import train

RANGES = {"mnu": [0, 0.63], "omegam": [0.18, 0.42], "As_1e9": [1.28, 2.92]}
BANDS = slice(9, 33)
FOLDER = DATA / "massivenus_peaks"


def divergence(covariance, truth):
    """The Kullback–Leibler divergence of a Gaussian with this covariance from the true one."""
    ratio = np.linalg.solve(covariance, truth)
    return (np.trace(ratio) - len(truth) - np.linalg.slogdet(ratio)[1]) / 2


def mean_divergence(emulator, design, counts):
    predictions = (emulator.predict(**dict(zip(RANGES, point, strict=True))) for point in design)
    pairs = zip(predictions, counts, strict=True)
    return np.mean([divergence(moments.covariance, np.cov(maps.T)) for moments, maps in pairs])


def log_likelihoods(emulator, maps, unit):
    """ln L of every map at every node, factorising each draw's Gaussian once for all the maps."""
    density = emulator.density(maps[0], np.arange(maps.shape[1]))
    table = np.empty((len(unit), len(maps)))
    for i, point in enumerate(unit):
        residuals, covariances, _ = density.gaussians(point)
        whitening = np.linalg.inv(np.linalg.cholesky(covariances))
        white = whitening @ ((maps - maps[0]).T + residuals[:, :, None])
        logs = np.log(whitening.diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        logs = logs - np.einsum("dbm,dbm->dm", white, white) / 2
        table[i] = np.logaddexp.reduce(logs, axis=0) - np.log(len(logs))
    assert np.isclose(table[-1, 0], density(unit[-1]).log_like)
    return table.T


def coverage(log_posterior, nodes, truths):
    """How often each column's central 68.27 % interval holds the truth."""
    weights = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
    below = np.einsum("mn,mnp->mp", weights, nodes < truths[:, None]) / weights.sum(axis=1)[:, None]
    return (np.abs(below - 0.5) < 0.6827 / 2).mean(axis=0)


def best_measured(emulator):
    """The combination of the parameters along which the mean's first mode changes."""
    weights, known = emulator.surfaces["mean"].processes.weights[0], emulator.design
    return np.linalg.lstsq(known - known.mean(axis=0), weights, None)[0]


def report_coverage(emulator, design, counts, n_maps=60):
    """Coverage with test maps as observations, from posteriors on quasi-random nodes.

    One map barely constrains mnu, so its interval is the prior's, which holds every truth near the
    middle. Two controls separate that from any fault of the likelihood: Gaussian mocks from the
    emulator itself, and a prior that is spread as the cosmologies are.
    """
    unit = stats.qmc.Sobol(len(RANGES), seed=0).random(4096)
    nodes, truths = stats.qmc.scale(unit, *emulator.box.ranges.T), np.repeat(design, n_maps, axis=0)
    rng, maps, mocks = np.random.default_rng(0), [], []
    for i, point in enumerate(design):
        # Each cosmology gets other realisations, since those with the same index are correlated.
        maps.append(counts[i, i * n_maps : (i + 1) * n_maps])
        moments = emulator.predict(**dict(zip(RANGES, point, strict=True)))
        mocks.append(rng.multivariate_normal(moments.mean, moments.covariance, n_maps))
    real, ideal = np.split(log_likelihoods(emulator, np.vstack(maps + mocks), unit), 2)
    known = emulator.design
    prior = stats.multivariate_normal.logpdf(nodes, known.mean(axis=0), np.cov(known.T))
    axes = np.column_stack([np.eye(3), best_measured(emulator)])
    print(f"  coverage of {', '.join(RANGES)} and their measured combination:")
    cases = {"flat prior": real, "the same on mocks": ideal, "the design's spread": real + prior}
    for name, log_posterior in cases.items():
        print(f"    {name}: {coverage(log_posterior, nodes @ axes, truths @ axes).round(3)}")


def main():
    if not present(FOLDER.name):
        return
    with np.load(FOLDER / "train.npz") as known, np.load(FOLDER / "test.npz") as unseen:
        design, counts = known["design"], known["counts"][:, :, BANDS]
        test = unseen["design"], unseen["counts"][:, :, BANDS].astype(float)
        fixed = np.cov(unseen["fiducial"][:, BANDS].astype(float).T)
    report("one fixed covariance, KL", np.mean([divergence(fixed, np.cov(c.T)) for c in test[1]]))
    for n_sims in 300, 60:
        for method in ["full", "simplified"][: 1 + ("--both" in sys.argv)]:
            wall, cpu = time.perf_counter(), time.process_time()
            options = {"n_sims": n_sims, "covariance_model": "cholesky", "method": method}
            emulator = train(RANGES, design, counts, **options)
            print(f"{n_sims} realisations, {method}: modes {emulator.n_modes}")
            report("  training, seconds", time.perf_counter() - wall)
            report("  of which CPU seconds", time.process_time() - cpu)
            report("  mean KL divergence", mean_divergence(emulator, *test))
            if (n_sims, method) == (300, "full"):
                report_coverage(emulator, *test)


if __name__ == "__main__":
    main()
