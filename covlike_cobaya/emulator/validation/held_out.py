"""The whole likelihood, scored on mocks that the fit did not use.

Each fold trains again without some design points and, at every point, without some seeds. Those
seeds at those points are then new to it in both ways, as an observation is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from tqdm import tqdm

from covlike_cobaya.emulator.density import GaussianMixture
from covlike_cobaya.emulator.design import MIN_POINTS
from covlike_cobaya.emulator.emulator import Emulator
from covlike_cobaya.emulator.linear_algebra import invert_lower
from covlike_cobaya.emulator.seeds import FoldLabels, label_folds
from covlike_cobaya.emulator.training.fitting import FittedParts, fit_parts
from covlike_cobaya.emulator.training.options import TrainingOptions, fewest_for_simplified
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.stats.arrays import Floats

_N_FOLDS = 5
#: χ² per bin may exceed 1 by this much, plus twice its noise.
_CHI2_SLACK = 0.2
#: The same for the scatter over the error bar.
_SCATTER_SLACK = 0.1
#: The step on the unit cube for the derivatives of the mean.
_DERIVATIVE_STEP = 0.01


@dataclass(frozen=True)
class HeldOut:
    """How held-out mocks fare under the likelihood. Each design point counts alike.

    Attributes
    ----------
    chi2
        Their mean χ² per bin, with the emulator's error; ideally 1.
    log_density
        Their mean normalised ln L. Of two emulators of the same simulations, the higher is better.
    scatter
        Their fits of the best-measured combination of the parameters scatter by so many of its
        error bars; ideally 1. None if the mean does not vary.
    n_realizations, n_independent
        How many were scored, and how many independent ones they are worth.
    n_data
        The number of bins.
    """

    chi2: float
    log_density: float
    scatter: float | None
    n_realizations: int
    n_independent: float
    n_data: int

    @property
    def chi2_noise(self) -> float:
        """The standard error of `chi2`, if the density is right."""
        return float(np.sqrt(2 / (self.n_data * self.n_independent)))

    @property
    def scatter_noise(self) -> float:
        """The same for `scatter`."""
        return float(np.sqrt(0.5 / self.n_independent))

    def doubts(self) -> list[str]:
        """A sentence with the remedy, for each figure that shows too small error bars."""
        faults = []
        if self.chi2 > 1 + _CHI2_SLACK + 2 * self.chi2_noise:
            faults.append(f"have a χ² of {self.chi2:.3g} per band")
        if self.scatter is not None and self.scatter > 1 + _SCATTER_SLACK + 2 * self.scatter_noise:
            faults.append(f"scatter by {self.scatter:.3g} error bars")
        return [
            f"The error bars are TOO SMALL: held-out realisations {fault}, not 1. If the bands are "
            "correlated use covariance_model: cholesky; else add realisations or design points."
            for fault in faults
        ]


class _Fold(NamedTuple):
    """The mocks to train on and the mocks to score, each by the index of their design point."""

    kept: dict[int, Floats]
    held: dict[int, Floats]


class _Scores(NamedTuple):
    """Means over the held-out mocks of one design point."""

    chi2_per_bin: float
    log_density: float
    #: The squared shift of a fit, in error bars. NaN if the mean does not vary.
    squared_shift: float


def score_held_out(emulator: Emulator, progress: bool = False) -> HeldOut | None:
    """Train again in each fold, and score. None if the emulator keeps too few mocks for that."""
    points = emulator.box.to_unit(emulator.design)
    scores: list[_Scores] = []
    n_mocks = 0
    variance_of_sum = 0.0
    for fold in tqdm(_folds(emulator.runs), "training again", _N_FOLDS, disable=not progress):
        fitted = _train_again(emulator, fold)
        if fitted is None:
            continue
        for point, mocks in fold.held.items():
            scores.append(_score(fitted, points[point], mocks))
            n_mocks += len(mocks)
        variance_of_sum += _variance_of_summed_scores(fold, emulator.runs.pairing)
    if not scores:
        return None
    chi2, log_density, squared_shift = np.mean(scores, axis=0).tolist()
    return HeldOut(
        chi2=chi2,
        log_density=log_density,
        scatter=None if np.isnan(squared_shift) else squared_shift**0.5,
        n_realizations=n_mocks,
        n_independent=len(scores) ** 2 / variance_of_sum,
        n_data=len(emulator.bands),
    )


def _variance_of_summed_scores(fold: _Fold, pairing: Floats) -> float:
    """The variance of the sum of a fold's `_Scores`, in units of that of a single mock's score.

    The scores are quadratic in the mocks, so those of two points are correlated by the pairing².
    """
    held_points = list(fold.held)
    n_held = [len(mocks) for mocks in fold.held.values()]
    correlation = pairing[np.ix_(held_points, held_points)] ** 2
    return float((correlation / np.maximum.outer(n_held, n_held)).sum())


def _folds(training_set: TrainingSet) -> Iterator[_Fold]:
    simulations = training_set.simulations
    if not simulations:
        return
    lengths = [len(table) for table in simulations]
    n_seed_folds = min(_N_FOLDS, max(lengths))
    labels = label_folds(lengths, training_set.pairing, n_seed_folds)
    for fold in range(_N_FOLDS):
        scored_points = range(fold, len(simulations), _N_FOLDS)
        yield _split(simulations, labels, fold % n_seed_folds, scored_points)


def _split(
    simulations: tuple[Floats, ...], labels: FoldLabels, seed_fold: int, scored_points: range
) -> _Fold:
    """Take the scored points out of the training, and one fold of seeds out of every point.

    A small design cannot spare the points, and a point with two mocks cannot spare a seed. A mock
    is scored only if the training lacks at least its point or its seed.
    """
    can_spare_points = len(simulations) - len(scored_points) >= MIN_POINTS
    fold = _Fold(kept={}, held={})
    for point, table in enumerate(simulations):
        is_dropped = can_spare_points and point in scored_points
        if labels.aligned:
            in_fold = labels.by_point[point] == seed_fold
            can_spare_seeds = len(table) > 2
            to_train = table[~in_fold] if can_spare_seeds else table
            to_score = table[in_fold]
        else:
            # There are too few seeds to hold any out, so only whole points are.
            can_spare_seeds = False
            to_train = to_score = table
        if not is_dropped:
            fold.kept[point] = to_train
        if point in scored_points and len(to_score) > 0 and (is_dropped or can_spare_seeds):
            fold.held[point] = to_score
    return fold


def _train_again(emulator: Emulator, fold: _Fold) -> FittedParts | None:
    """Fit a fold's kept mocks, with the emulator's own choices. None if the fold is of no use."""
    if not fold.held:
        return None
    covariance_model = emulator.model.name
    diagonal = covariance_model != "cholesky"
    training_set = TrainingSet.from_simulations(list(fold.kept.values()), diagonal)
    training_set = replace(training_set, fiducial=emulator.runs.fiducial)
    every_bin_varies = training_set.variances.any(axis=0).all()
    if not every_bin_varies and not training_set.has_fiducial:
        return None

    # With seeds held out, the simplified method may no longer have enough at every point.
    method = emulator.record["method"]
    n_needed = fewest_for_simplified(covariance_model, training_set.n_data)
    if training_set.n_sims.min() < n_needed or not training_set.variances.all():
        method = "full"
    max_modes = training_set.n_points - 1
    n_modes = {part: min(each.n_modes, max_modes) for part, each in emulator.surfaces.items()}
    options = TrainingOptions(covariance_model, method, n_modes, scaling=emulator.record["scaling"])
    points = emulator.box.to_unit(emulator.design)[list(fold.kept)]
    return fit_parts(points, training_set, options)


def _score(fitted: FittedParts, point: Floats, mocks: Floats) -> _Scores:
    """Score one point's mocks, of shape (n_sims, n_data)."""
    n_data = mocks.shape[1]
    # The Gaussians depend on the data only through the residuals. So we find them for the first
    # mock, and add each mock's offset from that one.
    mixture = GaussianMixture(
        fitted.model, fitted.surfaces, fitted.deviates, mocks[0], np.arange(n_data)
    )
    residuals, covariances, _ = mixture.gaussians(point)
    offsets = (mocks - mocks[0]).T

    log_likes = []
    whitening_by_draw = invert_lower(np.linalg.cholesky(covariances))
    for residual, whitening in zip(residuals, whitening_by_draw, strict=True):
        white = whitening @ (offsets + residual[:, None])
        log_likes.append(np.log(whitening.diagonal()).sum() - (white**2).sum(axis=0) / 2)
    averaged_over_draws = logsumexp(log_likes, axis=0, b=1 / len(log_likes))
    log_density = averaged_over_draws.mean() - n_data / 2 * np.log(2 * np.pi)

    # χ² and the shift need a single Gaussian, for which we average the draws.
    whitening = invert_lower(np.linalg.cholesky(covariances.mean(axis=0)))
    white = whitening @ (offsets + residuals.mean(axis=0)[:, None])
    direction = _best_measured_direction(fitted, point, whitening)
    squared_shift = np.nan if direction is None else np.mean((direction @ white) ** 2)
    return _Scores(float(np.mean(white**2)), float(log_density), float(squared_shift))


def _best_measured_direction(
    fitted: FittedParts, point: Floats, whitening: Floats
) -> Floats | None:
    """The unit vector along which the whitened mean moves most. None if the mean is constant."""
    mean = fitted.surfaces["mean"]
    steps = _DERIVATIVE_STEP * np.eye(len(point))
    changes = mean.values(point + steps) - mean.values(point - steps)
    if not changes.any():
        return None
    white_changes = fitted.model.color(changes) @ whitening.T
    return np.linalg.svd(white_changes, full_matrices=False)[2][0]
