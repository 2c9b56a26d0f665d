"""One covariance from the mocks of the whole design, judged on held-out seeds.

The candidates are the plain ones of `stats.calibrate`, with their variances smoothed along the bins
or not. We scale the winner so that held-out seeds have the right χ². Then we widen it along the
directions in which the mean varies, until it matches their scatter there. That carries the
estimate's own noise into the error bars.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covlike_cobaya.emulator.seeds import label_folds, seed_weights
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.calibration.candidates import Candidate, Estimates, list_candidates
from covlike_cobaya.stats.calibration.neighbours import Layout
from covlike_cobaya.stats.calibration.targets import TrainingRows, standard_targets

_N_FOLDS = 10
#: We try smoothing the log-variances over each of these numbers of bins.
_SMOOTHING_WIDTHS = (1, 2.5, 6, 30)
_FEWEST_BINS_TO_SMOOTH = 8
#: A direction is signal if the means vary along it by this many standard deviations of the data.
_SIGNAL_ABOVE = 0.3


@dataclass(frozen=True, eq=False)
class PoolingRecipe:
    """How to estimate the pooled covariance."""

    candidate: Candidate
    #: The matrix that takes the noise out of the log-variances, or None to leave them.
    smoother: Floats | None

    def __str__(self) -> str:
        if self.smoother is None:
            return str(self.candidate)
        return f"{self.candidate}; variances smoothed"


@dataclass(frozen=True, eq=False)
class ScaledCovariance:
    """The pooled covariance after it was matched to held-out seeds, and what they showed."""

    covariance: Floats
    #: Their mean χ² for each bin, before scaling.
    scale: float
    #: Along each direction of the signal, their variance over the scaled one, before widening.
    ratios: Floats


class _Split(NamedTuple):
    """One fold of the cross-validation."""

    kept: TrainingRows
    held_rows: Floats
    #: How many independent mocks the held-out rows are worth.
    held_weight: float


@dataclass(frozen=True, eq=False)
class PooledContrasts:
    """The contrasts of all design points in one table, as if they had one covariance."""

    #: (n_rows, n_data): each contrast, times the square root of its weight.
    rows: Floats
    #: (n_rows,): the points that share a seed also share its weight of 1.
    weights: Floats
    #: (n_rows,): the fold in which each row is held out.
    folds: Indices

    @classmethod
    def from_points(cls, contrasts: Sequence[Floats], pairing: Floats) -> "PooledContrasts":
        lengths = [len(rows) for rows in contrasts]
        weights = np.concatenate(seed_weights(lengths, pairing))
        folds = np.concatenate(label_folds(lengths, pairing, _N_FOLDS).by_point)
        return cls(np.vstack(contrasts) * np.sqrt(weights)[:, None], weights, folds)

    @property
    def n_data(self) -> int:
        return self.rows.shape[1]

    def choose_recipe(self, mean: Floats, correlated: bool) -> tuple[PoolingRecipe, Floats]:
        """The recipe that scores best, and each fold's mean −ln L of a mock under it.

        ``mean`` is a typical data vector, whose shape the variances may follow. The smoothing is
        chosen first, for independent bins. If ``correlated``, the correlations are chosen next.
        """
        targets = standard_targets(Layout.of(self.n_data, None, None))
        independent_bins = Candidate(targets[0], 1.0)
        recipe, scores = self._best_of([[independent_bins]], [None, *_smoothers(mean)])
        if not correlated or self.n_data == 1:
            return recipe, scores
        n_kept = int(self.weights.sum() * (1 - 1 / _N_FOLDS))
        candidates = list_candidates(targets, n_kept, self.n_data)
        by_target = [[each for each in candidates if each.target is target] for target in targets]
        smoothers = [None] if recipe.smoother is None else [None, recipe.smoother]
        return self._best_of(by_target, smoothers)

    def covariance(self, recipe: PoolingRecipe) -> Floats:
        """The covariance from all the rows, with no scaling."""
        rows = self._as_training_rows(np.ones(len(self.rows), bool))
        factors = _smoothing_factors(rows, recipe.smoother)
        return Estimates.of(rows, [recipe.candidate]).matrix() * np.outer(factors, factors)

    def scaled_covariance(
        self, recipe: PoolingRecipe, means: Floats, n_params: int, widen: bool
    ) -> ScaledCovariance:
        """`covariance`, scaled, and if ``widen`` also widened where the points' ``means`` vary."""
        covariance = self.covariance(recipe)
        signal = _signal_directions(covariance, means, n_params)
        n_directions = signal.shape[1]

        # Fit each direction of the signal to each held-out row, and add up the squares.
        chi2 = chi2_along_signal = n_held = 0.0
        squared_amplitudes = np.zeros(n_directions)
        for split in self._splits():
            factors = _smoothing_factors(split.kept, recipe.smoother)[:, None]
            estimate = Estimates.of(split.kept, [recipe.candidate])
            white_signal = estimate.whiten(signal / factors)
            white_rows = estimate.whiten(split.held_rows.T / factors)
            squared_overlaps = ((white_signal.T @ white_rows) ** 2).sum(axis=1)
            curvatures = (white_signal**2).sum(axis=0)
            chi2 += (white_rows**2).sum()
            chi2_along_signal += (squared_overlaps / curvatures).sum()
            squared_amplitudes += squared_overlaps / curvatures**2
            n_held += split.held_weight

        if widen:
            # The signal's directions get factors of their own, so they must not set the scale too.
            scale = (chi2 - chi2_along_signal) / n_held / (self.n_data - n_directions)
        else:
            scale = chi2 / n_held / self.n_data
        # A scatter from few seeds is itself noisy. As in `stats.calibrate`, we allow for that by
        # dividing by two fewer.
        ratios = squared_amplitudes / max(n_held - 2, n_held / 2) / scale
        if widen:
            covariance += (signal * np.maximum(ratios - 1, 0)) @ signal.T
        return ScaledCovariance(scale * covariance, float(scale), ratios)

    def _best_of(
        self, by_target: Sequence[Sequence[Candidate]], smoothers: Sequence[Floats | None]
    ) -> tuple[PoolingRecipe, Floats]:
        """Try every candidate with every smoother, and return what `choose_recipe` does.

        The candidates come in groups, because those of one target are computed together.
        """
        recipes = [
            PoolingRecipe(candidate, smoother)
            for candidates in by_target
            for smoother in smoothers
            for candidate in candidates
        ]
        chi2_by_fold, logdet_by_fold, weight_by_fold = [], [], []
        for split in self._splits():
            fold_chi2, fold_logdet = _chi2_and_logdet(split, by_target, smoothers)
            chi2_by_fold.append(fold_chi2)
            logdet_by_fold.append(fold_logdet)
            weight_by_fold.append(split.held_weight)
        # These have a row for each fold, and the first two a column for each recipe.
        chi2 = np.reshape(chi2_by_fold, (-1, len(recipes)))
        logdet = np.reshape(logdet_by_fold, (-1, len(recipes)))
        weights = np.array(weight_by_fold)[:, None]

        # The winner will be scaled, so each recipe is judged at the scale that suits it best.
        scales = chi2.sum(axis=0) / weights.sum() / self.n_data
        scores = (chi2 / weights / scales + logdet + self.n_data * np.log(scales)) / 2
        best = int(np.argmin((scores * weights).sum(axis=0)))
        return recipes[best], scores[:, best]

    def _splits(self) -> Iterator[_Split]:
        for fold in np.unique(self.folds):
            is_held = self.folds == fold
            kept = self._as_training_rows(~is_held)
            # A bin of rare counts can be the same in all the kept seeds. We skip such a fold.
            if kept.sigma.all():
                yield _Split(kept, self.rows[is_held], float(self.weights[is_held].sum()))

    def _as_training_rows(self, is_used: np.ndarray) -> TrainingRows:
        """Some of the rows, in the form that the candidates expect.

        They want n + 1 deviations from their own mean, whereas we have n independent rows. So we
        reflect ours into n + 1 rows that sum to zero and have the same sums of squares.
        """
        rows = self.rows[is_used] / np.sqrt(self.weights[is_used].mean())
        total = rows.sum(axis=0)
        share = (len(rows) + 1) ** -0.5
        return TrainingRows(np.vstack([rows - total * (1 - share) / len(rows), -share * total]))


