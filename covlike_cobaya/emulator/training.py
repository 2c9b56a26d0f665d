"""`train`: from a design and its simulations to an `Emulator`."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from covlike_cobaya import __version__
from covlike_cobaya.emulator.checks import check_runs, find_warnings
from covlike_cobaya.emulator.covariance import MODELS
from covlike_cobaya.emulator.design import Box
from covlike_cobaya.emulator.fitting import Settings, fit
from covlike_cobaya.emulator.model import Emulator
from covlike_cobaya.emulator.reading import SOURCES, read_design, read_runs
from covlike_cobaya.emulator.surface import Surface
from covlike_cobaya.emulator.targets import METHODS, PARTS
from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.options import as_choice, as_count, as_count_or_auto
from covlike_cobaya.stats.arrays import Floats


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
    select: Mapping[str, Any] | None = None,
    covariance_model: str = "diagonal",
    method: str = "simplified",
    mean_modes: int | str = "auto",
    variance_modes: int | str = "auto",
    correlation_modes: int | str = "auto",
    calibration: str = "mcmc",
    draws: int = 32,
    max_steps: int = 20000,
    seed: int = 0,
    path: Folder = None,
    progress: bool = False,
) -> Emulator:
    """Train an emulator of the mean and covariance (Schneider et al. 2008).

    The arguments are the keys of a training file, described in docs/emulator.md; arrays may
    stand for file names. ``progress`` shows progress bars. Bad input raises `InputError`.
    """
    box = Box.from_option(parameters)
    model_class = MODELS[as_choice(covariance_model, "covariance_model", MODELS)]
    modes = zip(PARTS, (mean_modes, variance_modes, correlation_modes), strict=True)
    settings = Settings(
        method=as_choice(method, "method", METHODS),
        modes={part: _modes(asked, f"{part}_modes") for part, asked in modes},
        calibration=as_choice(calibration, "calibration", ("mcmc", "best_fit")),
        draws=as_count(draws, "draws", 2),
        max_steps=as_count(max_steps, "max_steps", 10),
        seed=as_count(seed, "seed", 0),
        progress=progress,
    )
    points = read_design(design, box, path)
    sources = (simulations, means, variances, covariances, n_sims, select)
    given = dict(zip(SOURCES, sources, strict=True))
    simulated = read_runs(given, len(points), covariance_model == "diagonal", path)
    check_runs(simulated, settings)
    runs = simulated.runs
    try:
        with np.errstate(over="raise", invalid="raise"):
            model = model_class.pooled(runs)
            surfaces, record = fit(box.to_unit(points), runs, model, settings)
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise InputError(
            f"training broke down ({error}). The covariance may change too wildly over the design "
            "for so few realisations: narrow the ranges, cut bands (select), or run more."
        ) from error
    record.update(method=method, calibration=calibration, seed=settings.seed, version=__version__)
    record["warnings"] = find_warnings(simulated, record)
    for warning in record["warnings"]:
        warnings.warn(warning, TrainingWarning, stacklevel=2)
    deviates = _deviates(surfaces, settings)
    bands, n_uncut = simulated.bands, simulated.n_uncut
    return Emulator(box, points, bands, n_uncut, model, surfaces, deviates, runs, record)


def _modes(asked: Any, what: str) -> int | None:
    count = as_count_or_auto(asked, what)
    return None if isinstance(count, str) else count


def _deviates(surfaces: Mapping[str, Surface], settings: Settings) -> dict[str, Floats]:
    """Fixed quasi-random normal deviates for the covariance's weights, one row a draw."""
    from scipy.stats import qmc  # slow to import, and the likelihood has no use for it

    n_variance, n_correlation = (len(surfaces[part].modes) for part in PARTS[1:])
    sampler = qmc.Sobol(n_variance + n_correlation + 1, seed=settings.seed)
    uniform = sampler.random_base2((settings.draws - 1).bit_length())[: settings.draws, 1:]
    normal = ndtri(np.clip(uniform, 1e-6, 1 - 1e-6))
    # An offset in so few draws would bias the covariance, so their first two moments are set.
    normal = (normal - normal.mean(axis=0)) / normal.std(axis=0)
    return {"variance": normal[:, :n_variance], "correlation": normal[:, n_variance:]}
