"""Choose the number of modes, and the scaling they are found in, by cross-validation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from covlike_cobaya.emulator.basis import NO_LEFTOVER, find_basis
from covlike_cobaya.emulator.calibration import ModePosterior, collect
from covlike_cobaya.emulator.process import Processes
from covlike_cobaya.emulator.targets import Target
from covlike_cobaya.stats.arrays import Floats, Indices

_FOLDS = 8
#: The search ends after so many modes in a row that gain nothing.
_PATIENCE = 2
#: A gain in the squared error, summed over the entries, that no posterior would feel.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Choice:
    scaling: str
    n_modes: int


def choose(target: Target, scalings: Mapping[str, Floats], n_modes: int | None) -> Choice:
    """The choice with the least error on held-out points; ``n_modes`` fixes that number.

    ``scalings`` holds the values in each candidate's units. The first wins a tie.
    """
    first = next(iter(scalings))
    if not target.values.size or n_modes == 0 or (n_modes and len(scalings) == 1):
        return Choice(first, n_modes or 0)
    n_points, size = target.values.shape
    folds = [np.arange(i, n_points, _FOLDS) for i in range(min(_FOLDS, n_points))]
    most = min(size, n_points - len(folds[0]) - 1, n_modes or size)
    best, best_error = Choice(first, n_modes or 0), np.inf
    for name, scaled in scalings.items():
        curves = [_held_out_errors(target, scaled, fold, most) for fold in folds]
        errors = (sum(parts) / n_points for parts in zip(*curves, strict=True))
        count, error = (n_modes, list(errors)[-1]) if n_modes else _lowest(errors)
        if error < best_error - _NEGLIGIBLE:
            best, best_error = Choice(name, count), error
    return best


def _lowest(errors: Iterator[float]) -> tuple[int, float]:
    best, lowest = 0, np.inf
    for count, error in enumerate(errors):
        if error < lowest - _NEGLIGIBLE:
            best, lowest = count, error
        elif count >= best + _PATIENCE:
            break
    return best, lowest


def _held_out_errors(target: Target, scaled: Floats, held: Indices, most: int) -> Iterator[float]:
    """The squared error at the held-out points with 0, 1, ... modes, all refitted without them.

    Where the points share noise, a plain error would reward fitting that noise. So the part of a
    held-out residual that the other points' residuals predict is taken out first.
    """
    kept = np.setdiff1d(np.arange(len(target.points)), held)
    training = target.rows(kept)
    basis = find_basis(training, most, scaled[kept])
    # A variance from few realisations can be tiny by chance, and would decide the score alone.
    noise = np.maximum(target.noise, 0.2 * target.noise.mean(axis=1, keepdims=True))
    sigma = np.sqrt(noise / np.median(noise)) if noise.any() else 1.0
    shared = np.linalg.solve(training.correlation, target.correlation[np.ix_(kept, held)])
    residuals = target.values - basis.center
    for mode in range(most + 1):
        scores = residuals / sigma
        yield float(((scores[held] - shared.T @ scores[kept]) ** 2).sum())
        if mode < most:
            # λ_ε is left free, so that a mode's fit holds whichever modes come after it.
            posterior = ModePosterior(basis, mode, NO_LEFTOVER)
            hyper = collect([posterior], [posterior.best_fit()[None]], 1, target.points.shape[1])
            weights, noise = basis.weights[[mode]], basis.noise[[mode]]
            process = Processes(training.points, weights, noise, training.correlation, hyper)
            fitted = [process.predict(point)[0].item() for point in target.points]
            residuals = residuals - np.outer(fitted, basis.modes[mode])
