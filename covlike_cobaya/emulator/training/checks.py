"""Refuse a training set that cannot support the emulator that was asked for.

``bands`` gives each trained bin's index in the uncut simulations, which is how messages name it.
"""

import numpy as np

from covlike_cobaya.emulator.covariance import average_covariance
from covlike_cobaya.emulator.design import MIN_POINTS
from covlike_cobaya.emulator.training.options import (
    TrainingOptions,
    fewest_for_cholesky,
    fewest_for_simplified,
    uses_full_method,
)
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats import factorize
from covlike_cobaya.stats.arrays import Indices

#: With fewer mocks than this, a bin of counts can be the same in all of them by chance.
_FEW_MOCKS = 10


def check_training_set(training_set: TrainingSet, bands: Indices, options: TrainingOptions) -> None:
    """Refuse too few mocks, a zero variance, a singular covariance, or too many modes."""
    only_exact_means = (
        options.covariance_model == "none"
        and training_set.exact
        and not training_set.covariances.any()
    )
    if training_set.has_fiducial:
        _check_fiducial(training_set, bands)
    elif not only_exact_means:
        _check_n_sims(training_set, options)
        _check_variances(training_set, bands, options.method)
    _check_not_singular(training_set, bands, options)
    _check_n_modes(training_set, options)


def _check_fiducial(training_set: TrainingSet, bands: Indices) -> None:
    fiducial = training_set.fiducial
    if len(fiducial) < _FEW_MOCKS:
        raise InputError(
            f"fiducial has {len(fiducial)} realisations, too few to measure the noise by. It needs "
            f"at least {_FEW_MOCKS}."
        )
    is_constant = np.ptp(fiducial, axis=0) == 0
    if is_constant.any():
        raise InputError(
            f"band {listing(bands[is_constant], 20)} (from 0) has zero variance in fiducial. "
            "Cut such bands (select)."
        )


def _check_n_sims(training_set: TrainingSet, options: TrainingOptions) -> None:
    n_sims, n_data = training_set.n_sims, training_set.n_data
    n_useful_points = training_set.n_points_with_several_mocks
    if n_useful_points < MIN_POINTS:
        raise InputError(
            f"only {n_useful_points} design points have more than one realisation, and no "
            f"method can learn a covariance from fewer than {MIN_POINTS}. Run more at each point, "
            "or emulate the mean alone with covariance_model: none."
        )
    needed_at_each_point = fewest_for_simplified(options.covariance_model, n_data)
    if options.method == "simplified" and n_sims.min() < needed_at_each_point:
        raise InputError(
            f"too few realisations for method: simplified. Design point {n_sims.argmin()} has "
            f"{n_sims.min():.0f}, and {n_data} bands need at least {needed_at_each_point} at every "
            "point. Use method: full, which pools them over the design."
        )
    total = (n_sims - 1).sum()
    if options.covariance_model == "cholesky" and total < fewest_for_cholesky(n_data):
        raise InputError(
            f"too few realisations for covariance_model: cholesky. The design has {total:.0f}, not "
            f"counting one at each point for its mean, and {n_data} bands need at least "
            f"{fewest_for_cholesky(n_data)}. Run more, cut bands (select), or use "
            "covariance_model: diagonal if they are uncorrelated."
        )


def _check_variances(training_set: TrainingSet, bands: Indices, method: str) -> None:
    is_negative = training_set.variances < 0
    is_zero = training_set.variances == 0
    if method == "full":
        # This method copes with a chance zero among a few mocks, if the bin varies elsewhere.
        has_few_mocks = training_set.n_sims[:, None] < _FEW_MOCKS
        varies_somewhere = ~is_zero.all(axis=0)
        is_zero &= ~(has_few_mocks & varies_somewhere)
    for is_bad, fault in [(is_negative, "a negative"), (is_zero, "zero")]:
        if is_bad.any():
            bad_bands = bands[is_bad.any(axis=0)]
            bad_points = np.flatnonzero(is_bad.any(axis=1))
            raise InputError(
                f"band {listing(bad_bands, 20)} (from 0) has {fault} variance, at design point "
                f"{listing(bad_points, 4)}. Cut such bands (select)."
            )


def _check_not_singular(
    training_set: TrainingSet, bands: Indices, options: TrainingOptions
) -> None:
    """Factorise the matrices that training will, since `factorize` names the bins at fault."""
    if not training_set.has_matrices:
        return
    if options.covariance_model == "cholesky" and not uses_full_method(
        options.method, training_set
    ):
        for i, covariance in enumerate(training_set.covariances):
            factorize(covariance, f"the covariance at design point {i}", bands)
        return
    if training_set.simulations and training_set.effective_n_sims() <= training_set.n_data + 2:
        return  # So few seeds make the plain average singular anyway, and `pooling` mends that.
    factorize(average_covariance(training_set), "the covariance pooled over the design", bands)


def _check_n_modes(training_set: TrainingSet, options: TrainingOptions) -> None:
    n_points, n_data = training_set.n_points, training_set.n_data
    model = options.covariance_model
    sizes = {
        "mean": n_data,
        "variance": 0 if model == "none" else n_data,
        "correlation": n_data * (n_data - 1) // 2 if model == "cholesky" else 0,
    }
    for part, n_modes in options.n_modes.items():
        if n_modes is None or n_modes == 0:
            continue
        if sizes[part] == 0:
            needs = (
                "diagonal or cholesky" if part == "variance" else "cholesky and two or more bands"
            )
            raise InputError(
                f"{part}_modes needs covariance_model: {needs}. Remove it, or change the model."
            )
        max_modes = min(sizes[part], n_points - 1)
        if n_modes > max_modes:
            raise InputError(
                f"{part}_modes is {n_modes}, but {n_points} design points and {n_data} bands "
                f"support at most {max_modes}. Lower it, or use auto."
            )
