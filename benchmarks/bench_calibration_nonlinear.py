"""The calibration on models that are not linear: a BAO fit, and a bump of falling strength.

Each trial fits one mock. It finds the best fit under the covariance for any model, calibrates
there, and integrates the posterior on a grid. The same mock is also fitted with all the others.

    python benchmarks/bench_calibration_nonlinear.py [--trials N] [bao] [bump]
"""

import timing  # noqa: F401  # isort: skip

import argparse
import itertools

import calibration_cases as cases
import numpy as np
from real_data import present
from scipy.interpolate import CubicSpline
from scipy.stats import norm

from covlike_cobaya import stats
from covlike_cobaya.commands.report import table


class GridFit:
    """One parameter on a ``grid``, and flat linear ones with ``columns`` (grid, n_data, l)."""

    def __init__(self, grid, columns, covariance, data):
        factor = stats.factorize(covariance)
        white = factor.whiten(np.hstack(columns)).reshape(len(data), len(grid), -1).swapaxes(0, 1)
        curvature, pull = white.swapaxes(1, 2) @ white, factor.whiten(data) @ white
        amplitudes = np.linalg.solve(curvature, pull[:, :, None])[:, :, 0]
        gain = (amplitudes * pull).sum(axis=1)
        density = np.exp((gain - gain.max() - np.linalg.slogdet(curvature)[1]) / 2)
        self.grid, self.mass = grid, (density.cumsum() - density / 2) / density.sum()
        self.best = best = int(gain.argmax())
        slope = np.gradient(columns, grid, axis=0)[best] @ amplitudes[best]
        self.jacobian = np.column_stack([slope, columns[best]])
        self.columns, self.amplitudes = columns, amplitudes[best]
        white = factor.whiten(self.jacobian)
        self._factor = factor
        inverse = np.linalg.pinv(white)
        self.covariance = inverse @ inverse.T

    def judge(self, truth):
        """Whether the 68.3 % and 95.4 % intervals hold the truth, and the former's half-width."""
        far_low, low, high, far_high = np.interp(norm.cdf([-2, -1, 1, 2]), self.mass, self.grid)
        return low < truth < high, far_low < truth < far_high, (high - low) / 2

    def nonlinearity(self):
        """As the commands measure it: how far the model leaves its tangent, one error bar away."""
        moves = self.covariance / np.sqrt(self.covariance.diagonal())[:, None]
        curve, start, bends = CubicSpline(self.grid, self.columns), self.grid[self.best], []
        for move in np.vstack([moves, -moves]):
            room = abs(self.grid[-1 if move[0] > 0 else 0] - start)
            move = move * min(1, room / max(abs(move[0]), 1e-12))
            model = curve(start + move[0]) @ (self.amplitudes + move[1:])
            tangent = self.columns[self.best] @ self.amplitudes + self.jacobian @ move
            bends.append(self._factor.chi2(model - tangent) ** 0.5)
        return max(bends)


def calibrated_fits(grid, columns, rows, data, options):
    """Under the covariance for any model, and then under one calibrated at that best fit."""
    first = GridFit(grid, columns, stats.calibrate(rows, **options).covariance, data)
    again = stats.calibrate(rows, first.jacobian, **options, fewest=0).covariance
    return first, GridFit(grid, columns, again, data)


