"""What to do next about each way in which a run can fail on its mocks."""

from collections.abc import Iterable

from covlike_cobaya.diagnostics.mocks import fits
from covlike_cobaya.diagnostics.mocks.bank import BANK_DIMENSIONS
from covlike_cobaya.diagnostics.mocks.judging import Findings
from covlike_cobaya.diagnostics.mocks.results import MockFits
from covlike_cobaya.errors import listing

_BANK = (
    f"--method bank uses real calls alone, and suits up to {BANK_DIMENSIONS} sampled parameters."
)
_ON_FLAGS = {
    fits.MISSES: (
        "It seems that no polynomial follows this model well enough. If it is noisy, raise the "
        "theory code's accuracy. If it jumps or oscillates, narrow the priors to one smooth part. "
        f"{_BANK}"
    ),
    fits.REJECTS: (
        "The model rejects points near the best fit, and no polynomial follows that. Move its "
        f"hard cuts into the run's prior block. {_BANK}"
    ),
    fits.NOT_CONVERGED: (
        "Some posteriors are too tangled to sample, or lie far from the others. Marginalise linear "
        "parameters as templates. Fix those that the data hardly measure, or narrow their priors."
    ),
    fits.NOT_FOUND: "Some posteriors are zero nearly everywhere. Check the cuts under prior.",
}


def on_flags(flags: Iterable[str]) -> list[str]:
    """For fits that cannot be trusted: one statement for each of their reasons."""
    return [_ON_FLAGS[flag] for flag in dict.fromkeys(flags) if flag in _ON_FLAGS]


def on_parameters(findings: Findings, found: MockFits) -> list[str]:
    """For the parameters that fail: one statement for each cause."""
    advice = []
    if findings.shifted:
        advice.append(
            f"The peak of {listing(findings.shifted, 20)} misses the truth. Check the values given "
            "with --truth. If they are right, the model does not describe the mocks: cut the bins "
            "that it describes worst (select), or add the terms that it lacks."
        )
    if findings.projected:
        advice.append(
            f"In a projection effect the peak is right but the mean is not, because the posterior "
            f"has more room on one side. That moves {listing(findings.projected, 20)}, and is no "
            "fault of the covariance. Quote the best fit beside the mean, give the nuisance "
            "parameters narrower priors, or add data that measure them."
        )
    if findings.too_narrow:
        advice.append(
            f"The error bars of {listing(findings.too_narrow, 20)} are too small. With few "
            "simulations, use the class Calibrated or MatchingPrior. If you do already, run "
            "`covlike calibrate` or `covlike check`, or use more simulations or fewer bins."
        )
    failing = {*findings.shifted, *findings.projected, *findings.too_narrow}
    if failing and found.judged is None and len(failing) < len(found.names):
        advice.append(
            "If some of these are nuisance parameters that you will not publish, name the others "
            "with --judge."
        )
    return advice
