"""Whether each parameter's fits are unbiased, and their error bars wide enough."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import stats

from covlike_cobaya.diagnostics.mocks.constraints import Constraints
from covlike_cobaya.diagnostics.mocks.results import MockFits, ParameterSummary
from covlike_cobaya.diagnostics.mocks.spread import Spread
from covlike_cobaya.diagnostics.verdict import NotJudged
from covlike_cobaya.stats import ONE_SIGMA

#: How often a sound run may fail each of the tests, of bias and of coverage.
_FALSE_ALARM = 0.005
#: A bias in error bars, and a loss of coverage, that do not matter however well they are measured.
_SMALL_BIAS, _SMALL_LOSS = 0.2, 0.04
#: Constraints that set this share of the variance leave too little for the mocks to test.
_MOST_SHARE = 0.75

_AT_EDGE = (
    "The truth is within an error bar of a prior's edge or of a cut, or beyond it, which pushes "
    "every posterior to one side. To test the error bars, move that edge away and run this again."
)
_SET_BY_OTHERS = "Priors or other likelihoods set the error bar, so the mocks hardly move the fit."
_NEVER_CHANGES = "It does not change with the sampled parameters, so it has no error bar."


@dataclass
class Findings:
    """Why the run fails; what is worth knowing; and what could not be judged."""

    problems: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    not_judged: list[NotJudged] = field(default_factory=list)
    #: The parameters that fail: by a projection effect, by a shifted peak, and by coverage alone.
    projected: list[str] = field(default_factory=list)
    shifted: list[str] = field(default_factory=list)
    too_narrow: list[str] = field(default_factory=list)


def judge_parameters(
    found: MockFits,
    parameters: dict[str, ParameterSummary],
    spreads: dict[str, Spread],
    n_independent: int,
) -> Findings:
    """Test each parameter that is to be judged, if the mocks can test it."""
    wanted = found.judged or found.names
    findings = Findings(not_judged=_known_to_be_left_out(found))
    left_out = {name for each in findings.not_judged for name in each.what}
    # What chance allows, with the false alarms shared among the parameters.
    chance = _FALSE_ALARM / max(len(wanted), 1)
    at_edge, set_by_others, n_judged = [], [], 0
    for name in wanted:
        if name in left_out:
            continue
        result, constraints = parameters[name], found.constraints.get(name, Constraints())
        if constraints.near_edge:
            at_edge.append(name)
            continue
        test = _Test(name, result, constraints, chance, n_independent, name in found.given)
        test.of_pull(findings)
        if result.scatter < result.mean_error / 2 or constraints.share > _MOST_SHARE:
            set_by_others.append(name)
            continue
        # A weight's posterior is so skewed that its mean lies above the truth in a sound run.
        if name not in found.weights:
            test.of_bias(findings)
        test.of_coverage(spreads[name], findings)
        n_judged += 1
    if at_edge:
        findings.not_judged.append(NotJudged(at_edge, _AT_EDGE))
    if set_by_others:
        findings.not_judged.append(NotJudged(set_by_others, _SET_BY_OTHERS, in_doubt=False))
    if wanted and not n_judged:
        findings.problems.append("No parameter could be judged.")
    return findings


def _known_to_be_left_out(found: MockFits) -> list[NotJudged]:
    """What the fits cannot speak for, among the parameters that are to be judged."""
    if found.judged is None:
        return list(found.not_judged)
    known = {*found.names, *(name for each in found.not_judged for name in each.what)}
    constant = NotJudged([name for name in found.judged if name not in known], _NEVER_CHANGES)
    among_judged = [
        replace(each, what=[name for name in each.what if name in found.judged])
        for each in (*found.not_judged, constant)
    ]
    return [each for each in among_judged if each.what]


@dataclass(frozen=True)
class _Test:
    """The tests of one parameter. A sound one fails each with the probability ``chance``."""

    name: str
    result: ParameterSummary
    constraints: Constraints
    chance: float
    n_independent: int
    #: Whether the user gave its truth.
    is_given: bool

    def of_pull(self, findings: Findings) -> None:
        """Honest constraints pull by about their part of the error bar, and no more."""
        pull = self._pull / self.result.mean_error
        if abs(pull) < _SMALL_BIAS:
            return
        pulls = f"Priors or other likelihoods pull {self.name} by {pull:+.2f} error bars"
        if abs(pull) > stats.norm.isf(self.chance / 2) * math.sqrt(self.constraints.share):
            findings.problems.append(
                f"{pulls} from its truth, which is more than their own noise explains. Check the "
                "truth and the priors, and that the mocks' parameters suit those other data."
            )
        else:
            findings.remarks.append(
                f"{pulls}, as their own noise may. That shows in its bias and coverage, and the "
                "verdict leaves it out."
            )

    def of_bias(self, findings: Findings) -> None:
        """A bias has two parts: the peak's offset from the truth, and the mean's from the peak."""
        result, error_bar = self.result, self.result.mean_error
        bias, of_peak = result.bias - self._pull, self._offset_of_peak
        if not self._matters(bias, result.bias_error):
            return
        size = f"{bias / error_bar:+.2f} +- {result.bias_error / error_bar:.2f}"
        biased = f"{self.name} is biased by {size} error bars."
        peak = f"The best fit to the mocks' mean is off by {of_peak / error_bar:+.2f}"
        # An unknown pull moves the peak and the mean alike, so it cannot excuse their difference.
        error = math.hypot(result.bias_error, self.constraints.pull_error)
        is_beyond_pull = self._matters(bias, error)
        projection = bias - of_peak
        is_projected = self._matters(projection, result.bias_error) and projection * bias > 0
        if not self.is_given:
            findings.projected.append(self.name)
            cause = "Its truth is the best fit to the mocks' mean, so this is a projection effect."
        elif is_beyond_pull and abs(of_peak) >= abs(bias) / 2:
            findings.shifted.append(self.name)
            cause = f"{peak}, so the model or the truth is wrong."
        elif is_beyond_pull or is_projected:
            findings.projected.append(self.name)
            cause = f"{peak}, and the rest is a projection effect."
        else:
            findings.remarks.append(
                f"{biased} Priors on parameters whose truth was not given may pull it that far, so "
                "the run does not fail for it. To test it, give their truth too."
            )
            return
        findings.problems.append(f"{biased} {cause}")

    def of_coverage(self, spread: Spread, findings: Findings) -> None:
        """Judge the coverage that the fits would have if the constraints had new noise in each."""
        result, constraints = self.result, self.constraints
        most_unknown = self._n_errors * constraints.pull_error
        unknown_pull = np.clip(self._offset_of_peak, -most_unknown, most_unknown)
        # How many error bars the truth lies above each fit, were it not for the pull.
        gaps = stats.norm.ppf(spread.below_truth.clip(1e-9, 1 - 1e-9))
        gaps += (constraints.pulls + unknown_pull) / spread.sigmas
        own_part = math.sqrt(1 - constraints.share)
        coverage = float(np.mean(np.abs(gaps) <= own_part))

        covers = f"The 68.3 % interval of {self.name} holds the truth in {100 * coverage:.0f} % of"
        ratio = result.scatter / (own_part * result.mean_error)
        scatters = f"The fits scatter by {ratio:.2f} times the error bar."
        if own_part < 0.99:
            scatters += " Both figures allow for the priors and other likelihoods."
        levels = [self.chance, 1 - self.chance]
        fewest, most = stats.binom.ppf(levels, self.n_independent, ONE_SIGMA) / self.n_independent
        if coverage < min(fewest, ONE_SIGMA - _SMALL_LOSS):
            findings.problems.append(f"{covers} mocks only. {scatters}")
            if self.name not in findings.projected + findings.shifted:
                findings.too_narrow.append(self.name)
        elif coverage > max(most, ONE_SIGMA + _SMALL_LOSS):
            findings.remarks.append(f"{covers} mocks, so it is wider than it need be. {scatters}")

    def _matters(self, offset: float, error: float) -> bool:
        """Whether it is more than chance, and not small beside the error bar."""
        return abs(offset) > max(self._n_errors * error, _SMALL_BIAS * self.result.mean_error)

    @property
    def _offset_of_peak(self) -> float:
        """From the truth, without the known pull."""
        result = self.result
        return (result.bias if result.peak is None else result.peak - result.truth) - self._pull

    @property
    def _pull(self) -> float:
        return float(np.mean(self.constraints.pulls))

    @property
    def _n_errors(self) -> float:
        """So many standard errors are too many to be chance."""
        return float(stats.t.isf(self.chance / 2, self.n_independent - 1))
