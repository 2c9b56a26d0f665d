"""The covariance models, which turn a covariance into numbers that are safe to interpolate.

Interpolating a matrix entry by entry could give negative variances. So we first divide out a
*pooled* covariance LLᵀ, which is an average over the design. To *whiten* is to apply L⁻¹, and to
*color* is to apply L. Then we write (Schneider et al. 2008, Eq. B1)

    L⁻¹ Σ L⁻ᵀ = T⁻¹ D T⁻ᵀ,

with D diagonal, and T lower triangular with ones on its diagonal. The emulated numbers are ln D and
φ, the entries of −T below the diagonal. Any values of them give a positive definite Σ, zeros give
the pooled covariance, and their sampling noise is nearly independent.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from covlike_cobaya.emulator.linear_algebra import invert_lower
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.stats.arrays import Floats, Indices


class CovarianceParts(NamedTuple):
    """ln D and φ, with one row for each point or draw."""

    log_d: Floats
    phi: Floats


@dataclass(frozen=True, eq=False)
class CovarianceModel(ABC):
    """One choice of the option ``covariance_model``, with its pooled covariance.

    All methods but `matrix` take one row for each point or draw. ``white`` stands for whitened
    covariances: whole matrices for `CholeskyModel`, and only their diagonals for the others.
    """

    #: L, the lower Cholesky factor of the pooled covariance. If `diagonal`, only its diagonal.
    factor: Floats

    name: ClassVar[str]
    #: Whether the bins are taken to be uncorrelated.
    diagonal: ClassVar[bool]

    @classmethod
    @abstractmethod
    def from_moments(cls, training_set: TrainingSet) -> "CovarianceModel":
        """The model whose pooled covariance is a plain average of the points' own."""

    @property
    @abstractmethod
    def phi_indices(self) -> tuple[Indices, Indices]:
        """The row and the column in T of each entry of φ."""

    @abstractmethod
    def whiten(self, vectors: Floats) -> Floats:
        """L⁻¹ times each vector."""

    @abstractmethod
    def color(self, vectors: Floats) -> Floats:
        """L times each vector."""

    @abstractmethod
    def whiten_covariances(self, covariances: Floats) -> Floats:
        """L⁻¹ Σ L⁻ᵀ for each covariance Σ."""

    @abstractmethod
    def white_sample_covariance(self, rows: Floats) -> Floats:
        """The whitened covariance of rows whose true mean is zero. It is zero if there are none."""

    @abstractmethod
    def variances(self, white: Floats) -> Floats:
        """The diagonal of each whitened covariance."""

    @abstractmethod
    def decompose(self, white: Floats) -> CovarianceParts:
        """ln D and φ of each whitened covariance."""

    @abstractmethod
    def compose(self, log_d: Floats, phi: Floats) -> Floats:
        """The whitened covariances. This undoes `decompose`."""

    @abstractmethod
    def roots(self, log_d: Floats, phi: Floats) -> Floats:
        """T⁻¹ √D: the Cholesky factor of each whitened covariance, as a whole matrix."""

    @abstractmethod
    def matrix(self, log_d: Floats, phi: Floats) -> Floats:
        """Σ as a whole matrix in the data's units, from ln D and φ at a single point."""

    @abstractmethod
    def scoring_step(self, white: Floats, log_d: Floats, phi: Floats) -> CovarianceParts:
        """The change in ln D and φ from one step of Fisher scoring toward ``white``.

        Fisher scoring is Newton's method for the maximum of a likelihood, with the expected
        curvature in place of the actual one.
        """

    @property
    def n_phi(self) -> int:
        return len(self.phi_indices[0])

    def matrices(self, parts: CovarianceParts) -> Floats:
        """`matrix` for each row of ln D and φ."""
        rows = zip(parts.log_d, parts.phi, strict=True)
        return np.array([self.matrix(log_d, phi) for log_d, phi in rows])

    def white_variances(self, parts: CovarianceParts) -> Floats:
        """The variances of the whitened bins, for each row of ln D and φ."""
        return self.variances(self.compose(parts.log_d, parts.phi))

    def white_sample_variances(self, training_set: TrainingSet) -> Floats:
        """The variances of the whitened bins, from each design point's own moments."""
        return self.variances(self.whiten_covariances(training_set.covariances))


