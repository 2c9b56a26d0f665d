"""What the fits of the mocks say about a run's bias and error bars, and about its data."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from covlike_cobaya.diagnostics.mocks import advice
from covlike_cobaya.diagnostics.mocks.fits import Fit
from covlike_cobaya.diagnostics.mocks.judging import judge_parameters
from covlike_cobaya.diagnostics.mocks.reading import FEWEST_MOCKS
from covlike_cobaya.diagnostics.mocks.results import (
    FEW_FLAGGED,
    MockFits,
    ParameterSummary,
)
from covlike_cobaya.diagnostics.mocks.spread import Spread, coverage
from covlike_cobaya.diagnostics.verdict import NotJudged, counts_as_passed, verdict_on
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats import ONE_SIGMA
from covlike_cobaya.stats.goodness import SimulatedChi2

#: How often a sound run may fail because its χ² is high, or because it is low.
_CHI2_TAIL = 0.01
_TWO_SIGMA = math.erf(math.sqrt(2))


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
        The chance of a worse fit than the data's, as `covlike check` reports it. Where that has
        no figure, or there are several likelihoods, it is the chance that a mock fits worse. NaN
        if the data's fit is flagged.
    problems : list of str
        The faults that were found.
    remarks : list of str
        What is worth knowing, but is no failure.
    data_chi2 : float or None
        The real data's χ², summed over the likelihoods that have mocks. None if it is flagged.
    spread : dict of Spread
        By name: each parameter's results in the single mocks, for a plot.
    not_judged : list of NotJudged
        What the mocks could not test, and why.
    advice : list of str
        What to do next about the problems.
    judged : list of str or None
        The parameters on which the verdict rests. None is all of them.
    """

    parameters: dict[str, ParameterSummary]
    fits: list[Fit]
    chi2_p: float
    problems: list[str]
    remarks: list[str]
    data_chi2: float | None = None
    spread: dict[str, Spread] = field(default_factory=dict)
    not_judged: list[NotJudged] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    judged: list[str] | None = None

    @property
    def verdict(self) -> str:
        """One of "passed", "partly_judged", "incomplete" and "not_passed"."""
        return verdict_on(
            self.judged or list(self.parameters), bool(self.problems), self.not_judged
        )

    @property
    def passed(self) -> bool:
        """Whether no fault was found, and most parameters were judged."""
        return counts_as_passed(self.verdict)

    @property
    def mocks_chi2_mean(self) -> float:
        """The mean of the mocks' χ², each at its own best fit."""
        return float(np.mean([fit.chi2 for fit in self.fits]))

    @property
    def mocks_chi2_sd(self) -> float:
        """The standard deviation of those χ²."""
        return float(np.std([fit.chi2 for fit in self.fits]))

    @property
    def bias_precision(self) -> float:
        """How well so many mocks measure a bias, in error bars."""
        return len(self.fits) ** -0.5

    @property
    def sampling_error(self) -> float:
        """The largest Monte Carlo error of any mean, in error bars."""
        return max(fit.sampling_error for fit in self.fits)

    @property
    def methods(self) -> dict[str, int]:
        """How many mocks each method fitted."""
        return dict(Counter(fit.method for fit in self.fits))


def summarize(found: MockFits) -> Summary:
    """Bias, scatter and coverage of each parameter, and where the data lie among the mocks.

    Parameters
    ----------
    found
        The result of `fit_mocks`.
    """
    fits = [fit for fit in found.mocks if not fit.flag]
    if len(fits) < FEWEST_MOCKS:
        raise _too_few(found, len(fits))
    # Mocks that share a box or phases count as one.
    n_independent = max(round(len(fits) / found.group_size), 2)
    spread = {name: Spread.of(fits, i, found.truth[i]) for i, name in enumerate(found.names)}
    parameters = {
        name: _summarize_parameter(found, i, spread[name], n_independent)
        for i, name in enumerate(found.names)
    }
    findings = judge_parameters(found, parameters, spread, n_independent)
    problems, remarks = findings.problems, findings.remarks
    next_steps, flags = advice.on_parameters(findings, found), [found.data.flag]
    problems += [f"{name}: {fault}" for name, fault in found.correlated.items()]
    n_flagged = len(found.mocks) - len(fits)
    if n_flagged > FEW_FLAGGED * len(found.mocks):
        flags += [fit.flag for fit in found.mocks]
        problems.append(
            f"{n_flagged} of {len(found.mocks)} mocks could not be fitted. They may be the unusual "
            "ones, so the figures from the rest prove nothing."
        )
    data_chi2, chi2_p = None, math.nan
    if found.data.flag:
        problems.append(f"The real data could not be fitted: {found.data.flag}.")
    else:
        of_mocks = SimulatedChi2(np.array([fit.chi2 for fit in fits]))
        data_chi2, chi2_p = _goodness(found, of_mocks)
        misfits = _unlike_the_mocks(found.data.chi2, of_mocks) or _rejected(found)
        problems += misfits
        if chi2_p <= _CHI2_TAIL and not misfits:
            remarks.append(
                f"The data's fit has a p of only {chi2_p:.2g}, but "
                f"{of_mocks.share_above(found.data.chi2):.0%} of the fitted mocks have as large a "
                "chi2, so the run does not fail for it."
            )
    return Summary(
        parameters,
        fits,
        chi2_p,
        problems,
        remarks,
        data_chi2,
        spread,
        findings.not_judged,
        next_steps + advice.on_flags(flags),
        found.judged,
    )


