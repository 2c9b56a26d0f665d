"""`validate`: run both tests of an emulator, and say whether its error bars can be trusted."""

import numpy as np
from tqdm import tqdm

from covlike_cobaya.emulator.covariance import CovarianceModel, CovarianceParts
from covlike_cobaya.emulator.emulator import Emulator
from covlike_cobaya.emulator.surface import covariance_parts_at
from covlike_cobaya.emulator.training.estimates import (
    PartEstimate,
    estimate_covariance,
    estimate_mean,
)
from covlike_cobaya.emulator.training.options import uses_full_method
from covlike_cobaya.emulator.training.selection import in_each_scaling
from covlike_cobaya.emulator.validation.held_out import HeldOut, score_held_out
from covlike_cobaya.emulator.validation.leave_one_out import (
    HONEST_UP_TO,
    LeftOutPoint,
    PartValidation,
    leave_out,
    summarize_part,
)
from covlike_cobaya.errors import listing
from covlike_cobaya.stats.arrays import Floats


class Validation(dict[str, PartValidation]):
    """A `PartValidation` for ``mean``, ``variance`` and ``correlation``, as far as emulated.

    Attributes
    ----------
    held_out
        The whole predictive density on unseen mocks; None if the emulator keeps none.
    doubts
        Every reason to distrust the error bars, the warnings of training aside.
    honest
        Whether there is no doubt, and no warning.
    simulated, predicted
        (n_points, n_data): each point's own mean, and its prediction from the other points.
    sigma
        (n_points, n_data): the standard deviation of one mock.
    expected
        (n_points, n_data): that of ``simulated − predicted``, from noise and stated error.
    """

    held_out: HeldOut | None
    doubts: list[str]
    honest: bool
    simulated: Floats
    predicted: Floats
    sigma: Floats
    expected: Floats


def validate(emulator: Emulator, progress: bool = False) -> Validation:
    """Test an emulator on design points and seeds that are left out of its fit.

    Parameters
    ----------
    emulator
        As `train` or `Emulator.load` gave it.
    progress
        Whether to show progress bars.

    Returns
    -------
    Validation
        The results by part, the score on held-out mocks, and the verdict.
    """
    points = emulator.box.to_unit(emulator.design)
    covariance_parts = covariance_parts_at(emulator.surfaces, points)
    white_variances = emulator.model.white_variances(covariance_parts)

    results = Validation()
    for part, estimate in _estimate_parts(emulator, points, covariance_parts).items():
        if estimate.values.size == 0:
            continue
        left_out = _leave_out_each_point(emulator, part, estimate, progress)
        if part == "mean":
            results[part] = summarize_part(estimate, left_out, white_variances)
            _add_mean_vectors(results, emulator.model, covariance_parts, estimate, left_out)
        else:
            results[part] = summarize_part(estimate, left_out, np.ones_like(estimate.values))

    results.held_out = score_held_out(emulator, progress)
    results.doubts = _find_doubts(results)
    results.honest = not results.doubts and not emulator.warnings
    return results


def _has_only_moments(emulator: Emulator) -> bool:
    """Whether the noise of an emulator with a covariance must be worked out without its mocks."""
    return not emulator.runs.has_all_simulations and not emulator.mean_only


def _estimate_parts(
    emulator: Emulator, points: Floats, covariance_parts: CovarianceParts
) -> dict[str, PartEstimate]:
    """Each emulated part at the design points, as the simulations themselves give it."""
    training_set, model, method = emulator.runs, emulator.model, emulator.record["method"]
    if _has_only_moments(emulator) and method == "simplified":
        variances = model.white_sample_variances(training_set)
    else:
        variances = model.white_variances(covariance_parts)
    estimates = {"mean": estimate_mean(points, training_set, model, variances)}
    if not emulator.mean_only:
        expand_about = covariance_parts if uses_full_method(method, training_set) else None
        estimates |= estimate_covariance(points, training_set, model, expand_about)
    return estimates


def _leave_out_each_point(
    emulator: Emulator, part: str, estimate: PartEstimate, progress: bool
) -> list[LeftOutPoint]:
    scaling = emulator.record["scaling"] if part == "mean" else "whitened"
    scaled = in_each_scaling(part, emulator.model, estimate)[scaling]
    surface = emulator.surfaces[part]
    use_stored_noise = not _has_only_moments(emulator)
    indices = tqdm(range(len(estimate.points)), f"leaving out, {part}", disable=not progress)
    return [leave_out(i, estimate, scaled, surface, use_stored_noise) for i in indices]


def _add_mean_vectors(
    results: Validation,
    model: CovarianceModel,
    covariance_parts: CovarianceParts,
    estimate: PartEstimate,
    left_out: list[LeftOutPoint],
) -> None:
    """Set the four attributes that show the mean bin by bin, in the data's units."""
    results.simulated = model.color(estimate.values)
    results.predicted = model.color(np.array([point.predicted for point in left_out]))
    variances = model.matrices(covariance_parts).diagonal(axis1=1, axis2=2)
    results.sigma = np.sqrt(variances)
    # A mean's noise is the same fraction of one mock's variance, whitened or not.
    noise = variances * (estimate.noise / model.white_variances(covariance_parts))
    white_stated = np.array([point.stated_variance for point in left_out])
    stated = white_stated @ model.color(np.eye(variances.shape[1])) ** 2
    results.expected = np.sqrt(noise + stated)


def _find_doubts(results: Validation) -> list[str]:
    doubts = [] if results.held_out is None else results.held_out.doubts()
    overconfident = [part for part, result in results.items() if not result.honest]
    if overconfident:
        doubts.append(
            f"The stated error is TOO SMALL for the {listing(overconfident)}: z exceeds "
            f"{HONEST_UP_TO}. That matters unless the error itself is negligible (below about "
            "0.02). Add design points or modes, or narrow the ranges."
        )
    return doubts