def bao(n_trials, counts, seed):
    """P0 and P2 of the Patchy mocks: their mean, dilated, with eight broadband terms."""
    all_k, poles = cases.boss_power()
    kept = (all_k > 0.02) & (all_k < 0.3)
    k, mocks = all_k[kept], poles[:, :2, kept].reshape(len(poles), -1)
    template, sizes = CubicSpline(all_k, poles[:, :2].mean(axis=0), axis=1), [len(k)] * 2
    broadband = np.kron(np.eye(2), (k / 0.1) ** np.arange(-1, 3)[:, None]).T * 1e3
    grid = np.linspace(0.8, 1.2, 161)
    columns = [cases.on_blocks(sizes, *enumerate(template(k / alpha))) for alpha in grid]
    columns = np.array([np.hstack([own, broadband]) for own in columns])
    rng, results = np.random.default_rng(seed), {}
    for index in rng.permutation(len(mocks))[:n_trials]:
        data, rest = mocks[index], rng.permutation(np.delete(mocks, index, axis=0))
        fits = {"all": GridFit(grid, columns, honest(rest, 11), data)}
        hartlap = np.cov(rest[:150].T) * stats.hartlap_factor(150, len(data))
        fits["150, Hartlap"] = GridFit(grid, columns, hartlap, data)
        fits["150, MatchingGaussian"] = GridFit(grid, columns, honest(rest[:150], 11), data)
        for n_sims in counts:
            both = calibrated_fits(grid, columns, rest[:n_sims], data, {"block_sizes": sizes})
            fits[f"{n_sims}, no file"], fits[f"{n_sims}, covlike calibrate"] = both
        for name, fit in fits.items():
            results.setdefault(name, []).append([*fit.judge(1.0), fit.nonlinearity()])
    rows = [
        [name, *np.mean(found, axis=0)[:3], np.median(found, axis=0)[3]]
        for name, found in results.items()
    ]
    print(f"BAO, {n_trials} trials")
    print(table(["mocks", "68.3 %", "95.4 %", "half-width", "median nonlinearity"], rows))


def honest(rows, n_params):
    sizes = {"n_sims": len(rows), "n_data": rows.shape[1], "n_params": n_params}
    return np.cov(rows.T) * stats.make_form("matching_gaussian", **sizes).factor


def bump(n_trials):
    """A bump of unknown place and height, in noise that the candidates describe only roughly."""
    rng, results = np.random.default_rng(2), []
    for case in cases.peaks(40), cases.correlation_function(50), cases.random_axes(40, 2, 30):
        noise = (case.mocks - case.mocks.mean(axis=0)) / case.mocks.std(axis=0)
        x, grid, true = np.linspace(0, 1, noise.shape[1]), np.linspace(0, 1, 401), honest(noise, 2)
        for trial in range(n_trials):
            # A weak bump bends the model where it is uncertain; so does a ripple on a strong one.
            ripple = trial % 2 * 10 ** rng.uniform(-0.7, 0.3)
            offsets = x - grid[:, None]
            columns = np.exp(-0.5 * (offsets / 0.1) ** 2) * (1 + ripple * np.cos(60 * offsets))
            place = rng.integers(40, 361)
            strength = 10 ** rng.uniform(0.2, 1) / stats.factorize(true).chi2(columns[place]) ** 0.5
            chosen = rng.permutation(len(noise))[: case.n_sims + 1]
            data = noise[chosen[0]] + strength * columns[place]
            rows = noise[chosen[1:]]
            fit = calibrated_fits(grid, columns[:, :, None], rows, data, case.options)[1]
            ideal = GridFit(grid, columns[:, :, None], true, data)
            results.append([fit.nonlinearity(), *fit.judge(grid[place]), *ideal.judge(grid[place])])
    results, edges, rows = np.array(results), [0, 0.25, 0.5, 1, np.inf], []
    for low, high in itertools.pairwise(edges):
        if len(part := results[(results[:, 0] >= low) & (results[:, 0] < high)]):
            rows.append([f"{low}-{high}", len(part), *part[:, [1, 4, 2, 5]].mean(axis=0)])
    header = ["nonlinearity", "trials", "68.3 %", "all mocks", "95.4 %", "all mocks"]
    print(f"A bump\n{table(header, rows)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["bao", "bump"])
    parser.add_argument("--trials", type=int, default=200, help="200 give ±0.03")
    parser.add_argument("--mocks", type=int, nargs="+", default=[150, 60], help="for the BAO fit")
    parser.add_argument("--seed", type=int, default=1, help="for the BAO fit")
    args = parser.parse_args()
    if "bao" in args.parts and present("boss_pk"):
        bao(args.trials, args.mocks, args.seed)
    if "bump" in args.parts and present("boss_pk", "massivenus_peaks"):
        bump(args.trials)
