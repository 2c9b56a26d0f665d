"""Coverage and width of the covariance for any model, over many shapes, beside two rivals.

A trial draws n_sims mocks and makes one matrix from them. With it, each smooth shape is fitted
alone, and in 48 random sets of 2, 3, 4 and 6. The other mocks' covariance gives each parameter's
coverage, which is averaged over the trials. The table has the range of that over all parameters.
The width is the mean error bar over the ideal one.

The range of so many noisy averages is too wide. "Less luck" takes out the part of the noise that
comes from how much the drawn mocks happen to scatter (a control variate).

    python benchmarks/bench_any_model.py [--trials N] [--rivals N] [--layout L] [CASE ...]
"""

import timing  # noqa: F401  # isort: skip

import argparse

import numpy as np
from calibration_cases import CASES
from calibration_rivals import nercome, on_correlation_scale, rotationally_invariant
from real_data import present
from scipy.special import erf

from covlike_cobaya import stats
from covlike_cobaya.commands.report import table

DEFAULT = [name for name in CASES if not name.startswith("known")]


def smooth_shapes(mean, sigma, sizes):
    """Eight shapes for each block, and the mean on all blocks: (n_data, n_shapes)."""
    shapes = []
    for block in np.split(np.arange(len(mean)), np.cumsum(sizes)[:-1]):
        u, mu, s = (np.arange(len(block)) + 0.5) / len(block), mean[block], sigma[block]
        bump, dilation = np.exp(-0.5 * ((u - 0.5) / 0.08) ** 2), (u + 0.1) * np.gradient(mu, u)
        for shape in (1, s, s * u**4, s * bump, mu, mu * u**2, mu * np.log(u), dilation):
            shapes.append(np.zeros(len(mean)))
            shapes[-1][block] = shape
    return np.column_stack([*shapes, mean])


def sharp_shapes(sigma):
    """Fast oscillations, and spikes in single bins."""
    bins = np.arange(len(sigma))
    waves = [np.sin(2 * np.pi * bins / period) for period in (2.5, 4, 7, 12, 20)]
    spikes = [bins == place for place in np.linspace(0, len(bins) - 1, 12).astype(int)]
    return np.column_stack([*waves, *spikes]) * sigma[:, None]


def list_fits(shapes, rng):
    """The Jacobians: each shape alone, and random sets of shapes that are not degenerate."""
    fits = [shape[:, None] for shape in shapes.T]
    for size in (2, 3, 4, 6):
        sets = (shapes[:, rng.choice(shapes.shape[1], size, replace=False)] for _ in range(200))
        fits += [one for one in sets if np.linalg.cond(one) < 1e6][:12]
    return fits


def weights_of(matrix, fits):
    """For the parameters of all fits: the rows that give the best fits, and the error bars."""
    factor = stats.factorize(matrix)
    whitener = factor.whiten(np.eye(len(matrix)))
    rows = np.vstack([np.linalg.pinv(whitener @ jacobian) for jacobian in fits])
    return rows @ whitener, np.linalg.norm(rows, axis=1)


def measure(case, n_trials, n_rivals, layout="given", sharp=False):
    """For each method, the coverage (trial, parameter) and the width; and each trial's luck."""
    rng, options = np.random.default_rng(1), dict(case.options)
    n_all, n_data = case.mocks.shape
    sigma = case.mocks.std(axis=0)
    smooth = smooth_shapes(case.mocks.mean(axis=0), sigma, options.get("block_sizes", [n_data]))
    shapes = (sharp_shapes(sigma) if sharp else smooth) / sigma[:, None]
    order = rng.permutation(n_data) if layout == "shuffled" else np.arange(n_data)
    options = options if layout == "given" else {}
    fits = list_fits(shapes[order] / np.linalg.norm(shapes, axis=0), rng)
    mocks, sigma = case.mocks[:, order], sigma[order]
    unit = (mocks - mocks.mean(axis=0)) / sigma
    best_weights, ideal = weights_of(np.cov(unit.T) * (n_all - 1) / (n_all - n_data), fits)
    best_fits = unit @ best_weights.T

    results, luck = {}, []
    for trial in range(n_trials):
        drawn, others = np.split(rng.permutation(n_all), [case.n_sims])
        luck.append(best_fits[drawn].var(axis=0, ddof=1) / best_fits.var(axis=0, ddof=1) - 1)
        matrix = stats.calibrate(mocks[drawn], **options, seed=trial).covariance
        matrices = {"Calibrated": matrix / np.outer(sigma, sigma)}
        if trial < n_rivals:
            matrices["NERCOME"] = on_correlation_scale(nercome, unit[drawn])
            matrices["RIE"] = on_correlation_scale(rotationally_invariant, unit[drawn])
        truth = np.cov(unit[others].T)
        for name, matrix in matrices.items():
            weights, errors = weights_of(matrix, fits)
            scatter = np.sqrt((weights @ truth * weights).sum(axis=1))
            results.setdefault(name, []).append([erf(errors / scatter / 2**0.5), errors / ideal])
    return {name: np.array(found) for name, found in results.items()}, np.array(luck)


def summary(name, trials, luck):
    coverage, luck = trials[:, 0], luck[: len(trials)]
    centred = luck - luck.mean(axis=0)
    slope = (centred * coverage).sum() / (centred**2).sum()
    means = coverage.mean(axis=0), (coverage - slope * luck).mean(axis=0)
    ranges = [f"{mean.min():.3f}-{mean.max():.3f}" for mean in means]
    return [name, len(trials), *ranges, f"{coverage.mean():.3f}", f"{trials[:, 1].mean():.3f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of: {', '.join(DEFAULT)}")
    parser.add_argument("--trials", type=int, help="default: 30, or 12 above 250 bins")
    parser.add_argument("--rivals", type=int, default=12, help="trials for the other estimators")
    parser.add_argument("--layout", choices=["given", "unknown", "shuffled"], default="given")
    parser.add_argument("--sharp", action="store_true", help="fit oscillations and single bins")
    args = parser.parse_args()
    for name in args.cases or DEFAULT:
        make, folders = CASES[name]
        if not present(*folders):
            continue
        case = make()
        n_data = case.mocks.shape[1]
        n_trials = args.trials or (12 if n_data > 250 else 30)
        results, luck = measure(case, n_trials, args.rivals, args.layout, args.sharp)
        print(f"\n{name}: {case.n_sims} mocks, {n_data} bins, {luck.shape[1]} parameters")
        header = ["", "trials", "coverage", "less luck", "mean", "width"]
        print(table(header, [summary(*item, luck) for item in results.items()]), flush=True)


if __name__ == "__main__":
    main()
