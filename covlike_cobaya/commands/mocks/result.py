"""What `covlike mocks` reports. The fields of these classes are the keys of its JSON."""

from dataclasses import dataclass
from pathlib import Path

from covlike_cobaya.diagnostics.mocks import MockFits, ParameterSummary, Summary
from covlike_cobaya.diagnostics.verdict import NotJudged
from covlike_cobaya.stats.goodness import FitQuality


@dataclass(frozen=True)
class FlaggedMock:
    """A mock, counted from 0, whose fit cannot be trusted."""

    mock: int
    reason: str


def flagged_mocks(fits: MockFits) -> list[FlaggedMock]:
    """The mocks that the summary leaves out."""
    return [FlaggedMock(index, fit.flag) for index, fit in enumerate(fits.mocks) if fit.flag]


@dataclass(frozen=True)
class MocksResult:
    """The figures of a `MockFits` and its `Summary`, and the files that were written."""

    passed: bool
    verdict: str
    problems: list[str]
    #: What to do about them.
    advice: list[str]
    #: The parameters on which the verdict was to rest.
    judged: list[str]
    not_judged: list[NotJudged]
    n_mocks: int
    n_fitted: int
    flagged: list[FlaggedMock]
    n_model_calls: int
    #: The different values of the slow parameters among those, and the further calls from --cache.
    n_slow_calls: int
    n_cached_calls: int
    #: The likelihoods whose fitted mocks also make their covariance.
    shared_mocks: list[str]
    #: How many mocks each method fitted.
    methods: dict[str, int]
    sampling_error: float
    surrogate_error: float
    truth_given: list[str]
    #: The sampled parameters, and the derived ones.
    parameters: dict[str, ParameterSummary]
    derived: dict[str, ParameterSummary]
    data_chi2: float | None
    data_chi2_p: float
    #: How well the model fits the real data, by likelihood.
    fit: dict[str, FitQuality]
    nonlinearity: float | None
    notes: list[str]
    csv: Path | None
    latex: Path | None
    plot: Path | None

    @classmethod
    def of(
        cls,
        fits: MockFits,
        summary: Summary,
        csv: Path | None,
        latex: Path | None,
        plot: Path | None,
    ) -> "MocksResult":
        sampled, derived = fits.names[: fits.n_sampled], fits.names[fits.n_sampled :]
        return cls(
            passed=summary.passed,
            verdict=summary.verdict,
            problems=summary.problems,
            advice=summary.advice,
            judged=summary.judged or fits.names,
            not_judged=summary.not_judged,
            n_mocks=len(fits.mocks),
            n_fitted=len(summary.fits),
            flagged=flagged_mocks(fits),
            n_model_calls=fits.n_model_calls,
            n_slow_calls=fits.n_slow_calls,
            n_cached_calls=fits.n_cached_calls,
            shared_mocks=fits.shared,
            methods=summary.methods,
            sampling_error=summary.sampling_error,
            surrogate_error=fits.surrogate_error,
            truth_given=fits.given,
            parameters={name: summary.parameters[name] for name in sampled},
            derived={name: summary.parameters[name] for name in derived},
            data_chi2=summary.data_chi2,
            data_chi2_p=summary.chi2_p,
            fit=fits.goodness,
            nonlinearity=fits.nonlinearity,
            notes=summary.remarks + fits.notes,
            csv=csv,
            latex=latex,
            plot=plot,
        )
