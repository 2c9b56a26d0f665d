"""From a checked training set to a pooled covariance and the three fitted surfaces."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from covlike_cobaya.emulator.covariance import CovarianceModel
from covlike_cobaya.emulator.surface import PARTS, Surface, covariance_parts_at
from covlike_cobaya.emulator.training.covariance_fit import CovarianceFitter
from covlike_cobaya.emulator.training.hyperparameters import SurfaceFitter
from covlike_cobaya.emulator.training.mean_fit import find_mean_basis
from covlike_cobaya.emulator.training.options import TrainingOptions
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats


@dataclass(frozen=True, eq=False)
class FittedParts:
    """What fitting gives an `Emulator`, whose docstring describes these fields."""

    model: CovarianceModel
    surfaces: dict[str, Surface]
    deviates: dict[str, Floats]
    #: The one that was given, but with a guess of the pairing if that could not be measured.
    training_set: TrainingSet
    record: dict[str, Any]


def fit_parts(points: Floats, training_set: TrainingSet, options: TrainingOptions) -> FittedParts:
    """Fit the covariance and then the mean, for design ``points`` on the unit cube."""
    surface_fitter = SurfaceFitter(options)
    covariance_fitter = CovarianceFitter(points, training_set, options)
    try:
        with np.errstate(over="raise", invalid="raise"):
            covariance_surfaces = covariance_fitter.fit(surface_fitter)
            model, training_set = covariance_fitter.model, covariance_fitter.training_set
            variances = model.white_variances(covariance_parts_at(covariance_surfaces, points))
            mean_basis, scaling = find_mean_basis(points, training_set, model, variances, options)
            surfaces = {"mean": surface_fitter.fit("mean", mean_basis), **covariance_surfaces}
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise InputError(
            f"training broke down ({error}). The covariance may change too wildly over the "
            "design for so few realisations: narrow the ranges, cut bands (select), or run "
            "more."
        ) from error

    if options.covariance_model == "none":
        # An emulator of the mean alone has no further use for whole matrices.
        training_set = replace(training_set, covariances=training_set.variances)
    chains = sorted(surface_fitter.chains, key=lambda chain: PARTS.index(chain["part"]))
    record = {"chains": chains, **covariance_fitter.record, "scaling": scaling}
    return FittedParts(model, surfaces, _draw_deviates(surfaces, options), training_set, record)


def _draw_deviates(surfaces: dict[str, Surface], options: TrainingOptions) -> dict[str, Floats]:
    """Quasi-random normal deviates for the weights of ln D and φ, with one row for each draw."""
    from scipy.stats import qmc  # It is slow to import, and a likelihood never needs it.

    n_variance = surfaces["variance"].n_modes
    n_correlation = surfaces["correlation"].n_modes
    # We draw one spare dimension, since there may be no modes at all, and drop it again. Sobol
    # points come in powers of two, so we round their number up.
    sampler = qmc.Sobol(1 + n_variance + n_correlation, seed=options.seed)
    log2_n_draws = (options.n_draws - 1).bit_length()
    uniform = sampler.random_base2(log2_n_draws)[: options.n_draws, 1:]
    normal = ndtri(np.clip(uniform, 1e-6, 1 - 1e-6))
    # With so few draws a chance offset would bias the covariance, so we fix their mean and spread.
    normal = (normal - normal.mean(axis=0)) / normal.std(axis=0)
    return {"variance": normal[:, :n_variance], "correlation": normal[:, n_variance:]}
