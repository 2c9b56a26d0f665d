"""Calibrated beyond one fit: nested models, a tight likelihood, an upper limit and joint regions.

A trial draws 100 BOSS mocks for 116 bins, and makes the covariance as a user would: with no file,
and by `covlike calibrate` on one further mock. All the other mocks then play the data.

    python benchmarks/bench_calibration_uses.py [--trials N] [PART ...]
"""

import timing  # noqa: F401  # isort: skip

import argparse
import itertools
import logging

import calibration_cases as cases
import numpy as np
from bench_calibration_limits import coverage, pulls, waves
from numpy.polynomial.chebyshev import chebval3d
from real_data import DATA, present
from scipy.special import ndtr, softmax
from scipy.stats import chi2

from covlike_cobaya import core, stats
from covlike_cobaya.commands.report import table
from covlike_cobaya.diagnostics.calibration import calibrate_run


class Trial:
    """One draw of the mocks. ``noise`` holds the others, about the mean of all."""

    def __init__(self, case, rng):
        self.case, self.mean = case, case.mocks.mean(axis=0)
        self.sims, others = np.split(rng.permutation(case.mocks), [case.n_sims])
        self.data, self.noise = others[0], others[1:] - self.mean
        table = np.column_stack(
            [case.options["x"][: len(self.data) // 2], *self.data.reshape(2, -1)]
        )
        self.block = {
            "class": "covlike_cobaya.Calibrated",
            "data": {"values": table, "columns": [1, 2], "x": 0},
            "simulations": self.sims,
        }

    def matrices(self, jacobian, params=None, likelihoods=None, amounts=lambda values: values):
        """The three covariances, for a model that adds ``amounts`` of these columns to the mean."""
        names = [f"p{i}" for i in range(jacobian.shape[1])]

        def model(**values):
            return self.mean + jacobian @ amounts(np.array([values[name] for name in names]))

        widths = 30 * errors_of(np.cov(self.noise.T), jacobian)
        wide = {name: {"prior": [-w, w]} for name, w in zip(names, widths.tolist(), strict=True)}
        block = {**self.block, "model": model, "input_params": names}
        info = {"likelihood": {"pk": block, **(likelihoods or {})}, "params": wide | (params or {})}
        return {
            "true covariance": np.cov(self.case.mocks.T),
            "no file": self.for_any_model(),
            "covlike calibrate": calibrate_run(info).likelihoods["pk"].part.result.covariance,
        }

    def for_any_model(self):
        return core.load_likelihood(self.block, model=lambda a: a).covariance.result.covariance


def errors_of(covariance, jacobian):
    return np.linalg.norm(np.linalg.pinv(stats.factorize(covariance).whiten(jacobian)), axis=1)


def last_parameter(covariance, jacobian, noise):
    """Its best fit to each row of ``noise``, and its error bar."""
    factor = stats.factorize(covariance)
    weights = np.linalg.pinv(factor.whiten(jacobian))[-1]
    return weights @ factor.whiten(noise.T), np.linalg.norm(weights)


def further_terms(case):
    """What a larger model might add: P0's amplitude, k²P0, k²P2 and a dilation."""
    k, mean = case.options["x"], case.mocks.mean(axis=0)
    p0, p2 = case.jacobian[:, 0], case.jacobian[:, 1]
    dilation = k * np.concatenate([np.gradient(pole) for pole in mean.reshape(2, -1)])
    return [p0, k**2 * p0, k**2 * p2, dilation]


def nested(trial, rng):
    """False Δχ² > 9, in per cent, for each further term. The file is the smaller model's."""
    small = trial.case.jacobian[:, 1:]
    found = {}
    for name, matrix in trial.matrices(small).items():
        larger = (np.column_stack([small, term]) for term in further_terms(trial.case))
        fits = (last_parameter(matrix, jacobian, trial.noise) for jacobian in larger)
        found[name] = [100 * np.mean(np.abs(best) > 3 * error) for best, error in fits]
    return found


def tight(trial, rng):
    """Beside a measurement of P0's amplitude with a third of our error bar."""
    jacobian = trial.case.jacobian
    theirs = errors_of(np.cov(trial.case.mocks.T), jacobian)[0] / 3
    other = {"cmb": f"lambda p0: -0.5 * (p0 / {theirs}) ** 2"}
    found = {}
    for name, matrix in trial.matrices(jacobian, likelihoods=other).items():
        widths = np.array([theirs, np.inf, np.inf])
        covered = coverage(*pulls(matrix, jacobian, widths, trial.noise, rng))[0]
        best, ours = last_parameter(matrix, jacobian[:, ::-1], trial.noise)
        gaps = best - theirs * rng.standard_normal(len(best))
        found[name] = [*covered, 100 * np.mean(np.abs(gaps) > 3 * np.hypot(ours, theirs))]
    return found


def limit(trial, rng):
    """The 95 % limit on an extra amplitude 10^p2 of P0, over the true covariance's."""
    jacobian, grid = trial.case.jacobian[:, ::-1], np.linspace(-5, 0, 1001)
    prior = {"p2": {"prior": [grid[0], grid[-1]], "ref": -3}}
    limits = {}
    for name, matrix in trial.matrices(jacobian, prior, amounts=last_as_logarithm).items():
        best, error = last_parameter(matrix, jacobian, trial.noise[:300])
        mass = np.exp(-0.5 * ((10**grid - best[:, None]) / error) ** 2).cumsum(axis=1)
        limits[name] = 10 ** grid[(mass < 0.95 * mass[:, -1:]).sum(axis=1)]
    return {name: [np.mean(found / limits["true covariance"])] for name, found in limits.items()}


def last_as_logarithm(values):
    return np.append(values[:-1], 10 ** values[-1])


def joint(trial, rng):
    """How often the 68.3 % region in all the parameters holds the truth."""
    found = {}
    for count in 3, 10, 20:
        jacobian = np.hstack([trial.case.jacobian, waves(trial.case, count - 3)])
        for name, matrix in trial.matrices(jacobian).items():
            errors, posterior = pulls(matrix, jacobian, np.full(count, np.inf), trial.noise, rng)
            distances = (errors @ np.linalg.inv(posterior) * errors).sum(axis=1)
            found.setdefault(name, []).append(np.mean(distances < chi2.ppf(stats.ONE_SIGMA, count)))
    return found


def weights(trial, rng):
    """Coverage with a free weight on each of P0 and P2, as under HyperparameterMatrix."""
    size, rows = len(trial.mean) // 2, trial.noise[:300].T
    matrices = {"true covariance": np.cov(trial.case.mocks.T), "no file": trial.for_any_model()}
    found = {}
    for name, matrix in matrices.items():
        factor, log_posts, below = stats.factorize(matrix), [], []
        for alpha in itertools.product(np.geomspace(0.35, 3, 12), repeat=2):
            roots = np.repeat(np.sqrt(alpha), size)[:, None]
            slopes, white = factor.whiten(roots * trial.case.jacobian), factor.whiten(roots * rows)
            inverse = np.linalg.pinv(slopes)
            best = inverse @ white
            least = ((white - slopes @ best) ** 2).sum(axis=0)
            # The prior is exp(−α), and the grid is even in ln α.
            constant = (size / 2 + 1) * np.log(alpha).sum() - sum(alpha)
            log_posts.append(constant - (least + np.linalg.slogdet(slopes.T @ slopes)[1]) / 2)
            below.append(ndtr(-best / np.linalg.norm(inverse, axis=1)[:, None]))
        below_truth = (softmax(log_posts, axis=0)[:, None] * below).sum(axis=0)
        found[name] = np.mean(np.abs(2 * below_truth - 1) < stats.ONE_SIGMA, axis=1)
    return found


def full_shape_jacobian(k_max):
    """The derivatives of a one-loop model of P0 and P2, by 3 cosmological and 7 bias parameters."""
    stored, kept = np.load(DATA / "boss_eft/terms.npz"), np.tile(cases.boss_power()[0] < k_max, 2)
    low, high = stored["ranges"].T

    def model(values):
        b1, b2, bs, *linear = values[3:]
        biases = [1, b1, b1**2, b2, b1 * b2, b2**2, bs, b1 * bs, b2 * bs, bs**2, *linear]
        place = 2 * (values[:3] - low) / (high - low) - 1
        return (chebval3d(*place, stored["coefficients"]) @ biases)[kept]

    centre = np.array([68, 0.12, 3, 2, -1, 0.5, 10, -20, 100, 1000])
    steps = np.diag(1e-4 * centre)
    return np.column_stack([model(centre + s) - model(centre - s) for s in steps]) / (2e-4 * centre)


def full_shape(trial, rng):
    """The coverage of each of ten parameters with their priors; then with logA measured too."""
    jacobian, true = full_shape_jacobian(0.3), np.cov(trial.case.mocks.T)
    alone = np.array([np.inf] * 4 + [2, 2, 60, 100, 3000, 50000])
    beside = alone.copy()
    beside[2] = pulls(true, jacobian, alone, trial.noise[:1], rng)[1][2, 2] ** 0.5 / 3
    matrix = trial.for_any_model()
    return {
        name: coverage(*pulls(matrix, jacobian, widths, trial.noise, rng))[0]
        for name, widths in {"no file": alone, "beside a tight likelihood": beside}.items()
    }


PARTS = {
    "nested": (nested, ["P0", "k2 P0", "k2 P2", "dilation"]),
    "tight": (tight, ["covers P0", "P2", "shot noise", "false tensions, %"]),
    "limit": (limit, ["limit"]),
    "joint": (joint, ["3 parameters", "10", "20"]),
    "weights": (weights, ["P0", "P2", "shot noise"]),
    "full_shape": (
        full_shape,
        ["H0", "omch2", "logA", "b1", "b2", "bs", "alpha0", "alpha2", "sn0", "sn2"],
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(PARTS)}")
    parser.add_argument("--trials", type=int, default=100)
    args = parser.parse_args()
    logging.disable()
    for part in (args.parts or PARTS) if present("boss_pk", "boss_eft") else []:
        (measure, header), rng = PARTS[part], np.random.default_rng(1)
        case = cases.power(100, k_max=0.3)
        trials = [measure(Trial(case, rng), rng) for _ in range(args.trials)]
        rows = []
        for name in trials[0]:
            found = np.array([trial[name] for trial in trials])
            pairs = zip(found.mean(axis=0), found.std(axis=0) / args.trials**0.5, strict=True)
            rows.append([name, *(f"{mean:.3f} +- {error:.3f}" for mean, error in pairs)])
        print(f"\n{measure.__doc__}\n{table(['', *header], rows)}", flush=True)


if __name__ == "__main__":
    main()
