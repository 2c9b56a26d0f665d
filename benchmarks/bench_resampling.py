"""Whole surveys cut into patches: coverage with a jackknife and a bootstrap, and false alarms.

Each survey averages 60 independent patches of 40 correlated bins. One amplitude is fitted with
ExactCoverage, and its posterior is integrated on a grid. An argument changes the number of
surveys.
"""

import timing  # isort: skip # noqa: F401 (it sets one BLAS thread)

import sys
import warnings

import numpy as np
from real_data import DATA, present
from scipy.interpolate import CubicSpline

from covlike_cobaya import core
from covlike_cobaya.inputs.resampling import PROBE_SIMS, check_distance

N_PATCHES, N_DATA, N_DRAWS = 60, 40, 1000
SHAPE = np.linspace(3, 1, N_DATA)
ROOT = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(np.arange(N_DATA), np.arange(N_DATA))))
#: Amplitudes around the truth, 1, which is the middle one. They are densest where the posterior is.
GRID = 1 + 0.02 * np.sinh(np.linspace(-3.5, 3.5, 41))


def survey(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The data, its jackknife rows and its bootstrap rows."""
    patches = SHAPE + rng.standard_normal((N_PATCHES, N_DATA)) @ ROOT.T
    counts = rng.multinomial(N_PATCHES, np.full(N_PATCHES, 1 / N_PATCHES), N_DRAWS)
    jackknife = (patches.sum(axis=0) - patches) / (N_PATCHES - 1)
    return patches.mean(axis=0), jackknife, counts @ patches / N_PATCHES


def covers(data: np.ndarray, rows: np.ndarray, **options: object) -> bool:
    """Whether the central 68.27 % interval holds the true amplitude."""
    block = {"class": "covlike_cobaya.ExactCoverage", "model": lambda a: a * SHAPE, "n_params": 1}
    like = core.load_likelihood({**block, "data": data, "simulations": rows, **options})
    log_like = np.array([like.log_like({"a": a}) for a in GRID])
    spline = CubicSpline(GRID, log_like - log_like.max())
    fine = np.linspace(GRID[0], GRID[-1], 4000)
    density = np.exp(spline(fine))
    return abs(density[fine < 1].sum() / density.sum() - 0.5) < 0.6827 / 2


def coverage(n_surveys: int) -> None:
    rng, hits = np.random.default_rng(0), []
    for i in range(n_surveys):
        data, jackknife, bootstrap = survey(rng)
        hits.append(
            [
                covers(data, jackknife, resampling="jackknife"),
                covers(data, bootstrap, resampling="bootstrap", n_patches=N_PATCHES),
                np.nan if i % 5 else covers(data, bootstrap),
                *(bool(check_distance(data, r[:PROBE_SIMS], 1)) for r in (jackknife, bootstrap)),
            ]
        )
    names = ["coverage, jackknife", "coverage, bootstrap", "coverage, bootstrap as simulations"]
    names += ["warned of the jackknife as simulations", "warned of the bootstrap as simulations"]
    for name, column in zip(names, np.array(hits, dtype=float).T, strict=True):
        found = column[~np.isnan(column)]
        print(f"{name}: {found.mean():.3f} ± {found.std() / np.sqrt(len(found)):.3f}")


def false_alarms(n_trials: int) -> None:
    """One realisation is the data, and others of its kind are the simulations."""
    rng = np.random.default_rng(1)
    normal = rng.standard_normal((50_000, N_DATA)) @ ROOT.T
    pools = {"Gaussian": normal, "3 bins": normal[:, :3], "log-normal": np.exp(normal)}
    if present("boss_bk", "massivenus_peaks"):
        pools["BOSS bispectra"] = np.load(DATA / "boss_bk" / "ngc_z1.npz")["mocks"]
        pools["peak counts"] = np.load(DATA / "massivenus_peaks" / "test.npz")["fiducial"]
    for name, pool in pools.items():
        alarms = 0
        for i in range(n_trials):
            rows = pool[rng.choice(len(pool), 1 + (10, 30, 100, 500)[i % 4], replace=False)] * 1.0
            alarms += bool(check_distance(rows[0], rows[1:], 1))
        print(f"false alarms, {name}: {alarms} in {n_trials}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the data lie far nearer")
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    coverage(count)
    false_alarms(2 * count)