class DiagonalModel(CovarianceModel):
    """Only the variances are emulated, so φ is empty."""

    name = "diagonal"
    diagonal = True

    @classmethod
    def from_moments(cls, training_set: TrainingSet) -> CovarianceModel:
        return cls(_typical_sigma(training_set))

    @property
    def phi_indices(self) -> tuple[Indices, Indices]:
        return np.empty(0, np.intp), np.empty(0, np.intp)

    def whiten(self, vectors: Floats) -> Floats:
        return vectors / self.factor

    def color(self, vectors: Floats) -> Floats:
        return vectors * self.factor

    def whiten_covariances(self, covariances: Floats) -> Floats:
        return covariances / self.factor**2

    def white_sample_covariance(self, rows: Floats) -> Floats:
        return (self.whiten(rows) ** 2).sum(axis=0) / max(len(rows), 1)

    def variances(self, white: Floats) -> Floats:
        return white

    def decompose(self, white: Floats) -> CovarianceParts:
        return CovarianceParts(log_d=np.log(white), phi=np.empty((len(white), 0)))

    def compose(self, log_d: Floats, phi: Floats) -> Floats:
        return np.exp(log_d)

    def roots(self, log_d: Floats, phi: Floats) -> Floats:
        return np.exp(log_d / 2)[:, None, :] * np.eye(len(self.factor))

    def matrix(self, log_d: Floats, phi: Floats) -> Floats:
        return np.diag(np.exp(log_d) * self.factor**2)

    def scoring_step(self, white: Floats, log_d: Floats, phi: Floats) -> CovarianceParts:
        return CovarianceParts(log_d=white * np.exp(-log_d) - 1, phi=np.zeros_like(phi))


class CholeskyModel(CovarianceModel):
    """The whole matrix is emulated."""

    name = "cholesky"
    diagonal = False

    @classmethod
    def from_moments(cls, training_set: TrainingSet) -> CovarianceModel:
        return cls(np.linalg.cholesky(average_covariance(training_set)))

    @property
    def phi_indices(self) -> tuple[Indices, Indices]:
        return np.tril_indices(len(self.factor), -1)

    def whiten(self, vectors: Floats) -> Floats:
        return vectors @ invert_lower(self.factor).T

    def color(self, vectors: Floats) -> Floats:
        return vectors @ self.factor.T

    def whiten_covariances(self, covariances: Floats) -> Floats:
        inverse = invert_lower(self.factor)
        return inverse @ covariances @ inverse.T

    def white_sample_covariance(self, rows: Floats) -> Floats:
        white_rows = self.whiten(rows)
        return white_rows.T @ white_rows / max(len(rows), 1)

    def variances(self, white: Floats) -> Floats:
        return white.diagonal(axis1=1, axis2=2)

    def decompose(self, white: Floats) -> CovarianceParts:
        roots = np.linalg.cholesky(white)
        root_d = roots.diagonal(axis1=1, axis2=2)
        t = invert_lower(roots / root_d[:, None, :])
        rows, columns = self.phi_indices
        return CovarianceParts(log_d=2 * np.log(root_d), phi=-t[:, rows, columns])

    def compose(self, log_d: Floats, phi: Floats) -> Floats:
        roots = self.roots(log_d, phi)
        return roots @ roots.transpose(0, 2, 1)

    def roots(self, log_d: Floats, phi: Floats) -> Floats:
        return invert_lower(self._t_matrices(phi)) * np.exp(log_d / 2)[:, None, :]

    def matrix(self, log_d: Floats, phi: Floats) -> Floats:
        root = self.factor @ self.roots(log_d[None], phi[None])[0]
        return root @ root.T

    def scoring_step(self, white: Floats, log_d: Floats, phi: Floats) -> CovarianceParts:
        # Row j of T regresses bin j on the bins before it. So E = T white Tᵀ is the covariance of
        # what those regressions leave, and equals D at the maximum. The step is E_jj/D_j − 1 for
        # ln D_j, and the sum over k < j of (E_jk/D_k) T_k for row j of φ.
        t = self._t_matrices(phi)
        e_over_d = t @ white @ t.transpose(0, 2, 1) * np.exp(-log_d)[:, None, :]
        rows, columns = self.phi_indices
        return CovarianceParts(
            log_d=e_over_d.diagonal(axis1=1, axis2=2) - 1,
            phi=(np.tril(e_over_d, -1) @ t)[:, rows, columns],
        )

    def _t_matrices(self, phi: Floats) -> Floats:
        n_data = len(self.factor)
        t = np.tile(np.eye(n_data), (len(phi), 1, 1))
        below_diagonal = np.tri(n_data, k=-1, dtype=bool)
        t[:, below_diagonal] = -phi
        return t


