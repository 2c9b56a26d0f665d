"""The notes of `covlike check`, which say where its figures do not hold."""

from covlike_cobaya.diagnostics.check.results import FormResult
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.errors import listing
from covlike_cobaya.stats.goodness import BAD_FIT, FitQuality


def on_run(others: list[str], error: str | None) -> list[str]:
    """The notes that concern the whole run. ``others`` are other packages' likelihoods."""
    notes = []
    if others:
        notes.append(
            f"Not checked, as they come from other packages: {listing(others)}. The best fit and "
            "the error bars include them, as Gaussians about the best fit."
        )
    if error:
        notes.append(f"The search met an error that would stop a chain: {error}")
    return notes


def on_simulations(linear: LinearFit) -> list[str]:
    """How the options compression and groups bear on the figures."""
    if linear.wrapped:
        return []
    dataset, notes = linear.likelihood.dataset, []
    if dataset.n_sims and dataset.compression is not None:
        notes.append(
            "Every figure assumes that compression was built without these simulations. If it "
            "was not, the error bars are too small, and holding some out cannot show it."
        )
    if dataset.groups is not None:
        notes.append(
            "Each group of simulations was held out whole. The tests of Gaussianity and of the "
            "two halves use only the first simulation of each group."
        )
    return notes


def on_coverage(linear: LinearFit, forms: dict[str, FormResult | None]) -> list[str]:
    """What the coverage leaves out."""
    notes = []
    has_coverage = any(row and row.has_coverage for row in forms.values())
    if not linear.n_constrained:
        notes.append(
            "These data do little or nothing to measure a parameter, so coverage is not given."
        )
    elif has_coverage and linear.shares_the_fit:
        notes.append(
            "Priors or other likelihoods also constrain this fit, and the error bars include "
            "them. The coverage does not: it is that of these data alone, with flat priors on "
            f"the combinations of parameters that they measure best ({linear.n_constrained} of them)."
        )
    if not linear.has_formulas and not linear.covariance.calibration:
        notes.append(
            "With a known_covariance or an emulator's error, neither the coverage from theory "
            "nor the F test applies. To measure coverage, random noise with that covariance "
            "was added to each simulation that served as data. chi2 uses the sum of both "
            "covariances. If the known part is large, the error bars of MatchingPrior and "
            "ExactCoverage are too wide."
        )
    return notes


def on_fit(quality: FitQuality) -> list[str]:
    """Why a fit is not tested, or is not rejected though its p-value is small."""
    if not quality.can_be_tested:
        return ["The fit has no degree of freedom left, so it cannot be tested."]
    if quality.p_value is not None and quality.p_value < BAD_FIT and not quality.rejected:
        return [
            "The F test's p is small, but the simulations themselves often have such a "
            "large chi2, so the fit is not rejected."
        ]
    return []
