"""One covariance from the realisations of the whole design, judged on held-out seeds.

The candidates are the plain ones of `stats.calibrate`, with the variances smoothed along the bands
or not. The winner is scaled so that held-out seeds have the right χ², and widened along the signal
until it matches their scatter there. That carries the estimate's own noise into the error bars.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from covlike_cobaya.emulator.seeds import seed_folds, seed_weights
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.calibration.candidates import Candidate, Estimates, list_candidates
from covlike_cobaya.stats.calibration.neighbours import Layout
from covlike_cobaya.stats.calibration.targets import Sample, standard_targets

_FOLDS = 10
#: The log-variances may be smoothed over so many bands, if there are at least `_SMOOTH_FROM`.
_WIDTHS, _SMOOTH_FROM = (1, 2.5, 6, 30), 8
#: A direction is signal if the means vary along it by so many standard deviations of the data.
_SIGNAL = 0.3


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to estimate a covariance."""

    candidate: Candidate
    #: The matrix that takes the noise out of the log-variances, or None.
    smoother: Floats | None

    def __str__(self) -> str:
        return f"{self.candidate}{'' if self.smoother is None else '; variances smoothed'}"


@dataclass(frozen=True, eq=False)
class Pooled:
    """A covariance, and what held-out seeds made of it."""

    covariance: Floats
    #: Their mean χ² a band before scaling.
    scale: float
    #: Along each direction of the signal, their variance over the scaled one, before widening.
    ratios: Floats


