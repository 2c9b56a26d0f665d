"""Candidate covariances: the sample covariance, shrunk toward a target.

Whitened by the target, S has at most n_sims − 1 eigenvalues that are not zero. Every candidate
of that target only changes those, so one small eigendecomposition serves them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.calibration.targets import ShrinkageTarget, TrainingRows

_WEIGHTS = (1.0, 0.7, 0.4, 0.15, 0.04)
_TINY = 1e-13


@dataclass(frozen=True)
class Candidate:
    """``weight`` × the target + (1 − ``weight``) × S; None shrinks each eigenvalue on its own."""

    target: ShrinkageTarget
    weight: float | None

    @property
    def mostly_target(self) -> bool:
        return (self.weight or 0) > 0.5

    def __str__(self) -> str:
        if self.weight == 0:
            return "the sample covariance"
        if self.weight == 1:
            return self.target.name
        if self.weight is None:
            return f"the sample covariance, its eigenvalues shrunk toward {self.target.name}"
        return f"{1 - self.weight:.0%} the sample covariance, {self.weight:.0%} {self.target.name}"


def list_candidates(
    targets: Sequence[ShrinkageTarget], n_train: int, n_data: int
) -> list[Candidate]:
    """Every candidate that ``n_train`` simulations can make. The first target is the diagonal."""
    invertible = n_train >= n_data + 5
    weights = [*_WEIGHTS, None] if invertible else _WEIGHTS
    candidates = [Candidate(target, weight) for target in targets for weight in weights]
    return [*candidates, Candidate(targets[0], 0.0)] if invertible else candidates


@dataclass(frozen=True, eq=False)
class Estimates:
    """Several candidates of one target, from one sample: W⁻¹ [axes, values; the rest] W⁻ᵀ."""

    whitener: Any
    #: (n_data, r) orthonormal columns, and each candidate's variances along them: (count, r).
    axes: Floats
    values: Floats
    #: Each candidate's variance in all other directions: (count, 1).
    rest: Floats

    @classmethod
    def of(cls, sample: TrainingRows, candidates: Sequence[Candidate]) -> "Estimates":
        whitener = sample.whitener(candidates[0].target)
        n_sims, n_data = sample.rows.shape
        weights = [candidate.weight for candidate in candidates]
        found: Floats = np.empty(0)
        axes: Floats = np.empty((n_data, 0))
        if weights != [1]:
            found, axes = _spectrum(whitener @ sample.rows.T / np.sqrt(n_sims - 1))
        values = [_shrunk(found, n_sims - 1) if w is None else w + (1 - w) * found for w in weights]
        return cls(whitener, axes, np.array(values), np.array([[w or 1.0] for w in weights]))

    def whiten(self, columns: Floats) -> Floats:
        """Columns (n_data, k), whitened by the first candidate."""
        return self._rescale(self.whitener @ columns)

    def weigh(self, white: Floats) -> Floats:
        """The transpose of `whiten`: the two in turn apply C⁻¹."""
        return self.whitener.T @ self._rescale(white)

    def chi2(self, columns: Floats) -> Floats:
        """The sum of the χ² of the columns (n_data, k), under each candidate: (count,)."""
        white = self.whitener @ columns
        along = self.axes.T @ white
        across = white - self.axes @ along
        return self.values**-1 @ (along**2).sum(axis=1) + (across**2).sum() / self.rest[:, 0]

    def products(self, columns: Floats) -> Floats:
        """XᵀC⁻¹X for the columns X (n_data, k), under each candidate: (count, k, k)."""
        white = self.whitener @ columns
        along = self.axes.T @ white
        across = white - self.axes @ along
        inside = along.T / self.values[:, None, :] @ along
        return inside + across.T @ across / self.rest[:, :, None]

    def logdet(self) -> Floats:
        """ln|C| of each candidate."""
        spare = self.axes.shape[0] - self.axes.shape[1]
        own = np.log(self.values).sum(axis=1) + spare * np.log(self.rest[:, 0])
        return own - 2 * np.log(self.whitener.diagonal()).sum()

    def matrix(self) -> Floats:
        """The first candidate in full."""
        dense = self.whitener.toarray() if sparse.issparse(self.whitener) else self.whitener.copy()
        root = lapack.dtrtri(dense.T, overwrite_c=1)[0].T
        # Far from the diagonal the entries die away, and subnormal numbers are very slow.
        root[np.abs(root) < 1e-30] = 0
        axes = root @ self.axes
        matrix = root @ root.T
        matrix *= self.rest[0]
        matrix += axes * (self.values[0] - self.rest[0]) @ axes.T
        return matrix

    def _rescale(self, columns: Floats) -> Floats:
        along, across = self.values[0] ** -0.5, self.rest[0] ** -0.5
        return across * columns + self.axes * (along - across) @ (self.axes.T @ columns)


def _spectrum(root: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of ``root`` ``root``ᵀ that need not be zero, and their vectors."""
    if len(root) < root.shape[1]:
        values, axes = np.linalg.eigh(root @ root.T)
        return np.maximum(values, _TINY * values[-1]), axes
    values, mixtures = np.linalg.eigh(root.T @ root)
    keep = values > 1e3 * _TINY * values[-1]
    return values[keep], root @ (mixtures[:, keep] / np.sqrt(values[keep]))


def _shrunk(values: Floats, dof: int) -> Floats:
    """Quadratic-inverse shrinkage of a full set of sample eigenvalues (Ledoit & Wolf 2022)."""
    ratio, inverse = len(values) / dof, 1 / values
    bandwidth = (ratio**2 / len(values)) ** 0.35
    stein = (inverse / (inverse * (1 - 1j * bandwidth) - inverse[:, None])).mean(axis=1)
    return values / np.abs(1 - ratio + ratio * stein) ** 2
