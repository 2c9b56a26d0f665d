"""What the fits of the mocks say about a run's bias and error bars, and about its data."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from covlike_cobaya.diagnostics.mocks.fits import ONE_SIGMA, Fit
from covlike_cobaya.diagnostics.mocks.run import FEW_FLAGGED, FEWEST_MOCKS, MockFits
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats

#: How often a sound run may fail each of the tests: bias, coverage, and χ² high or low.
_FALSE_ALARM, _CHI2_TAIL = 0.005, 0.01
#: A bias in error bars, and a loss of coverage, that do not matter however well they are measured.
_SMALL_BIAS, _SMALL_LOSS = 0.2, 0.04
_TWO_SIGMA = math.erf(math.sqrt(2))


@dataclass(frozen=True)
class ParameterSummary:
    """One parameter over all the fitted mocks. Each ``*_error`` is a standard error.

    Attributes
    ----------
    truth : float
        The true value.
    bias, bias_error : float
        The mean of the posteriors' means, less the truth.
    scatter, scatter_error : float
        The standard deviation of the posteriors' means.
    mean_error, mean_error_error : float
        The mean of the posteriors' standard deviations.
    coverage, coverage_error, coverage_95 : float
        How often the central 68.3 % interval holds the truth, and the 95.4 % one.
    data_mean, data_sigma, data_sigma_rank : float
        The real data's result, and the share of the mocks whose error bar is smaller.
    """

    truth: float
    bias: float
    bias_error: float
    scatter: float
    scatter_error: float
    mean_error: float
    mean_error_error: float
    coverage: float
    coverage_error: float
    coverage_95: float
    data_mean: float
    data_sigma: float
    data_sigma_rank: float


@dataclass(frozen=True, eq=False)
class Summary:
    """The verdict on a run, from the mocks that were not flagged.

    Attributes
    ----------
    parameters : dict of ParameterSummary
        By name.
    fits : list of Fit
        The fits that were used.
    chi2_p : float
        The chance that a mock's χ² is at least the data's. NaN if the data's fit is flagged.
    problems : list of str
        Why the run fails; empty if it passes.
    remarks : list of str
        What is worth knowing, but is no failure.
    """

    parameters: dict[str, ParameterSummary]
    fits: list[Fit]
    chi2_p: float
    problems: list[str]
    remarks: list[str]


def summarize(found: MockFits) -> Summary:
    """Bias, scatter and coverage of each parameter, and where the data lie among the mocks.

    Parameters
    ----------
    found
        The result of `fit_mocks`.

    Returns
    -------
    Summary
    """
    fits = [fit for fit in found.mocks if not fit.flag]
    if len(fits) < FEWEST_MOCKS:
        reasons = "; ".join(dict.fromkeys(fit.flag for fit in found.mocks if fit.flag))
        raise InputError(
            f"only {len(fits)} of {len(found.mocks)} mocks could be fitted, and a summary needs "
            f"{FEWEST_MOCKS}."
            + (
                f" For the rest, {reasons}. Marginalise linear parameters as templates, sample "
                "combinations that the data measure, or try another --method." * bool(reasons)
            )
        )
    parameters = {name: _one(found, fits, i) for i, name in enumerate(found.names)}
    problems, remarks = _judge_parameters(found, parameters, _independent(found, fits))
    problems += [f"{name}: {fault}" for name, fault in found.correlated.items()]
    if (flagged := len(found.mocks) - len(fits)) > FEW_FLAGGED * len(found.mocks):
        problems.append(
            f"{flagged} of {len(found.mocks)} mocks could not be fitted. They may be the unusual "
            "ones, so the figures from the rest prove nothing."
        )
    chi2s = np.array([fit.chi2 for fit in fits])
    chi2_p = math.nan if found.data.flag else _chance_above(found.data.chi2, chi2s)
    if found.data.flag:
        problems.append(f"The real data could not be fitted: {found.data.flag}.")
    elif chi2_p <= _CHI2_TAIL:
        problems.append(
            "The data fit worse than the mocks do. Either the mocks scatter too little, so that "
            "the error bars are too small, or the model misses something in the data."
        )
    elif chi2_p >= 1 - _CHI2_TAIL:
        problems.append(
            "The data fit better than the mocks do. The mocks may scatter too much (is "
            "covariance_scale right?), the model may miss something in them, or the data may "
            "have no noise."
        )
    return Summary(parameters, fits, chi2_p, problems, remarks)


def coverage(below_truth: Floats, levels: ArrayLike) -> Floats:
    """How often the central interval at each level holds the truth, from `Fit.below_truth`."""
    return np.mean(np.abs(2 * below_truth - 1) <= np.asarray(levels)[..., None], axis=-1)


def _independent(found: MockFits, fits: list[Fit]) -> int:
    """How many independent mocks these fits are worth, at the least."""
    return max(round(len(fits) / found.group_size), 2)


def _one(found: MockFits, fits: list[Fit], i: int) -> ParameterSummary:
    means, sigmas, below = np.transpose([(f.mean[i], f.sigma[i], f.below_truth[i]) for f in fits])
    root, scatter = math.sqrt(_independent(found, fits)), means.std(ddof=1)
    covered, covered_95 = coverage(below, [ONE_SIGMA, _TWO_SIGMA])
    # Scaling narrows the mocks about their mean, but leaves that mean as uncertain as it was.
    widening = max(found.covariance_scale**-0.5, 1) if found.names[i] in found.given else 1
    trusted = math.nan if found.data.flag else 1.0
    return ParameterSummary(
        truth=found.truth[i],
        bias=means.mean() - found.truth[i],
        bias_error=scatter / root * widening,
        scatter=scatter,
        scatter_error=((means - means.mean()) ** 2).std() / (2 * scatter + 1e-300) / root,
        mean_error=sigmas.mean(),
        mean_error_error=sigmas.std(ddof=1) / root,
        coverage=covered,
        coverage_error=math.sqrt(max(covered * (1 - covered), 1 / len(fits))) / root,
        coverage_95=covered_95,
        data_mean=found.data.mean[i] * trusted,
        data_sigma=found.data.sigma[i] * trusted,
        data_sigma_rank=np.mean(sigmas < found.data.sigma[i]) * trusted,
    )


def _judge_parameters(
    found: MockFits, parameters: dict[str, ParameterSummary], count: int
) -> tuple[list[str], list[str]]:
    chance, unjudged = _FALSE_ALARM / len(parameters), 0
    fewest, most = stats.binom.ppf([chance, 1 - chance], count, ONE_SIGMA) / count
    errors = stats.t.isf(chance / 2, count - 1)
    problems, remarks = [], []
    for name, p in parameters.items():
        low, high = found.bounds.get(name, (-math.inf, math.inf))
        if p.scatter < p.mean_error / 2 and name not in found.given:
            remarks.append(
                f"{name} is not judged: priors or other likelihoods set it, not the mocks, so "
                "their mean does not tell its truth."
            )
            unjudged += 1
            continue
        if min(p.truth - low, high - p.truth) < p.mean_error:
            remarks.append(
                f"{name} is not judged: its truth is within an error bar of its prior's edge, "
                "which pushes every posterior to one side."
            )
            unjudged += 1
            continue
        covers = (
            f"The 68.3 % interval of {name} holds the truth in {100 * p.coverage:.0f} % of mocks"
        )
        size = f"{p.bias / p.mean_error:+.2f} +/- {p.bias_error / p.mean_error:.2f} error bars"
        if abs(p.bias) > max(errors * p.bias_error, _SMALL_BIAS * p.mean_error):
            problems.append(f"{name} is biased by {size}.")
        ratio = f"The fits scatter by {p.scatter / p.mean_error:.2f} times the error bar."
        if p.coverage < min(fewest, ONE_SIGMA - _SMALL_LOSS):
            problems.append(f"{covers} only. {ratio}")
        elif p.coverage > max(most, ONE_SIGMA + _SMALL_LOSS):
            remarks.append(f"{covers}, so it is wider than it need be. {ratio}")
    if unjudged == len(parameters):
        problems.append("No parameter could be judged; the notes below say why.")
    return problems, remarks


def _chance_above(value: float, others: Floats) -> float:
    """By rank. Beyond all the mocks, by the Student law of a further draw of the cube root."""
    if 0 < (above := int((others >= value).sum())) < len(others):
        return (above + 0.5) / (len(others) + 1)
    roots, count = np.cbrt(others), len(others)
    width = roots.std(ddof=1) * math.sqrt(1 + 1 / count) + 1e-300
    chance = float(stats.t.sf((np.cbrt(value) - roots.mean()) / width, count - 1))
    return max(chance, count / (count + 1)) if above else min(chance, 1 / (count + 1))
