"""Choose the number of modes, and the units in which they are sought, by cross-validation.

If we have the mocks, a fold holds some seeds out at all points at once. Noise that the points share
then counts against a mode that follows it. If we have only moments, a fold holds out design points.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from covlike_cobaya.emulator.covariance import CovarianceModel
from covlike_cobaya.emulator.gaussian_process import Processes
from covlike_cobaya.emulator.seeds import label_folds
from covlike_cobaya.emulator.training.basis import NO_LEFTOVER, Basis, find_basis
from covlike_cobaya.emulator.training.estimates import PartEstimate
from covlike_cobaya.emulator.training.hyperparameters import best_fit_surface
from covlike_cobaya.stats.arrays import Floats, Indices

_N_FOLDS = 8
#: The search ends after this many modes in a row have gained nothing.
_PATIENCE = 2
#: No posterior would feel so small a gain in the squared error, summed over the entries.
_NEGLIGIBLE_GAIN = 1e-4


@dataclass(frozen=True)
class ModeChoice:
    scaling: str
    n_modes: int


def in_each_scaling(part: str, model: CovarianceModel, estimate: PartEstimate) -> dict[str, Floats]:
    """A part's values in each of the units in which its modes may be sought.

    The mean may be ``whitened``, divided ``by_band`` by its spread over the design, or left in the
    data's units. The last is the paper's choice, of a ``single`` scale for all bins.
    """
    if part != "mean":  # ln D and φ have no units.
        return {"whitened": estimate.values}
    means = model.color(estimate.values)
    spread = means.std(axis=0)
    # A bin that varies only by rounding must not be blown up, so it becomes zero.
    varies = spread > 1e-12 * np.abs(means).max(axis=0)
    by_band = means / np.where(varies, spread, np.inf)
    return {"whitened": estimate.values, "by_band": by_band, "single": means}


@dataclass(frozen=True, eq=False)
class SeedFold:
    """A part estimated without some seeds, and the same from those seeds alone."""

    kept: PartEstimate
    held: PartEstimate
    #: (n_points,): how many rows are held out at each point.
    n_held: Floats

    def errors(self, scaled: Floats, max_modes: int) -> Iterator[float]:
        """The held-out χ² for each point, with 0, 1, ... modes. Each is computed only if asked for.

        Each point's weights are predicted from the other points, so a mode must also interpolate.
        """
        basis = find_basis(self.kept, max_modes, scaled)
        residuals = self.held.values
        yield self._error(residuals)
        for mode in range(max_modes):
            weights = _fit_one_mode(basis, mode).predict_left_out()[0, 0]
            residuals = residuals - np.outer(weights, basis.modes[mode])
            yield self._error(residuals)

    def _error(self, residuals: Floats) -> float:
        # We use the variance of a single row, so that every point with held-out rows counts alike.
        n_held = self.n_held[:, None]
        variance_of_one_row = self.held.noise * np.maximum(n_held, 1)
        precision = np.where(n_held > 0, 1 / variance_of_one_row, 0.0)
        # The centre is the same for any number of modes. Fitting it anew keeps its noise out.
        center = (precision * residuals).sum(axis=0) / precision.sum(axis=0)
        return float((precision * (residuals - center) ** 2).sum() / np.count_nonzero(n_held))


@dataclass(frozen=True, eq=False)
class PointFold:
    """A part's estimate, and the design points to hold out of it."""

    whole: PartEstimate
    held_points: Indices

    @property
    def kept_points(self) -> Indices:
        return np.delete(np.arange(len(self.whole.points)), self.held_points)

    @property
    def kept(self) -> PartEstimate:
        return self.whole.at_points(self.kept_points)

    def errors(self, scaled: Floats, max_modes: int) -> Iterator[float]:
        """The squared error for each held-out point, with 0, 1, ... modes fitted to the others.

        If the points share noise, a plain error would reward fitting that noise. So we first take
        out the part of a held-out residual that the other points' residuals predict.
        """
        whole, held, kept = self.whole, self.held_points, self.kept_points
        basis = find_basis(self.kept, max_modes, scaled)
        sigma = np.sqrt(whole.noise / np.median(whole.noise)) if whole.noise.any() else 1.0
        correlation = whole.noise_correlation
        slopes = np.linalg.solve(correlation[np.ix_(kept, kept)], correlation[np.ix_(kept, held)])

        def error(residuals: Floats) -> float:
            standardized = residuals / sigma
            unshared = standardized[held] - slopes.T @ standardized[kept]
            return float((unshared**2).sum() / len(held))

        residuals = whole.values - basis.center
        yield error(residuals)
        for mode in range(max_modes):
            process = _fit_one_mode(basis, mode)
            weights = [process.predict(point)[0].item() for point in whole.points]
            residuals = residuals - np.outer(weights, basis.modes[mode])
            yield error(residuals)


