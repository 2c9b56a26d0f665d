"""One run's evidence, with what a reader must know before quoting it."""

from dataclasses import dataclass

from covlike_cobaya.core.covariances.calibrated import ONE_FIT_ONLY
from covlike_cobaya.diagnostics.evidence.constants import Constants
from covlike_cobaya.diagnostics.evidence.sampling import Evidence
from covlike_cobaya.errors import listing


@dataclass(frozen=True)
class EvidenceSummary:
    """What `covlike evidence` reports of one run. The fields are keys of its JSON.

    Attributes
    ----------
    log_z, log_z_error, log_prior_volume, n_calls
        As in `Evidence`.
    normalized : bool
        Whether every likelihood is known to include its normalising constant.
    live_points : int
        The sampler's live points.
    notes : list of str
        What ln Z includes or leaves out.
    """

    log_z: float
    log_z_error: float
    normalized: bool
    log_prior_volume: float
    n_calls: int
    live_points: int
    notes: list[str]


def summarize_evidence(evidence: Evidence, constants: Constants) -> EvidenceSummary:
    """Join a run's evidence with the constants of the same run."""
    return EvidenceSummary(
        log_z=evidence.log_z,
        log_z_error=evidence.log_z_error,
        normalized=not constants.unnormalized and not constants.foreign,
        log_prior_volume=evidence.log_prior_volume,
        n_calls=evidence.n_calls,
        live_points=evidence.n_live,
        notes=_likelihood_notes(constants) + _prior_notes(evidence, constants),
    )


def _likelihood_notes(constants: Constants) -> list[str]:
    notes = []
    if constants.unnormalized:
        notes.append(
            f"ln Z leaves out the normalising constant of {listing(constants.unnormalized)}. Set "
            "normalized: true to include it."
        )
    for name, like in constants.calibrated.items():
        calibration = like.covariance.calibration
        if calibration is not None and calibration.one_fit_only:
            notes.append(f"for {name}, {ONE_FIT_ONLY} Remove the option calibration.")
    if constants.foreign:
        notes.append(
            f"ln Z includes whatever constant {listing(constants.foreign)} adds to its logp, "
            "which this package cannot see."
        )
    return notes


def _prior_notes(evidence: Evidence, constants: Constants) -> list[str]:
    notes = []
    if constants.has_external_priors:
        notes.append(
            "the external priors (the prior block) were normalised: they were divided by "
            f"exp({evidence.log_prior_volume:.3f}), their average over the parameters' own priors."
        )
    if evidence.rejected:
        notes.append(
            f"about {100 * evidence.rejected:.3g}% of the parameters' own priors is rejected. "
            "Points that a likelihood rejects still count as part of the prior, so they lower Z. "
            "Points that an external prior rejects do not."
        )
    return notes