def _chi2_and_logdet(
    split: _Split, by_target: Sequence[Sequence[Candidate]], smoothers: Sequence[Floats | None]
) -> tuple[Floats, Floats]:
    """The held-out rows' total χ², and ln|C|, for each target, smoother and candidate in turn."""
    rows = split.held_rows
    if len(rows) > rows.shape[1]:
        # The R of a QR decomposition has the same sums of squares in fewer rows, which saves time.
        rows = np.asarray(np.linalg.qr(rows, mode="r"))
    factors_by_smoother = [_smoothing_factors(split.kept, smoother) for smoother in smoothers]
    chi2, logdet = [], []
    for candidates in by_target:
        estimates = Estimates.of(split.kept, candidates)
        for factors in factors_by_smoother:
            chi2.append(estimates.chi2((rows / factors).T))
            logdet.append(estimates.logdet() + 2 * np.log(factors).sum())
    return np.concatenate(chi2), np.concatenate(logdet)


def _signal_directions(covariance: Floats, means: Floats, n_params: int) -> Floats:
    """The directions in which the points' means vary most, as columns of length one error bar."""
    lower = np.linalg.cholesky(covariance)
    white = np.linalg.solve(lower, (means - means.mean(axis=0)).T) / np.sqrt(len(means))
    axes, spreads, _ = np.linalg.svd(white, full_matrices=False)
    # At least half of all directions must be left to measure the overall scale.
    n_directions = min(n_params, len(covariance) // 2, np.count_nonzero(spreads > _SIGNAL_ABOVE))
    return lower @ axes[:, :n_directions]


def _smoothers(mean: Floats) -> list[Floats]:
    """Matrices that smooth the log-variances along the bins, for each width in full and in part.

    They penalise curvature, but leave alone whatever follows the mean or a power of the bin number.
    """
    n_data = len(mean)
    if n_data < _FEWEST_BINS_TO_SMOOTH:
        return []
    identity = np.eye(n_data)
    relative_mean = np.abs(mean) / max(np.abs(mean).max(), 1e-300)
    trends = np.log([np.arange(1, n_data + 1), np.maximum(relative_mean, 1e-12)]).T
    second_differences = np.diff(identity, 2, axis=0)
    smoothers = []
    for width in _SMOOTHING_WIDTHS:
        penalty = width**4 * second_differences.T @ second_differences
        take_rough = identity - np.linalg.inv(identity + penalty)
        # Noise is what is rough and cannot be fitted by the trends.
        rough_trends = take_rough @ trends
        fit_trends = rough_trends @ np.linalg.pinv(trends.T @ rough_trends, 1e-8) @ rough_trends.T
        take_noise = take_rough - fit_trends
        smoothers += [identity - take_noise, identity - 0.6 * take_noise]
    return smoothers


def _smoothing_factors(rows: TrainingRows, smoother: Floats | None) -> Floats:
    """Each bin's smoothed standard deviation, over that of the rows."""
    if smoother is None:
        return np.ones(len(rows.sigma))
    log_sigma = np.log(rows.sigma)
    log_sigma = log_sigma - log_sigma.mean()
    factors = np.exp(smoother @ log_sigma - log_sigma)
    # Normalise them, so that the rows' own variances average to the smoothed ones.
    return factors * np.sqrt(np.mean(factors**-2))
