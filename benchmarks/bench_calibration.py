"""Coverage and width of the calibrated covariance on linear fits, beside other estimators.

A trial draws n_sims mocks, makes a covariance from them, and fits all the other mocks. The width is
the error bar over the ideal one, from all the mocks. The errors are those of the mean over trials.
Most of a trial's luck is how much its mocks happen to scatter. That has a known mean, so it is
regressed out (a control variate), which spares most of the trials.

    python benchmarks/bench_calibration.py [--trials N] [--rivals N] [CASE ...]
"""

import timing  # noqa: F401  # isort: skip

import argparse

import numpy as np
from calibration_cases import CASES
from calibration_rivals import nercome, on_correlation_scale
from real_data import present
from scipy.stats import norm
from scipy.stats import t as student
from sklearn.covariance import OAS, LedoitWolf

from covlike_cobaya import stats
from covlike_cobaya.commands.report import table

LEVELS = norm.cdf([1, 2])


def ledoit_wolf(rows):
    return LedoitWolf(store_precision=False).fit(rows).covariance_


def oracle_approximating(rows):
    return OAS(store_precision=False).fit(rows).covariance_


def rivals(rows):
    """The other Gaussian covariances."""
    n_sims, n_data = rows.shape
    estimators = {"LedoitWolf": ledoit_wolf, "OAS": oracle_approximating, "NERCOME": nercome}
    found = {name: on_correlation_scale(one, rows) for name, one in estimators.items()}
    if n_sims > n_data + 2:
        found["Hartlap"] = np.cov(rows.T) * stats.hartlap_factor(n_sims, n_data)
    return found


def fit(covariance, jacobian, data):
    """The error bars, each row's best fit, and its least χ²."""
    factor = stats.factorize(covariance)
    slopes, white = factor.whiten(jacobian), factor.whiten(data.T)
    inverse = np.linalg.pinv(slopes)
    best = inverse @ white
    return np.linalg.norm(inverse, axis=1), best.T, ((white - slopes @ best) ** 2).sum(axis=0)


def judge(best, half_widths):
    """By parameter: the coverage at 68.3 % and at 95.4 %, and the mean 68.3 % half-width."""
    inner, outer = (np.broadcast_to(half, best.shape) for half in half_widths)
    return [(abs(best) < inner).mean(axis=0), (abs(best) < outer).mean(axis=0), inner.mean(axis=0)]


def exact_coverage(rows, jacobian, data):
    """The intervals of ExactCoverage, whose posterior is a t-distribution."""
    (n_sims, n_data), n_params = rows.shape, jacobian.shape[1]
    form = stats.make_form("exact_coverage", n_data=n_data, n_sims=n_sims, n_params=n_params)
    errors, best, chi2 = fit(np.cov(rows.T), jacobian, data)
    dof = form.exponent - n_params
    scale = np.sqrt((form.scale + chi2) / dof)[:, None] * errors
    return judge(best, [scale * quantile for quantile in student.ppf(LEVELS, dof)])


def measure(case, n_trials, with_rivals=0, seed=1):
    """Each method's results (trial, [68 %, 95 %, width], parameter), and the stated worths.

    The other estimators are tried in the first ``with_rivals`` trials.
    """
    rng, jacobian = np.random.default_rng(seed), case.jacobian
    (n_all, n_data), n_params = case.mocks.shape, jacobian.shape[1]
    mean = case.mocks.mean(axis=0)
    deviations = case.mocks - mean
    known = case.options.get("known_covariance", np.zeros((n_data, n_data)))
    spare = n_all - n_data + n_params - 1
    ideal, shifts, _ = fit(np.cov(deviations.T) * (n_all - 1) / spare + known, jacobian, deviations)
    results, worths, luck = {}, [], []
    for trial in range(n_trials):
        order = rng.permutation(n_all)[:2500]
        rows, data = np.split(deviations[order], [case.n_sims])
        luck.append(
            shifts[order[: case.n_sims]].var(axis=0, ddof=1) / shifts.var(axis=0, ddof=1) - 1
        )
        data = data + rng.standard_normal(data.shape) * np.sqrt(known.diagonal())
        calibration = stats.calibrate(rows + mean, jacobian, **case.options, seed=trial)
        worths.append(calibration.worth)
        compare = trial < with_rivals
        matrices = {"Calibrated": calibration.covariance, **(rivals(rows) if compare else {})}
        for name, matrix in matrices.items():
            errors, best, _ = fit(matrix + known, jacobian, data)
            results.setdefault(name, []).append(judge(best, [errors, 2 * errors]))
        if compare and case.n_sims > n_data and not known.any():
            results.setdefault("ExactCoverage", []).append(exact_coverage(rows, jacobian, data))
    units = np.array([np.ones(n_params), np.ones(n_params), ideal])
    return {name: without(luck, found / units) for name, found in results.items()}, worths


def without(luck, trials):
    """The trials, less the part that is linear in ``luck``, whose true mean is zero."""
    luck = np.array(luck)[: len(trials), None, :]
    centred = luck - luck.mean(axis=0)
    return trials - luck * (centred * trials).sum(axis=0) / (centred**2).sum(axis=0)


def summary(name, trials):
    mean, error = trials.mean(axis=0), trials.std(axis=0) / np.sqrt(len(trials) - 2)
    ranges = [f"{row.min():.3f}-{row.max():.3f}" for row in mean[:2]]
    return [name, len(trials), *ranges, f"{error[0].max():.3f}", f"{mean[2].mean():.3f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of: {', '.join(CASES)}")
    parser.add_argument("--trials", type=int, default=50, help="at least 3")
    parser.add_argument("--rivals", type=int, default=12, help="trials for the other estimators")
    args = parser.parse_args()
    if args.trials < 3 or args.rivals in (1, 2):
        parser.error("an error bar needs 3 trials: raise --trials, and set --rivals to 0 or 3 up")
    for name in args.cases or CASES:
        make, folders = CASES[name]
        if not present(*folders):
            continue
        case = make()
        results, worths = measure(case, args.trials, args.rivals)
        n_data, n_params = case.jacobian.shape
        print(f"\n{name}: {case.n_sims} mocks, {n_data} bins, {n_params} parameters")
        header = ["", "trials", "68.3 %", "95.4 %", "error", "width"]
        print(table(header, [summary(*item) for item in results.items()]))
        excess, spare = results["Calibrated"][:, 2].mean() ** 2 - 1, n_data - n_params
        true = 2 + spare + spare / excess if excess > 0 else np.inf
        low, median, high = np.percentile(worths, [16, 50, 84])
        if "known_covariance" not in case.options:
            print(f"Worth {true:.0f} mocks; stated {median:.0f} ({low:.0f}-{high:.0f})", flush=True)


if __name__ == "__main__":
    main()
