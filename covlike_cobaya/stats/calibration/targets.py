"""Targets: simple covariances T with few numbers to estimate, each given as a whitener.

A whitener is a lower-triangular W with W T Wᵀ = 1. Regressing each bin on a few earlier ones
gives a sparse one (the banded Cholesky factor of Wu & Pourahmadi 2003).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from covlike_cobaya.stats.arrays import Floats, Indices, Mask
from covlike_cobaya.stats.calibration.neighbours import Layout, far_lags
from covlike_cobaya.stats.calibration.smoothing import Smoother

#: Shared coefficients are averaged over a Gaussian window of this many bins.
_WINDOW = 8
#: Keeps a regression solvable when its bins are almost the same.
_RIDGE = 1e-10
#: A ridge holds coefficients back once they would fit this share of a bin's own noise.
_MOST_OVERFIT = 0.5


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """The simulations that a candidate may learn from, as deviations from their own mean."""

    rows: Floats
    _whiteners: dict["ShrinkageTarget", Any] = field(default_factory=dict)

    def whitener(self, target: "ShrinkageTarget") -> Any:
        """The target's whitener for these simulations, made only once."""
        if target not in self._whiteners:
            self._whiteners[target] = target.whitener(self)
        return self._whiteners[target]

    @cached_property
    def sigma(self) -> Floats:
        return self.rows.std(axis=0, ddof=1)

    @cached_property
    def correlation(self) -> Floats:
        unit = self.rows / (self.sigma * np.sqrt(len(self.rows) - 1))
        return unit.T @ unit


class ShrinkageTarget(Protocol):
    """A simple kind of covariance, toward which the sample covariance may be shrunk."""

    @property
    def name(self) -> str:
        """What the target is, in words for a report."""

    def whitener(self, training: TrainingRows) -> Any:
        """W, as a dense or sparse matrix."""


@dataclass(frozen=True)
class Diagonal:
    """The simulations' variances, with no correlations."""

    name: str = "independent bins"

    def whitener(self, training: TrainingRows) -> Any:
        return sparse.diags(1 / training.sigma, format="csr")


