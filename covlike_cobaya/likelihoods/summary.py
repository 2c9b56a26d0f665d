"""Lines for the log at start-up that more than one class needs."""

import math

from covlike_cobaya.core import CalibratedCovariance, Dataset
from covlike_cobaya.likelihoods.kept_calibration import KeptCalibration
from covlike_cobaya.stats.groups import count_groups


def describe_calibration(
    calibration: CalibratedCovariance, dataset: Dataset, kept: KeptCalibration
) -> list[str]:
    """What a calibrated covariance is, where it is kept, and how well its error bars are known."""
    origin = _how_it_was_made(calibration)
    if kept.source:
        origin += f" It was read from {kept.source}."
    elif kept.target:
        origin += f" It is kept with the chain, in {kept.target}."
    if dataset.groups is None:
        count = len(calibration.result.held_out_chi2)
        counted = f"{count} simulations"
    else:
        count = count_groups(dataset.groups)
        counted = f"{count} groups of simulations"
    # A standard deviation from n independent draws has the relative error 1/√(2n).
    uncertainty = 1 / math.sqrt(2 * count)
    return [origin, f"From {counted}, an error bar is itself uncertain by about {uncertainty:.0%}."]


def _how_it_was_made(calibration: CalibratedCovariance) -> str:
    result = calibration.result
    if result.fell_back:
        return "Nothing beat the sample covariance, so it is used, widened to allow for its noise."
    if calibration.for_any_model:
        return (
            f"The covariance suits any smooth model. It was smoothed ({result.choice}), then "
            "corrected by how left-out simulations scatter."
        )
    return (
        f"The covariance was smoothed ({result.choice}). Left-out simulations gave the error bars "
        f"of {calibration.jacobian.shape[1]} combinations of parameters and templates."
    )


def describe_flat_templates(n_flat: int) -> str:
    """Why n_params is larger than the user gave it."""
    return f"Templates with flat priors, which are integrated out and added to n_params: {n_flat}."
