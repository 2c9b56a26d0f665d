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
from covlike_cobaya.stats.planning import SPARE_SIMS

#: The target's shares that are tried.
_WEIGHTS = (1.0, 0.7, 0.4, 0.15, 0.04)
#: An eigenvalue this far below the largest is rounding.
_TINY = 1e-13


@dataclass(frozen=True)
class Candidate:
    """``weight`` × the target + (1 − ``weight``) × S; None shrinks each eigenvalue on its own."""

    target: ShrinkageTarget
    weight: float | None

    @property
    def mostly_target(self) -> bool:
        return self.weight is not None and self.weight > 0.5

    @property
    def is_sample_covariance(self) -> bool:
        return self.weight == 0

    def __str__(self) -> str:
        if self.is_sample_covariance:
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
    if n_train < n_data + SPARE_SIMS:  # S cannot be inverted, so it needs some of a target.
        return [Candidate(target, weight) for target in targets for weight in _WEIGHTS]
    blends = [Candidate(target, weight) for target in targets for weight in (*_WEIGHTS, None)]
    return [*blends, Candidate(targets[0], 0.0)]


@dataclass(frozen=True, eq=False)
class Estimates:
    """Several candidates of one target, from one set of simulations.

    Once whitened by the target, each has its own variances along the same few axes, and one
    variance in all other directions.
    """

    #: The target's, as a dense or sparse matrix.
    whitener: Any
    #: (n_data, n_axes): orthonormal columns.
    axes: Floats
    #: (n_candidates, n_axes): the variances along them.
    variances: Floats
    #: (n_candidates, 1): the variance in all other directions.
    other_variance: Floats

    @classmethod
    def of(cls, training: TrainingRows, candidates: Sequence[Candidate]) -> "Estimates":
        whitener = training.whitener(candidates[0].target)
        n_sims, n_data = training.rows.shape
        weights = [candidate.weight for candidate in candidates]
        eigenvalues: Floats = np.empty(0)
        axes: Floats = np.empty((n_data, 0))
        if weights != [1]:  # The target alone needs nothing of S.
            eigenvalues, axes = _spectrum(whitener @ training.rows.T / np.sqrt(n_sims - 1))
        variances = []
        for weight in weights:
            if weight is None:
                variances.append(_shrunk(eigenvalues, n_sims - 1))
            else:
                variances.append(weight + (1 - weight) * eigenvalues)
        # The weights None and 0 need a full set of axes. Their 1 here only avoids dividing by 0.
        other_variance = np.array([[weight or 1.0] for weight in weights])
        return cls(whitener, axes, np.array(variances), other_variance)

    def whiten(self, columns: Floats) -> Floats:
        """Columns (n_data, k), whitened by the first candidate."""
        return self._rescale(self.whitener @ columns)

    def weigh(self, white: Floats) -> Floats:
        """The transpose of `whiten`: the two in turn apply C⁻¹."""
        return self.whitener.T @ self._rescale(white)

    def chi2(self, columns: Floats) -> Floats:
        """The sum of the χ² of the columns (n_data, k), under each candidate."""
        along, across = self._split(columns)
        of_axes = self.variances**-1 @ (along**2).sum(axis=1)
        return of_axes + (across**2).sum() / self.other_variance[:, 0]

    def products(self, columns: Floats) -> Floats:
        """XᵀC⁻¹X for the columns X (n_data, k), under each candidate: (n_candidates, k, k)."""
        along, across = self._split(columns)
        of_axes = (along.T / self.variances[:, None, :]) @ along
        return of_axes + (across.T @ across) / self.other_variance[:, :, None]

    def logdet(self) -> Floats:
        """ln|C| of each candidate."""
        n_data, n_axes = self.axes.shape
        of_axes = np.log(self.variances).sum(axis=1)
        of_others = (n_data - n_axes) * np.log(self.other_variance[:, 0])
        return of_axes + of_others - 2 * np.log(self.whitener.diagonal()).sum()

    def matrix(self) -> Floats:
        """The first candidate in full."""
        dense = self.whitener.toarray() if sparse.issparse(self.whitener) else self.whitener.copy()
        inverse, _ = lapack.dtrtri(dense.T, overwrite_c=1)
        root = inverse.T  # The target is root rootᵀ.
        # Far from the diagonal the entries die away, and subnormal numbers are very slow.
        root[np.abs(root) < 1e-30] = 0
        axes = root @ self.axes
        matrix = root @ root.T
        matrix *= self.other_variance[0]
        matrix += (axes * (self.variances[0] - self.other_variance[0])) @ axes.T
        return matrix

    def _split(self, columns: Floats) -> tuple[Floats, Floats]:
        """Columns whitened by the target: their components along the axes, and what is left."""
        white = self.whitener @ columns
        along = self.axes.T @ white
        return along, white - self.axes @ along

    def _rescale(self, columns: Floats) -> Floats:
        """Divide each direction by the first candidate's standard deviation along it."""
        along, across = self.variances[0] ** -0.5, self.other_variance[0] ** -0.5
        return across * columns + (self.axes * (along - across)) @ (self.axes.T @ columns)


def _spectrum(root: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of ``root`` ``root``ᵀ that need not be zero, and their vectors."""
    n_data, n_sims = root.shape
    if n_data < n_sims:
        eigenvalues, axes = np.linalg.eigh(root @ root.T)
        return np.maximum(eigenvalues, _TINY * eigenvalues[-1]), axes
    # The product the other way round is smaller, and has the same eigenvalues but for zeros.
    eigenvalues, vectors = np.linalg.eigh(root.T @ root)
    kept = eigenvalues > 1e3 * _TINY * eigenvalues[-1]
    return eigenvalues[kept], root @ (vectors[:, kept] / np.sqrt(eigenvalues[kept]))


def _shrunk(eigenvalues: Floats, dof: int) -> Floats:
    """Quadratic-inverse shrinkage of a full set of sample eigenvalues (Ledoit & Wolf 2022)."""
    n_data = len(eigenvalues)
    concentration = n_data / dof
    bandwidth = (concentration**2 / n_data) ** 0.35
    inverse = 1 / eigenvalues
    # Their smoothed Stein shrinker and its conjugate are this one's real and imaginary parts.
    stein = (inverse / (inverse * (1 - 1j * bandwidth) - inverse[:, None])).mean(axis=1)
    return eigenvalues / np.abs(1 - concentration + concentration * stein) ** 2