@dataclass(frozen=True, eq=False)
class Regression:
    """Each bin regressed on the ``lags`` before it, and on other blocks at these ``steps`` in x."""

    layout: Layout
    lags: int
    steps: tuple[int, ...] = ()
    #: Whether nearby bins of a block share their coefficients, which makes these far less noisy.
    shared: bool = False
    #: The averaging windows, by which neighbours exist. They are the same in most folds.
    _windows: dict[bytes, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        before = "the bin" if self.lags == 1 else f"the {self.lags} bins"
        words = f"each bin correlated with {before} before it"
        if self.steps and self.layout.has_partners:
            words += " and with other blocks"
        elif self.steps:
            words += " and perhaps with distant bins"
        if self.shared:
            words += ", by an amount that changes smoothly"
        return words

    def whitener(self, training: TrainingRows) -> Any:
        # All the regressions are done at once. Each array's first axis is the bin regressed, and
        # its others run over that bin itself and then its neighbours.
        neighbours = self._neighbours(training)
        n_data, n_neighbours = neighbours.shape
        bins = np.column_stack([np.arange(n_data), neighbours])
        exists = bins >= 0
        has_neighbour = exists[:, 1:]
        both_exist = exists[:, :, None] & exists[:, None, :]
        own_correlations = training.correlation[bins[:, :, None], bins[:, None, :]] * both_exist

        # `own_weight` is the part that a bin itself has in choosing its coefficients.
        correlations, own_weight = own_correlations, np.ones(n_data)
        if self.shared:
            window = self._window(has_neighbour)
            averaged = window @ own_correlations.reshape(n_data, -1)
            correlations = averaged.reshape(own_correlations.shape) * both_exist
            own_weight = window.diagonal()

        # This is the share of a bin's own noise that its coefficients fit.
        overfit = own_weight * has_neighbour.sum(axis=1) / (len(training.rows) - 1)
        ridge = np.maximum(overfit - _MOST_OVERFIT, _RIDGE)[:, None, None]
        # A 1 on the diagonal gives a missing neighbour the coefficient zero.
        padding = np.where(has_neighbour, 0.0, 1.0)[:, :, None]
        among_neighbours = correlations[:, 1:, 1:] + np.eye(n_neighbours) * (ridge + padding)
        slopes = np.linalg.solve(among_neighbours, correlations[:, 1:, :1])[:, :, 0]

        # A row of W takes the regression from its bin, and divides by the scatter that is left.
        entries = np.column_stack([np.ones(n_data), -slopes])
        variance_left = np.einsum("ni,nij,nj->n", entries, own_correlations, entries)
        variance_left /= 1 - np.minimum(overfit, _MOST_OVERFIT)
        entries /= np.sqrt(np.maximum(variance_left, _RIDGE))[:, None] * training.sigma[bins]
        return _sparse_rows(entries, bins, exists)

    def _neighbours(self, training: TrainingRows) -> Indices:
        """The pattern (see neighbours.py) of the bins on which each bin is regressed."""
        patterns = [self.layout.along(-np.arange(1, self.lags + 1))]
        if self.steps and self.layout.has_partners:
            at_same_x = self.layout.across(training.correlation)
            patterns.append(self.layout.shifted(at_same_x, self.steps))
        elif self.steps:
            patterns.append(far_lags(training.correlation, len(training.rows), self.lags))
        return np.hstack(patterns)

    def _window(self, has_neighbour: Mask) -> Any:
        """Weights that average, for each bin, over the nearby ones that have all its neighbours."""
        key = has_neighbour.tobytes()
        if key not in self._windows:
            steps = np.arange(-2 * _WINDOW, 2 * _WINDOW + 1)
            nearby = self.layout.along(steps)
            lacks_one = (has_neighbour[:, None, :] & ~has_neighbour[nearby]).any(axis=2)
            usable = (nearby >= 0) & ~lacks_one
            weights = np.where(usable, np.exp(-0.5 * (steps / _WINDOW) ** 2), 0.0)
            weights /= weights.sum(axis=1, keepdims=True)
            self._windows[key] = _sparse_rows(weights, nearby, usable)
        return self._windows[key]


@dataclass(frozen=True, eq=False)
class Approximate:
    """The user's covariance, as its standard deviations and its correlation matrix's whitener."""

    sigma: Floats
    correlation_whitener: Floats
    #: Whether to take only its correlations, with the simulations' variances.
    correlations_only: bool

    @property
    def name(self) -> str:
        if self.correlations_only:
            return "the correlations of your approximate covariance"
        return "your approximate covariance, rescaled"

    def whitener(self, training: TrainingRows) -> Any:
        sigma = training.sigma if self.correlations_only else self.sigma
        whitener = self.correlation_whitener / sigma
        # Its overall scale is set so that the whitened simulations have a mean variance of 1.
        return whitener / np.sqrt((training.rows @ whitener.T).var(axis=0, ddof=1).mean())


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Another target, with variances that change smoothly from bin to bin."""

    target: ShrinkageTarget
    smoother: Smoother

    @property
    def name(self) -> str:
        return f"{self.target.name}, with smoothed variances"

    def whitener(self, training: TrainingRows) -> Any:
        n_sims = len(training.rows)
        plain = training.whitener(self.target)
        # Scaling the columns smooths each bin's scatter.
        by_column = training.sigma / self.smoother(training.sigma, n_sims)
        # Scaling the rows smooths the scatter that the earlier bins leave unexplained, which is 1
        # over a whitener's diagonal.
        unexplained = 1 / plain.diagonal()
        by_row = unexplained / self.smoother(unexplained, n_sims) / by_column
        # We scale the stored entries, as products of sparse matrices are slow.
        whitener = plain.copy()
        entries_per_row, column_of_entry = np.diff(whitener.indptr), whitener.indices
        whitener.data *= np.repeat(by_row, entries_per_row) * by_column[column_of_entry]
        return whitener


def standard_targets(layout: Layout) -> list[ShrinkageTarget]:
    """The targets that need only the simulations, the simplest first."""
    same_x, near_x = (0,), (-1, 0, 1)
    return [
        Diagonal(),
        Regression(layout, lags=1, steps=near_x, shared=True),
        Regression(layout, lags=4, steps=near_x, shared=True),
        Regression(layout, lags=2, steps=same_x if layout.has_partners else ()),
        Regression(layout, lags=4, steps=near_x if layout.has_partners else ()),
    ]


def _sparse_rows(values: Floats, columns: Indices, kept: Mask) -> Any:
    """The square matrix whose row i has ``values[i]`` in ``columns[i]``, wherever ``kept[i]``."""
    size = len(values)
    row_starts = np.concatenate([[0], kept.sum(axis=1).cumsum()])
    return sparse.csr_matrix((values[kept], columns[kept], row_starts), shape=(size, size))