@dataclass(frozen=True, eq=False)
class Pool:
    """Rows with the mean zero and one covariance, each times the root of its weight."""

    rows: Floats
    weights: Floats
    folds: Indices

    @classmethod
    def of(cls, contrasts: Sequence[Floats], pairing: Floats) -> "Pool":
        """From each point's contrasts. The points that share a seed share its weight."""
        lengths = [len(rows) for rows in contrasts]
        weights = np.concatenate(seed_weights(lengths, pairing))
        folds = np.concatenate(seed_folds(lengths, pairing, _FOLDS)[0])
        return cls(np.vstack(contrasts) * np.sqrt(weights)[:, None], weights, folds)

    def choose(self, mean: Floats, correlated: bool) -> tuple[Recipe, Floats]:
        """The recipe that scores best, and each fold's −ln L a realisation under it.

        ``mean`` is a typical data vector, which the variances may follow.
        """
        size = self.rows.shape[1]
        targets = standard_targets(Layout.of(size, None, None))
        diagonal = [Candidate(targets[0], 1.0)]
        recipe, scores = self._best([diagonal], [None, *_smoothers(mean)])
        if not correlated or size == 1:
            return recipe, scores
        n_train = int(self.weights.sum() * (1 - 1 / _FOLDS))
        candidates = list_candidates(targets, n_train, size)
        groups = [[each for each in candidates if each.target is target] for target in targets]
        return self._best(groups, [None] if recipe.smoother is None else [None, recipe.smoother])

    def estimate(self, recipe: Recipe) -> Floats:
        """The covariance from all the rows, with no scaling."""
        sample = self._sample(np.ones(len(self.rows), bool))
        stretch = _stretch(sample, recipe.smoother)
        return Estimates.of(sample, [recipe.candidate]).matrix() * np.outer(stretch, stretch)

    def calibrate(self, recipe: Recipe, means: Floats, most: int, widen: bool) -> Pooled:
        """The same, scaled, and widened along up to ``most`` directions in which ``means`` vary."""
        covariance, size = self.estimate(recipe), self.rows.shape[1]
        lower = np.linalg.cholesky(covariance)
        white = np.linalg.solve(lower, (means - means.mean(axis=0)).T) / np.sqrt(len(means))
        axes, spread, _ = np.linalg.svd(white, full_matrices=False)
        signal = lower @ axes[:, : min(most, size // 2, int((spread > _SIGNAL).sum()))]
        chi2, along, shifts, count = 0.0, 0.0, np.zeros(signal.shape[1]), 0.0
        for sample, rows, weight in self._splits():
            stretch = _stretch(sample, recipe.smoother)[:, None]
            estimates = Estimates.of(sample, [recipe.candidate])
            slopes, held = (estimates.whiten(each / stretch) for each in (signal, rows.T))
            pulls, curvature = ((slopes.T @ held) ** 2).sum(axis=1), (slopes**2).sum(axis=0)
            chi2, along = chi2 + (held**2).sum(), along + (pulls / curvature).sum()
            shifts, count = shifts + pulls / curvature**2, count + weight
        # What is widened is measured on its own, and must not count in the scale as well.
        scale = (chi2 - widen * along) / count / (size - widen * len(shifts))
        # Dividing by two fewer allows for the noise of so few seeds' scatter, as in calibrate.
        ratios = shifts / max(count - 2, count / 2) / scale
        if widen:
            covariance += signal * np.maximum(ratios - 1, 0) @ signal.T
        return Pooled(scale * covariance, float(scale), ratios)

    def _best(
        self, groups: Sequence[Sequence[Candidate]], smoothers: Sequence[Floats | None]
    ) -> tuple[Recipe, Floats]:
        """Of each group's candidates under each smoother, the best at its own best scale."""
        recipes = [Recipe(each, s) for group in groups for s in smoothers for each in group]
        chi2, logdet, weights = [], [], []
        for sample, rows, weight in self._splits():
            if len(rows) > rows.shape[1]:  # fewer rows with the same sums of squares
                rows = np.asarray(np.linalg.qr(rows, mode="r"))
            stretches = [_stretch(sample, smoother) for smoother in smoothers]
            for estimates in (Estimates.of(sample, group) for group in groups):
                for stretch in stretches:
                    chi2.append(estimates.chi2((rows / stretch).T))
                    logdet.append(estimates.logdet() + 2 * np.log(stretch).sum())
            weights.append([weight])
        size, shape = self.rows.shape[1], (len(weights), len(recipes))
        squares = np.concatenate(chi2).reshape(shape)
        scales = squares.sum(axis=0) / np.sum(weights) / size
        scores = squares / weights / scales + np.concatenate(logdet).reshape(shape)
        scores = (scores + size * np.log(scales)) / 2
        best = int(np.argmin((scores * weights).sum(axis=0)))
        return recipes[best], scores[:, best]

    def _splits(self) -> Iterator[tuple[Sample, Floats, float]]:
        """For each fold: the other rows, its own, and their weight."""
        for fold in np.unique(self.folds):
            held = self.folds == fold
            sample = self._sample(~held)
            if sample.sigma.all():  # a sparse count can be the same in all the other seeds
                yield sample, self.rows[held], float(self.weights[held].sum())

    def _sample(self, used: np.ndarray) -> Sample:
        rows = self.rows[used] / np.sqrt(self.weights[used].mean())
        # A Sample is n + 1 deviations from their own mean. These have the same sums of squares.
        total, last = rows.sum(axis=0), (len(rows) + 1) ** -0.5
        return Sample(np.vstack([rows - total * (1 - last) / len(rows), -last * total]))


def _smoothers(mean: Floats) -> list[Floats]:
    """Penalised fits of the log-variances, which are free to follow the mean or a power law."""
    size = len(mean)
    if size < _SMOOTH_FROM:
        return []
    identity, level = np.eye(size), np.abs(mean) / max(np.abs(mean).max(), 1e-300)
    trends = np.log([np.arange(1, size + 1), np.maximum(level, 1e-12)]).T
    bends, smoothers = np.diff(identity, 2, axis=0), []
    for width in _WIDTHS:
        rough = identity - np.linalg.inv(identity + width**4 * bends.T @ bends)
        left = rough @ trends
        noise = rough - left @ np.linalg.pinv(trends.T @ left, 1e-8) @ left.T
        smoothers += [identity - noise, identity - 0.6 * noise]
    return smoothers


def _stretch(sample: Sample, smoother: Floats | None) -> Floats:
    """The smoothed standard deviations over the sample's own."""
    if smoother is None:
        return np.ones(len(sample.sigma))
    logs = np.log(sample.sigma)
    stretch = np.exp(smoother @ (logs - logs.mean()) - (logs - logs.mean()))
    return stretch * np.sqrt(np.mean(stretch**-2))
