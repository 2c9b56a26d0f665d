"""Targets: simple covariances T with few numbers to estimate, each given as a whitener.

A whitener is a lower-triangular W with W T Wᵀ = 1. Regressing each bin on a few earlier ones
gives a sparse one (the banded Cholesky factor of Wu & Pourahmadi 2003).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.calibration.neighbours import Layout, far_lags
from covlike_cobaya.stats.calibration.smoothing import Smoother

#: Shared coefficients are averaged over a Gaussian window of this many bins.
_WINDOW = 8
#: Keeps a regression solvable when its bins are almost the same.
_RIDGE = 1e-10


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
    @property
    def name(self) -> str:
        """What the target is, in words for a report."""

    def whitener(self, sample: TrainingRows) -> Any:
        """W, as a dense or sparse matrix."""


@dataclass(frozen=True)
class Diagonal:
    name: str = "independent bins"

    def whitener(self, sample: TrainingRows) -> Any:
        return sparse.diags(1 / sample.sigma, format="csr")


@dataclass(frozen=True, eq=False)
class Regression:
    """Each bin regressed on the ``lags`` before it, and on other blocks at these ``steps`` in x."""

    layout: Layout
    lags: int
    steps: tuple[int, ...] = ()
    #: Whether nearby bins of a block share their coefficients, which makes these far less noisy.
    shared: bool = False
    _windows: dict[bytes, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        before = "the bin" if self.lags == 1 else f"the {self.lags} bins"
        others = (
            " and with other blocks"
            if self.layout.has_partners
            else " and perhaps with distant bins"
        )
        smooth = ", by an amount that changes smoothly" if self.shared else ""
        return f"each bin correlated with {before} before it{others if self.steps else ''}{smooth}"

    def whitener(self, sample: TrainingRows) -> Any:
        pattern, correlation = self._pattern(sample), sample.correlation
        (size, width), n_sims, used = pattern.shape, len(sample.rows), pattern >= 0
        bins = np.column_stack([np.arange(size), pattern])
        present = bins >= 0
        pairs = present[:, :, None] & present[:, None, :]
        moments = local = correlation[bins[:, :, None], bins[:, None, :]] * pairs
        # How much of a bin's own noise its coefficients fit.
        leverage = np.ones(size)
        if self.shared:
            if (key := used.tobytes()) not in self._windows:
                self._windows[key] = self._window(used)
            window = self._windows[key]
            moments = (window @ local.reshape(size, -1)).reshape(local.shape) * pairs
            leverage = window.diagonal()
        # With few simulations for each coefficient, a ridge holds them back.
        fitted = leverage * used.sum(axis=1) / (n_sims - 1)
        ridge = np.maximum(fitted - 0.5, _RIDGE)[:, None, None]
        gram = moments[:, 1:, 1:] + np.eye(width) * (ridge + ~used[:, :, None])
        slopes = np.linalg.solve(gram, moments[:, 1:, :1])[:, :, 0]
        rows = np.column_stack([np.ones(size), -slopes])
        left = np.einsum("ni,nij,nj->n", rows, local, rows) / (1 - np.minimum(fitted, 0.5))
        rows /= np.sqrt(np.maximum(left, _RIDGE))[:, None] * sample.sigma[bins]
        starts = np.concatenate([[0], present.sum(axis=1).cumsum()])
        return sparse.csr_matrix((rows[present], bins[present], starts), shape=(size, size))

    def _pattern(self, sample: TrainingRows) -> Indices:
        parts = [self.layout.along(-np.arange(1, self.lags + 1))]
        if self.steps and self.layout.has_partners:
            parts.append(self.layout.shifted(self.layout.across(sample.correlation), self.steps))
        elif self.steps:
            parts.append(far_lags(sample.correlation, len(sample.rows), self.lags))
        return np.hstack(parts)

    def _window(self, used: Any) -> Any:
        """Weights that average, for each bin, over the nearby ones that have all its neighbours."""
        steps = np.arange(-2 * _WINDOW, 2 * _WINDOW + 1)
        near = self.layout.along(steps)
        alike = (near >= 0) & (used[near] | ~used[:, None, :]).all(axis=2)
        weights = alike * np.exp(-0.5 * (steps / _WINDOW) ** 2)
        weights /= weights.sum(axis=1, keepdims=True)
        starts = np.concatenate([[0], alike.sum(axis=1).cumsum()])
        return sparse.csr_matrix((weights[alike], near[alike], starts), shape=(len(used),) * 2)


@dataclass(frozen=True, eq=False)
class Approximate:
    """The user's covariance, as its standard deviations and its correlation matrix's whitener."""

    sigma: Floats
    white: Floats
    #: Whether to take only its correlations, with the simulations' variances.
    correlations_only: bool

    @property
    def name(self) -> str:
        if self.correlations_only:
            return "the correlations of your approximate covariance"
        return "your approximate covariance, rescaled"

    def whitener(self, sample: TrainingRows) -> Any:
        white = self.white / (sample.sigma if self.correlations_only else self.sigma)
        return white / np.sqrt((sample.rows @ white.T).var(axis=0, ddof=1).mean())


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Another target, with variances that change smoothly from bin to bin."""

    target: ShrinkageTarget
    smoother: Smoother

    @property
    def name(self) -> str:
        return f"{self.target.name}, with smoothed variances"

    def whitener(self, sample: TrainingRows) -> Any:
        n_sims, plain = len(sample.rows), sample.whitener(self.target)
        by_column = sample.sigma / self.smoother(sample.sigma, n_sims)
        # A whitener's diagonal is 1 over the scatter that the earlier bins leave unexplained.
        unexplained = 1 / plain.diagonal()
        by_row = unexplained / self.smoother(unexplained, n_sims) / by_column
        white = plain.copy()
        white.data *= np.repeat(by_row, np.diff(white.indptr)) * by_column[white.indices]
        return white


def standard_targets(layout: Layout) -> list[ShrinkageTarget]:
    """The targets that need only the simulations, the simplest first."""
    near = (-1, 0, 1)
    return [
        Diagonal(),
        Regression(layout, 1, near, shared=True),
        Regression(layout, 4, near, shared=True),
        Regression(layout, 2, (0,) if layout.has_partners else ()),
        Regression(layout, 4, near if layout.has_partners else ()),
    ]


Sample = TrainingRows  # TEMPORARY ALIAS
