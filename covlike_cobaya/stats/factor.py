"""A covariance factorised once, so that each χ² costs one triangular solve a block."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack
from scipy.linalg.blas import ddot, dgemm, dgemv, dtrmm, dtrsm, dtrsv

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.definiteness import (
    Bins,
    check_symmetric,
    check_variances,
    checked_cholesky,
)

#: Independent blocks are merged up to this size, below which a BLAS call costs more than its work.
_SMALL_BLOCK = 64
_SMALL = 128


@dataclass(frozen=True, eq=False)
class CovarianceFactor:
    """A covariance S, factorised so that χ² is cheap. Make one with `factorize`.

    It stands for a matrix W with WᵀW = S⁻¹. Multiplying by W is called whitening: it turns noise
    of covariance S into noise of unit variance with no correlations.

    Attributes
    ----------
    size : int
        The number of data points.
    logdet : float
        ln|S|.
    order, blocks, lone_weights
        The storage of W, which only its own methods read.
    """

    size: int
    logdet: float
    #: The bins, block after block and then the lone ones; None if that is their own order.
    order: Indices | None
    #: Each block's offset in that order, and its Fortran-ordered factor U, with UᵀU = S.
    #: Solving with Uᵀ only reads U's columns in turn, which is the fastest of BLAS's variants.
    blocks: tuple[tuple[int, Floats], ...]
    #: 1/σ of the bins that are correlated with no other.
    lone_weights: Floats

    @cached_property
    def _small_whitener(self) -> Floats | None:
        """W itself, at sizes where one plain product beats the set-up of a triangular solve."""
        return self._whiten_columns(np.eye(self.size)) if self.size <= _SMALL else None

    def chi2(self, residual: Floats) -> float:
        """The χ² of a residual.

        Parameters
        ----------
        residual : array of shape (n_data,)
            The data minus the model.

        Returns
        -------
        float
            rᵀS⁻¹r.
        """
        if len(residual) != self.size:
            raise self._misfit(residual)
        small = self._small_whitener  # as in whiten_vector, whose call would cost as much
        white = self.whiten_vector(residual) if small is None else dgemv(1.0, small, residual)
        return ddot(white, white)

    def whiten(self, columns: ArrayLike) -> Floats:
        """Multiply by W.

        Parameters
        ----------
        columns : array of shape (n_data,) or (n_data, k)
            One vector, or several side by side.

        Returns
        -------
        array
            W times ``columns``, of the same shape.
        """
        values = np.asarray(columns, dtype=float)
        if len(values) != self.size:
            raise self._misfit(values)
        return self.whiten_vector(values) if values.ndim == 1 else self._whiten_columns(values)

    def solve(self, columns: ArrayLike) -> Floats:
        """Multiply by S⁻¹.

        Parameters
        ----------
        columns : array of shape (n_data,) or (n_data, k)
            One vector, or several side by side.

        Returns
        -------
        array
            S⁻¹ times ``columns``, of the same shape.
        """
        white = self.whiten(columns)
        result = self._apply(white.reshape(self.size, -1), transpose=True).reshape(white.shape)
        return result if self.order is None else result[np.argsort(self.order)]

    def _misfit(self, values: Floats) -> InputError:
        return InputError(f"the covariance has {self.size} points, but got {len(values)} values.")

    def whiten_vector(self, residual: Floats) -> Floats:
        """`whiten` for one vector, with no checks.

        Parameters
        ----------
        residual : array of shape (n_data,)
            The data minus the model.

        Returns
        -------
        array of shape (n_data,)
        """
        if self._small_whitener is not None:
            return dgemv(1.0, self._small_whitener, residual)
        white = np.array(residual, dtype=float)
        if self.order is not None:
            white = white[self.order]
        for offset, upper in self.blocks:
            # Positional, as keywords cost more than a small solve: incx, offx, lower, trans,
            # diag, overwrite_x.
            white = dtrsv(upper, white, 1, offset, 0, 1, 0, 1)
        if n_lone := len(self.lone_weights):
            white[-n_lone:] *= self.lone_weights
        return white

    def whiten_often(self, columns: Floats) -> Floats:
        """`whiten` for use at every point: twice as fast, once its first call has formed W itself.

        Parameters
        ----------
        columns : array of shape (n_data, k)
            It may be overwritten.

        Returns
        -------
        array of shape (n_data, k)
        """
        if (small := self._small_whitener) is not None:
            return dgemm(1.0, small, columns)
        if self._inverse is None:
            return self._whiten_columns(columns)
        return dtrmm(1.0, self._inverse, columns, 0, 1, 0, 0, 1)

    @cached_property
    def _inverse(self) -> Floats | None:
        if len(self.blocks) != 1 or len(self.lone_weights):
            return None
        return np.asfortranarray(lapack.dtrtri(self.blocks[0][1])[0].T)

    def _whiten_columns(self, columns: Floats) -> Floats:
        ordered = columns if self.order is None else columns[self.order]
        return self._apply(np.array(ordered, order="F"), transpose=False)

    def _apply(self, x: Floats, transpose: bool) -> Floats:
        for offset, upper in self.blocks if x.size else ():
            rows = slice(offset, offset + len(upper))
            x[rows] = dtrsm(1.0, upper, x[rows], trans_a=not transpose, overwrite_b=True)
        if n_lone := len(self.lone_weights):
            x[-n_lone:] *= self.lone_weights[:, None]
        return x


def factorize(
    covariance: ArrayLike, what: str = "the covariance", bins: Bins | None = None
) -> CovarianceFactor:
    """Check that a matrix is a covariance, and factorise it.

    Blocks that share no non-zero entry are found, in any order, and cost only their own size.

    Parameters
    ----------
    covariance : array of shape (n_data, n_data)
        The matrix, which must be symmetric and positive definite.
    what : str
        What error messages call the matrix.
    bins : sequence of length n_data, optional
        What error messages call its rows. The default is their positions.

    Returns
    -------
    CovarianceFactor
    """
    matrix = np.asarray(covariance, dtype=float)
    check_symmetric(matrix, what, bins)
    size = len(matrix)
    bins = range(size) if bins is None else bins
    check_variances(matrix, what, bins)
    groups, lone = _independent_groups(matrix)
    blocks, offset = [], 0
    for group in groups:
        whole = np.array_equal(group, np.arange(size))
        part = matrix if whole else matrix[np.ix_(group, group)]
        blocks.append((offset, checked_cholesky(part, what, [bins[i] for i in group])))
        offset += len(group)
    variances = matrix.diagonal()[lone]
    logdet = np.log(variances).sum() + sum(2 * np.log(b.diagonal()).sum() for _, b in blocks)
    order = np.concatenate([*groups, lone])
    in_order = np.array_equal(order, np.arange(size))
    return CovarianceFactor(
        size, float(logdet), None if in_order else order, tuple(blocks), variances**-0.5
    )


def covariance_root(covariance: Floats) -> Floats:
    """R with RRᵀ = ``covariance``, which may be singular and span many orders of magnitude."""
    sigma = np.sqrt(covariance.diagonal())
    scale = np.where(sigma > 0, sigma, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return sigma[:, None] * axes * np.sqrt(variances.clip(min=0))


def connected_bins(matrix: Floats) -> list[Indices]:
    """The sets of bins that non-zero entries join, each sorted, by their first bin."""
    # SciPy's connected_components would first copy a dense matrix into a larger sparse one. This
    # search reads a single row of a matrix that has no zeros.
    free = np.ones(len(matrix), dtype=bool)
    sets = []
    for seed in range(len(matrix)):
        if not free[seed]:
            continue
        free[seed] = False
        members = [seed]
        for row in members:  # grows as it is read: a breadth-first search
            if not free.any():
                break
            found = np.flatnonzero(free & (matrix[row] != 0))
            free[found] = False
            members.extend(found.tolist())
        sets.append(np.sort(np.array(members, dtype=np.intp)))
    return sets


def _independent_groups(matrix: Floats) -> tuple[list[Indices], Indices]:
    """The groups of bins to factorise together, and the bins correlated with no other."""
    groups: list[Indices] = []
    lone = []
    for members in connected_bins(matrix):
        if len(members) == 1:
            lone.append(members[0])
        elif groups and len(groups[-1]) + len(members) <= _SMALL_BLOCK:
            groups[-1] = np.concatenate([groups[-1], members])
        else:
            groups.append(members)
    return groups, np.array(lone, dtype=np.intp)