class NoiseModel(DiagonalModel):
    """The mocks' noise, for an emulator of the mean alone: Σ = L D Lᵀ.

    L is a whole matrix, as in `CholeskyModel`. Once whitened, the bins are treated as in
    `DiagonalModel`. Σ only shapes the error of the mean, and is never given as the data's.
    """

    name = "none"
    diagonal = False

    @classmethod
    def from_moments(cls, training_set: TrainingSet) -> CovarianceModel:
        if training_set.has_matrices:
            return cls(np.linalg.cholesky(average_covariance(training_set)))
        return cls(np.diag(_typical_sigma(training_set)))

    def whiten(self, vectors: Floats) -> Floats:
        return vectors @ invert_lower(self.factor).T

    def color(self, vectors: Floats) -> Floats:
        return vectors @ self.factor.T

    def whiten_covariances(self, covariances: Floats) -> Floats:
        """The diagonal of L⁻¹ Σ L⁻ᵀ. Each Σ may be a matrix, or only its diagonal."""
        inverse = invert_lower(self.factor)
        if covariances.ndim == 2:
            return covariances @ inverse.T**2
        return (inverse @ covariances * inverse).sum(axis=2)

    def matrix(self, log_d: Floats, phi: Floats) -> Floats:
        return (self.factor * np.exp(log_d)) @ self.factor.T


COVARIANCE_MODELS: dict[str, type[CovarianceModel]] = {
    "diagonal": DiagonalModel,
    "cholesky": CholeskyModel,
    "none": NoiseModel,
}


def average_covariance(training_set: TrainingSet) -> Floats:
    """The design's average covariance (App. B), with each point's overall size divided out."""
    degrees_of_freedom = 1.0 if training_set.exact else training_set.n_sims - 1
    has_scatter = training_set.variances.any(axis=1)
    weights = np.where(has_scatter, degrees_of_freedom, 0.0)
    weights = weights / weights.sum() / relative_variances(training_set)
    return np.tensordot(weights, training_set.covariances, axes=1)


def relative_variances(training_set: TrainingSet) -> Floats:
    """One number for each point: how large its variances are, beside those of a typical point.

    A point whose mocks do not scatter, because it has only one, gets 1.
    """
    ratios = (training_set.variances / _typical_sigma(training_set) ** 2).mean(axis=1)
    has_scatter = ratios > 0
    geometric_mean = np.exp(np.log(ratios[has_scatter]).mean())
    return np.where(has_scatter, ratios / geometric_mean, 1)


def _typical_sigma(training_set: TrainingSet) -> Floats:
    """Each bin's standard deviation, as a geometric mean so that no one point dominates it."""
    variances = np.ma.masked_equal(training_set.variances, 0)
    return np.exp(np.ma.log(variances).mean(axis=0).data / 2)