def _too_few(found: MockFits, n_fitted: int) -> InputError:
    message = (
        f"only {n_fitted} of {len(found.mocks)} mocks could be fitted, and a summary needs "
        f"{FEWEST_MOCKS}."
    )
    if reasons := dict.fromkeys(fit.flag for fit in found.mocks if fit.flag):
        message += f" For the rest, {'; '.join(reasons)}. {' '.join(advice.on_flags(reasons))}"
    return InputError(message)


def _goodness(found: MockFits, of_mocks: SimulatedChi2) -> tuple[float, float]:
    """The real data's χ² and p-value."""
    chi2 = found.data.chi2
    if found.goodness:
        chi2 = sum(quality.chi2 for quality in found.goodness.values())
    if found.p_value is not None:
        return chi2, found.p_value
    return chi2, of_mocks.chance_above(found.data.chi2)


def _unlike_the_mocks(chi2: float, of_mocks: SimulatedChi2) -> list[str]:
    """Fits of the mocks prove nothing about data whose χ² lies outside theirs."""
    if of_mocks.chance_above(chi2) <= _CHI2_TAIL:
        return [
            "The data fit worse than the mocks do. Either the mocks scatter too little, so that "
            "the error bars are too small, or the model misses something in the data. Check "
            "covariance_scale, and look for bins that fit badly with `covlike check`."
        ]
    if of_mocks.chance_below(chi2) <= _CHI2_TAIL:
        return [
            "The data fit better than the mocks do. The mocks may scatter too much (is "
            "covariance_scale right?), the model may miss something in them, or the data may "
            "have no noise."
        ]
    return []


def _rejected(found: MockFits) -> list[str]:
    """A model that misses the mocks as badly as the data does not show in their comparison."""
    return [
        f"{name}: the model does not fit the data ({quality.evidence}). Check the model, priors "
        "and cuts."
        for name, quality in found.goodness.items()
        if quality.rejected
    ]


def _summarize_parameter(
    found: MockFits, i: int, spread: Spread, n_independent: int
) -> ParameterSummary:
    means, sigmas, root_n = spread.means, spread.sigmas, math.sqrt(n_independent)
    scatter = means.std(ddof=1)
    covered, covered_95 = coverage(spread.below_truth, [ONE_SIGMA, _TWO_SIGMA])
    bias_error = scatter / root_n
    if found.names[i] in found.given:
        # Scaling narrows the mocks about their mean, but leaves that mean as uncertain as it was.
        bias_error *= max(found.covariance_scale**-0.5, 1)
    data_mean = data_sigma = data_sigma_rank = math.nan
    if not found.data.flag:
        data_mean, data_sigma = found.data.mean[i], found.data.sigma[i]
        data_sigma_rank = float(np.mean(sigmas < data_sigma))
    return ParameterSummary(
        truth=found.truth[i],
        bias=means.mean() - found.truth[i],
        bias_error=bias_error,
        scatter=scatter,
        scatter_error=((means - means.mean()) ** 2).std() / (2 * scatter + 1e-300) / root_n,
        mean_error=sigmas.mean(),
        mean_error_error=sigmas.std(ddof=1) / root_n,
        coverage=covered,
        coverage_error=math.sqrt(max(covered * (1 - covered), 1 / len(means))) / root_n,
        coverage_95=covered_95,
        data_mean=data_mean,
        data_sigma=data_sigma,
        data_sigma_rank=data_sigma_rank,
        peak=None if found.peak is None else found.peak[i],
    )