Fold = SeedFold | PointFold


def _fit_one_mode(basis: Basis, mode: int) -> Processes:
    """The best-fitting process for one mode's weights.

    We leave λ_ε free, so that the fit does not depend on how many modes come after this one.
    """
    alone = replace(
        basis,
        modes=basis.modes[[mode]],
        weights=basis.weights[[mode]],
        noise=basis.noise[[mode]],
        leftover=NO_LEFTOVER,
    )
    return best_fit_surface(alone).processes


def point_folds(estimate: PartEstimate) -> list[PointFold]:
    """Folds that each hold out every eighth design point."""
    n_points = len(estimate.points)
    return [
        PointFold(estimate, np.arange(first, n_points, _N_FOLDS))
        for first in range(min(_N_FOLDS, n_points))
    ]


def seed_folds(
    estimator: Callable[[Sequence[Floats], Floats], Mapping[str, PartEstimate]],
    tables: Sequence[Floats],
    pairing: Floats,
    min_rows: int,
) -> dict[str, list[SeedFold]]:
    """Folds that each hold out some rows of every point's table, by part.

    ``estimator`` makes the parts' estimates from such tables and their pairing. A point with fewer
    than ``min_rows`` rows keeps them all. The result is empty if no fold can be made.
    """
    labels = label_folds([len(table) for table in tables], pairing, _N_FOLDS)
    unpaired = np.eye(len(tables))
    folds: dict[str, list[SeedFold]] = {}
    for fold in range(_N_FOLDS):
        kept_rows, held_rows = [], []
        for table, row_labels in zip(tables, labels.by_point, strict=True):
            is_held = (row_labels == fold) & (len(table) >= min_rows)
            kept_rows.append(table[~is_held])
            held_rows.append(table[is_held])
        n_held = np.array([len(rows) for rows in held_rows], dtype=float)
        if np.count_nonzero(n_held) < 2:
            continue
        # Unless the folds are aligned, the same row number no longer means the same seed.
        kept = estimator(kept_rows, pairing if labels.aligned else unpaired)
        held = estimator(held_rows, unpaired)
        for part in kept:
            folds.setdefault(part, []).append(SeedFold(kept[part], held[part], n_held))
    return folds


def choose_modes(
    folds: Sequence[Fold], part: str, model: CovarianceModel, n_modes: int | None = None
) -> ModeChoice:
    """The scaling and number of modes with the least held-out error. The first scaling wins a tie.

    If ``n_modes`` is given, only the scaling is chosen.
    """
    scaled_by_fold = [in_each_scaling(part, model, fold.kept) for fold in folds]
    scalings = list(scaled_by_fold[0])
    n_points, size = folds[0].kept.values.shape
    if size == 0 or n_modes == 0:
        return ModeChoice(scalings[0], 0)
    max_modes = min(size, n_points - 1)
    if n_modes is not None:
        max_modes = min(max_modes, n_modes)
    # Each further scaling gives chance another try, so we then ask for a surer gain.
    n_sigma = 1 if len(scalings) == 1 else 2

    def try_scaling(scaling: str) -> tuple[ModeChoice, Floats]:
        curves = [
            fold.errors(scaled[scaling], max_modes)
            for fold, scaled in zip(folds, scaled_by_fold, strict=True)
        ]
        errors_by_n_modes = (np.array(errors) for errors in zip(*curves, strict=True))
        if n_modes is not None:
            return ModeChoice(scaling, n_modes), list(errors_by_n_modes)[-1]
        best_n_modes, errors = _add_modes_while_they_help(errors_by_n_modes, n_sigma)
        return ModeChoice(scaling, best_n_modes), errors

    best, best_errors = try_scaling(scalings[0])
    for scaling in scalings[1:]:
        choice, errors = try_scaling(scaling)
        if _is_lower(errors, best_errors, n_sigma):
            best, best_errors = choice, errors
    return best


def _add_modes_while_they_help(
    errors_by_n_modes: Iterator[Floats], n_sigma: float
) -> tuple[int, Floats]:
    """The best number of modes, and each fold's error with that many."""
    best_n_modes, best_errors = 0, next(errors_by_n_modes)
    for n_modes, errors in enumerate(errors_by_n_modes, start=1):
        if _is_lower(errors, best_errors, n_sigma):
            best_n_modes, best_errors = n_modes, errors
        elif n_modes >= best_n_modes + _PATIENCE:
            break
    return best_n_modes, best_errors


def _is_lower(errors: Floats, others: Floats, n_sigma: float) -> bool:
    """Whether the folds' errors are below the others, by more than so many standard errors."""
    gains = others - errors
    standard_error = gains.std() / np.sqrt(max(len(gains) - 1, 1))
    return bool(gains.mean() > _NEGLIGIBLE_GAIN + n_sigma * standard_error)
