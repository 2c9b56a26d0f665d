"""Find the modes of the mean, once the covariance has given it its units and its noise.

``variances`` is the variance of one whitened mock in each bin, of shape (n_points, n_data).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from covlike_cobaya.emulator.covariance import CovarianceModel
from covlike_cobaya.emulator.design import MIN_POINTS
from covlike_cobaya.emulator.seeds import unshared_excess
from covlike_cobaya.emulator.training.basis import Basis, find_basis
from covlike_cobaya.emulator.training.estimates import (
    PartEstimate,
    estimate_mean,
    estimate_mean_from_rows,
)
from covlike_cobaya.emulator.training.options import TrainingOptions
from covlike_cobaya.emulator.training.selection import (
    Fold,
    ModeChoice,
    choose_modes,
    in_each_scaling,
    point_folds,
    seed_folds,
)
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.stats.arrays import Floats


def find_mean_basis(
    points: Floats,
    training_set: TrainingSet,
    model: CovarianceModel,
    variances: Floats,
    options: TrainingOptions,
) -> tuple[Basis, str]:
    """The basis of the whitened mean, and the scaling in which its modes were found."""
    estimate = estimate_mean(points, training_set, model, variances)
    n_modes = options.n_modes["mean"]
    if options.scaling is None or n_modes is None:
        folds = _folds(estimate, training_set, model, variances)
        choice = choose_modes(folds, "mean", model, n_modes)
    else:
        choice = ModeChoice(options.scaling, n_modes)
    scaled = in_each_scaling("mean", model, estimate)[choice.scaling]
    basis = find_basis(estimate, choice.n_modes, scaled)
    if training_set.has_all_simulations and choice.n_modes > 0:
        basis = _add_unshared_noise(basis, training_set, model, variances)
    return basis, choice.scaling


def _folds(
    estimate: PartEstimate, training_set: TrainingSet, model: CovarianceModel, variances: Floats
) -> Sequence[Fold]:
    """Folds of seeds if at least half the points have one to spare, and otherwise of points."""

    def estimator(simulations: Sequence[Floats], pairing: Floats) -> dict[str, PartEstimate]:
        mean = estimate_mean_from_rows(estimate.points, simulations, pairing, model, variances)
        return {"mean": mean}

    n_needed = max(MIN_POINTS, training_set.n_points / 2)
    if training_set.has_all_simulations and training_set.n_points_with_several_mocks >= n_needed:
        folds = seed_folds(estimator, training_set.simulations, training_set.pairing, min_rows=2)
        if folds:
            return folds["mean"]
    return point_folds(estimate)


def _add_unshared_noise(
    basis: Basis, training_set: TrainingSet, model: CovarianceModel, variances: Floats
) -> Basis:
    """Raise the weights' noise where the mocks share less of it along a mode than elsewhere."""
    contrasts_along_modes = [model.whiten(rows) @ basis.modes.T for rows in training_set.contrasts]
    variances_along_modes = variances @ basis.modes.T**2
    excess = unshared_excess(contrasts_along_modes, variances_along_modes, training_set.pairing)
    noise = basis.noise + excess.T / training_set.n_sims
    # The excess is independent between points, so it dilutes their correlation. An emulator stores
    # one correlation for all modes, and we take that of the first, which is the strongest.
    dilution = np.sqrt(basis.noise[0] / noise[0])
    correlation = basis.noise_correlation * np.outer(dilution, dilution) + np.diag(1 - dilution**2)
    return replace(basis, noise=noise, noise_correlation=correlation)
