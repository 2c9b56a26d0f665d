"""How far the emulator moves the posterior of the power law in Schneider et al. 2008, Sec. IV.

Each row trains on several designs, with the paper's 7 + 2 modes, and compares posteriors on a
grid with the exact likelihood's. With --auto, training chooses the modes.
"""

import sys

from timing import report

# isort: split
import numpy as np

from covlike_cobaya.emulator import make_design, train

K = 2 * np.pi / 450 * (1 + 8 * np.arange(32))
RANGES = {"A": [120, 280], "s": [0.2, 0.8]}
TRUTH = np.array([200, 0.5])
SCATTER = np.sqrt(2 / (4 * np.pi))


def power(points):
    return points[..., :1] * K ** -points[..., 1:]


def trained(n_points, n_sims, seed, **options):
    """An emulator of the power law, from exact moments if n_sims is None."""
    design = make_design(RANGES, n_points, seed)
    means = power(design)
    if n_sims is None:
        return train(RANGES, design, means=means, variances=(SCATTER * means) ** 2, **options)
    noise = np.random.default_rng([seed, n_sims]).standard_normal((n_points, n_sims, len(K)))
    return train(RANGES, design, means[:, None] * (1 + SCATTER * noise), **options)


def summary(log_like, grid):
    """Each parameter's mean and width, and whether its central 68.27 % holds the truth."""
    weights = np.exp(log_like - log_like.max())
    weights /= weights.sum()
    mean = weights @ grid
    below = weights @ (grid < TRUTH)  # the truth lies on the edge between two cells
    return mean, np.sqrt(weights @ (grid - mean) ** 2), np.abs(below - 0.5) < 0.6827 / 2


def compare(n_points, n_sims, n_designs, n_observations, cells=20, **options):
    """For A and s: the shift in units of the exact σ, the ratio of widths, and both coverages."""
    side = (np.arange(cells) + 0.5) / cells
    unit = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    low, high = np.array(list(RANGES.values())).T
    grid, results = low + unit * (high - low), []
    for seed in range(n_designs):
        emulator = trained(n_points, n_sims, seed, **options)
        noise = np.random.default_rng([seed, 0]).standard_normal((n_observations, len(K)))
        for data in power(TRUTH) * (1 + SCATTER * noise):
            exact = -(((data / power(grid) - 1) / SCATTER) ** 2) / 2 - np.log(power(grid))
            density = emulator.density(data, np.arange(len(K)))
            mean, width, covered = summary(np.array([density(u).log_like for u in unit]), grid)
            mean_0, width_0, covered_0 = summary(exact.sum(axis=1), grid)
            results.append([(mean - mean_0) / width_0, width / width_0, covered, covered_0])
    return np.array(results).transpose(1, 0, 2)


def rms(values, axis=None):
    return np.sqrt(np.mean(values**2, axis=axis))


def main(auto):
    for name, n_points, n_sims, method, calibration, n_designs, n_observations in [
        ("30 points, exact moments", 30, None, "simplified", "mcmc", 5, 20),
        ("7 points, exact moments", 7, None, "simplified", "mcmc", 5, 20),
        ("30 points x 32 realisations", 30, 32, "simplified", "mcmc", 5, 20),
        # More trials, since a coverage from 100 would be uncertain by 5 %.
        ("30 points x 4 realisations, full", 30, 4, "full", "best_fit", 8, 50),
    ]:
        modes = {} if auto else {"mean_modes": min(7, n_points - 1), "variance_modes": 2}
        options = {"method": method, "calibration": calibration, **modes}
        shift, width, covered, exactly = compare(
            n_points, n_sims, n_designs, n_observations, **options
        )
        print(f"{name} ({n_designs} designs x {n_observations} observations)")
        report("  rms shift / sigma", rms(shift))
        print(f"  of A and s: {rms(shift, 0).round(4)}; width ratios: {width.mean(0).round(3)}")
        report("  largest change of a width", np.abs(width - 1).max())
        print(f"  coverage of A and s: {covered.mean(0)}; exact likelihood: {exactly.mean(0)}")


if __name__ == "__main__":
    main(auto="--auto" in sys.argv)
