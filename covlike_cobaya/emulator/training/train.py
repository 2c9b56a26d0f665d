"""`train`: from a design and its simulations to an `Emulator`."""

import warnings
from collections.abc import Mapping
from typing import Any

from covlike_cobaya import __version__
from covlike_cobaya.emulator.covariance import COVARIANCE_MODELS
from covlike_cobaya.emulator.design import Box
from covlike_cobaya.emulator.emulator import Emulator
from covlike_cobaya.emulator.training.checks import check_training_set
from covlike_cobaya.emulator.training.doubts import find_doubts
from covlike_cobaya.emulator.training.fitting import fit_parts
from covlike_cobaya.emulator.training.options import METHODS, TrainingOptions
from covlike_cobaya.emulator.training.reading import TrainingFiles, read_design, read_training_set
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.options import as_choice, as_count, as_count_or_auto

#: The default numbers of draws. A likelihood that averages over them needs more than a mean does.
_DRAWS = 32
_DRAWS_FOR_MEAN_ONLY = 8


class TrainingWarning(UserWarning):
    """The emulator was trained, but its error bars are in doubt. See `Emulator.warnings`."""


def train(
    parameters: Mapping[str, Any],
    design: Any,
    simulations: Any = None,
    *,
    means: Any = None,
    variances: Any = None,
    covariances: Any = None,
    n_sims: Any = None,
    fiducial: Any = None,
    select: Mapping[str, Any] | None = None,
    covariance_model: str = "diagonal",
    method: str = "simplified",
    mean_modes: int | str = "auto",
    variance_modes: int | str = "auto",
    correlation_modes: int | str = "auto",
    calibration: str = "mcmc",
    draws: int | None = None,
    max_steps: int = 20000,
    seed: int = 0,
    path: Folder = None,
    progress: bool = False,
) -> Emulator:
    """Train an emulator of the mean, and of the covariance too (Schneider et al. 2008).

    The arguments are the keys of a training file. Arrays may stand for file names.

    Parameters
    ----------
    parameters
        Each name and its range, ``{name: [low, high]}``, in the order of the design's columns.
    design
        The simulated points, of shape (n_points, n_params).
    simulations
        One array (n_points, n_sims, n_data), or one table (n_sims, n_data) a point, whose
        lengths may differ. Mocks that share a seed must have the same index.
    means, variances, covariances
        In place of ``simulations``: (n_points, n_data), with one of the other two, of shape
        (n_points, n_data) or (n_points, n_data, n_data). They are exact unless ``n_sims`` is
        given. Under ``covariance_model="none"``, means alone will do.
    n_sims
        With ``means``, the number of mocks behind them. With ``simulations``, use only the first so
        many. One number, or one for each point.
    fiducial
        Under ``covariance_model="none"``: mocks at one cosmology, (n, n_data), whose
        scatter is taken for that of a mock at any point.
    select
        The bins to train: ``indices`` and ``mask``, as in the likelihoods.
    covariance_model
        ``none`` emulates the mean alone, ``diagonal`` the variances too, and ``cholesky`` the
        whole covariance.
    method
        ``simplified`` learns from each point's own sample covariance. ``full`` pools the
        mocks over the design, and so needs far fewer. A mean alone always uses ``full``.
    mean_modes, variance_modes, correlation_modes
        ``auto``, or from 0 (a constant) to the number of points less one.
    calibration
        How the hyperparameters are found: ``mcmc``, or ``best_fit``, which is quicker but ignores
        their uncertainty.
    draws
        How many draws of the hyperparameters are kept: 32, or 8 for a mean alone. An
        evaluation's cost grows with them.
    max_steps
        Where a chain over the hyperparameters stops if it has not converged.
    seed
        The same seed and inputs give the same bytes, on the same machine and libraries.
    path
        The folder of relative file names.
    progress
        Whether to show a progress bar.

    Returns
    -------
    Emulator
        Each of its ``warnings`` is also issued as a `TrainingWarning`. Bad input raises
        `InputError`.
    """
    box = Box.from_option(parameters)
    method = as_choice(method, "method", METHODS)
    mean_only = as_choice(covariance_model, "covariance_model", COVARIANCE_MODELS) == "none"
    if draws is None:
        draws = _DRAWS_FOR_MEAN_ONLY if mean_only else _DRAWS
    options = TrainingOptions(
        covariance_model=covariance_model,
        method="full" if mean_only else method,
        n_modes={
            "mean": _as_n_modes(mean_modes, "mean_modes"),
            "variance": _as_n_modes(variance_modes, "variance_modes"),
            "correlation": _as_n_modes(correlation_modes, "correlation_modes"),
        },
        calibration=as_choice(calibration, "calibration", ("mcmc", "best_fit")),
        n_draws=as_count(draws, "draws", 2),
        max_steps=as_count(max_steps, "max_steps", 10),
        seed=as_count(seed, "seed", 0),
        progress=progress,
    )

    points = read_design(design, box, path)
    files = TrainingFiles(
        simulations, means, variances, covariances, n_sims, fiducial, select, path
    )
    training_set, notes = read_training_set(files, len(points), covariance_model)
    check_training_set(training_set, notes.bands, options)
    fitted = fit_parts(box.to_unit(points), training_set, options)

    doubts = find_doubts(fitted, notes, options)
    for doubt in doubts:
        warnings.warn(doubt, TrainingWarning, stacklevel=2)
    return Emulator(
        box=box,
        design=points,
        bands=notes.bands,
        n_uncut=notes.n_uncut,
        model=fitted.model,
        surfaces=fitted.surfaces,
        deviates=fitted.deviates,
        runs=fitted.training_set.shortened(),
        record={
            "method": options.method,
            "calibration": options.calibration,
            "seed": options.seed,
            **fitted.record,
            "version": __version__,
            "warnings": doubts,
        },
    )


def _as_n_modes(value: Any, option: str) -> int | None:
    """A number of modes, or None for ``auto``."""
    count = as_count_or_auto(value, option)
    return None if isinstance(count, str) else count
