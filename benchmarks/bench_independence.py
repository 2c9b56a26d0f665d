"""How often the test for correlated simulations raises its warning, on sound and on grouped mocks.

Grouped mocks are made by mixing real ones, so that each group shares a part of its noise. They are
tested as they stand, and shuffled. The last table gives the coverage of Calibrated on such mocks.

    python benchmarks/bench_independence.py [--trials N]
"""

import timing  # noqa: F401  # isort: skip

import argparse

import numpy as np
from calibration_cases import CASES
from real_data import present
from scipy.special import erf

from covlike_cobaya import stats
from covlike_cobaya.commands.report import table
from covlike_cobaya.stats.independence import MOST_BINS, find_correlated

NAMES = ["power", "power_bispectrum", "xi", "peaks", "lensing", "random_4", "three_tracers"]
#: The size of a group, and the correlation within it.
GROUPINGS = [(2, 0.8), (2, -0.8), (2, 0.5), (4, 0.5), (8, 0.3)]


def grouped(noise, n_sims, size, correlation, rng):
    """Rows of ``noise``, mixed so that those of a consecutive group have this correlation."""
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(size))
    drawn = noise[rng.choice(len(noise), n_sims, replace=False)]
    return (root @ drawn.reshape(n_sims // size, size, -1)).reshape(n_sims, -1)


def warning_rate(draw, n_trials):
    return f"{np.mean([find_correlated(draw()) is not None for _ in range(n_trials)]):.3f}"


def warning_rates(noise, n_trials, rng):
    noise = noise[:, :: -(-noise.shape[1] // MOST_BINS)]
    sound = [
        warning_rate(lambda n=n: grouped(noise, n, 1, 0, rng), n_trials if n < 900 else 10)
        for n in (20, 80, 300, 900)
    ]
    in_order = [
        warning_rate(lambda how=how: grouped(noise, 80, *how, rng), 20) for how in GROUPINGS
    ]
    shuffled = [
        warning_rate(lambda how=how: rng.permutation(grouped(noise, 80, *how, rng)), 20)
        for how in GROUPINGS
    ]
    return sound + [f"{a}, {b}" for a, b in zip(in_order, shuffled, strict=True)]


def coverage(case, size, correlation, groups, n_trials, rng):
    """The range of coverage over the case's parameters, from 80 grouped mocks."""
    mean, truth, covered = case.mocks.mean(axis=0), np.cov(case.mocks.T), []
    for _ in range(n_trials):
        rows = mean + grouped(case.mocks - mean, 80, size, correlation, rng)
        matrix = stats.calibrate(rows, **case.options, groups=groups).covariance
        weighted = np.linalg.solve(matrix, case.jacobian)
        errors = np.linalg.inv(case.jacobian.T @ weighted)
        scatter = errors @ weighted.T @ truth @ weighted @ errors
        covered.append(erf(np.sqrt(errors.diagonal() / scatter.diagonal() / 2)))
    found = np.mean(covered, axis=0)
    return f"{found.min():.3f}-{found.max():.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    n_trials, rng = parser.parse_args().trials, np.random.default_rng(1)
    cases = {name: CASES[name][0]() for name in NAMES if present(*CASES[name][1])}
    header = ["", *(f"{n} sound" for n in (20, 80, 300, 900))]
    header += [f"{size} at {correlation}" for size, correlation in GROUPINGS]
    rows = [[name, *warning_rates(case.mocks, n_trials, rng)] for name, case in cases.items()]
    print(f"How often it warns (groups in order, and shuffled)\n{table(header, rows)}", flush=True)
    rows = [
        [f"{name}, {size} at {correlation}"]
        + [coverage(cases[name], size, correlation, g, n_trials // 4, rng) for g in (None, size)]
        for name in ("power", "xi", "random_4")
        if name in cases
        for size, correlation in [(2, 0.8), (4, 0.5)]
    ]
    print(f"\nCoverage of Calibrated\n{table(['', 'without groups', 'with groups'], rows)}")


if __name__ == "__main__":
    main()
