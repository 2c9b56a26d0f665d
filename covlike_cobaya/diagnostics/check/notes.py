"""The notes of `covlike check` that say how a kind of covariance was tested."""

from covlike_cobaya.core import Likelihood
from covlike_cobaya.diagnostics.check.results import CALIBRATED, EMULATED, WEIGHTED
from covlike_cobaya.stats.held_out import WITH_PRIOR

ON_CALIBRATED = (
    "To measure the coverage of a calibrated covariance, each tenth of the simulations in turn was "
    "fitted as data, with a new calibration made from the rest."
)
_BY_KIND = {
    CALIBRATED: f"{ON_CALIBRATED} The other forms use the plain sample covariance.",
    WITH_PRIOR: "With a covariance_prior, neither the coverage from theory nor the F test applies. "
    "Its held-out coverage is fair only if the prior was made without these simulations.",
    WEIGHTED: "chi2 is computed with the weights at their best fit. They absorb a poor fit, so "
    "look at them instead: a weight far from 1 marks a set whose errors or model are off. The "
    "error bars keep the weights fixed too; a chain's are wider, by up to 25% for sets of a dozen "
    "points.",
    EMULATED: "chi2 is against the emulated covariance at the best fit, with the emulator's own "
    "error. Error bars are approximate. `covlike validate` tests the emulator.",
}


def notes_on_covariance(like: Likelihood, kind: str) -> list[str]:
    """What the figures mean for this likelihood, whose entry in ``forms`` is ``kind``."""
    notes, calibration = [_BY_KIND[kind]] if kind in _BY_KIND else [], like.covariance.calibration
    if kind == WEIGHTED and calibration:
        notes.append(f"{ON_CALIBRATED} Free weights were given their mean over the simulations.")
    elif kind == WEIGHTED:
        notes.append(
            "Coverage is from theory, in which free weights widen the error bars about as much as "
            "Hartlap's factor does."
        )
    if calibration and calibration.one_fit_only:
        notes.append(
            "The calibration file is from release 0.2. Its method is gone, so the coverage is "
            "that of the same fit calibrated by today's."
        )
    if like.dataset.n_sims and like.dataset.compression is not None:
        notes.append(
            "Every figure assumes that compression was built without these simulations. If it "
            "was not, the error bars are too small, and holding some out cannot show it."
        )
    if like.dataset.groups is not None:
        notes.append(
            "Each group of simulations was held out whole. The tests of Gaussianity and of the "
            "two halves use only the first simulation of each group."
        )
    return notes
