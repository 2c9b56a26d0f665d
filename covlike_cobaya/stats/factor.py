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
#: Up to this many bins, one product with W beats the set-up of a triangular solve.
_SMALL_MATRIX = 128


@dataclass(frozen=True, eq=False)
class CovarianceFactor:
    """A covariance S, factorised so that χ² is cheap. Make one with `factorize`.

    It stands for a matrix W with WᵀW = S⁻¹. Multiplying by W is called whitening: it turns noise
    of covariance S into noise of unit variance with no correlations.

    Attributes
    ----------
    size : int
        The number of bins.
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
        """W itself, if the matrix is small."""
        if self.size > _SMALL_MATRIX:
            return None
        return self._whiten_columns(np.eye(self.size))

    @cached_property
    def _triangular_whitener(self) -> Floats | None:
        """W itself, if the matrix is a single block. W is then lower triangular."""
        if len(self.blocks) != 1 or len(self.lone_weights):
            return None
        _, upper = self.blocks[0]
        inverse, _ = lapack.dtrtri(upper)
        return np.asfortranarray(inverse.T)

    def chi2(self, residual: Floats) -> float:
        """The χ² of a residual, rᵀS⁻¹r.

        Parameters
        ----------
        residual : array of shape (n_data,)
            The data minus the model.
        """
        if len(residual) != self.size:
            raise self._wrong_length(residual)
        # For a small matrix, a call of `whiten_vector` would cost as much as the product itself.
        small = self._small_whitener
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
            raise self._wrong_length(values)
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
        solved = self._multiply_in_place(white.reshape(self.size, -1), transpose=True)
        solved = solved.reshape(white.shape)
        return solved if self.order is None else solved[np.argsort(self.order)]

    def whiten_vector(self, residual: Floats) -> Floats:
        """`whiten` for one vector, with no checks.

        Parameters
        ----------
        residual : array of shape (n_data,)
            The data minus the model.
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
        n_lone = len(self.lone_weights)
        if n_lone:
            white[-n_lone:] *= self.lone_weights
        return white

    def whiten_often(self, columns: Floats) -> Floats:
        """`whiten` for use at every point: twice as fast, once its first call has formed W itself.

        Parameters
        ----------
        columns : array of shape (n_data, k)
            It may be overwritten.
        """
        if self._small_whitener is not None:
            return dgemm(1.0, self._small_whitener, columns)
        if self._triangular_whitener is not None:
            # The numbers are side, lower, trans_a, diag and overwrite_b.
            return dtrmm(1.0, self._triangular_whitener, columns, 0, 1, 0, 0, 1)
        return self._whiten_columns(columns)

    def _whiten_columns(self, columns: Floats) -> Floats:
        ordered = columns if self.order is None else columns[self.order]
        return self._multiply_in_place(np.array(ordered, order="F"), transpose=False)

    def _multiply_in_place(self, columns: Floats, transpose: bool) -> Floats:
        """W or Wᵀ times columns whose rows stand in ``order``."""
        if not columns.size:  # BLAS refuses an empty array.
            return columns
        for offset, upper in self.blocks:
            rows = slice(offset, offset + len(upper))
            # A block of W is the inverse of Uᵀ.
            columns[rows] = dtrsm(
                1.0, upper, columns[rows], trans_a=not transpose, overwrite_b=True
            )
        n_lone = len(self.lone_weights)
        if n_lone:
            columns[-n_lone:] *= self.lone_weights[:, None]
        return columns

    def _wrong_length(self, values: Floats) -> InputError:
        return InputError(f"the covariance has {self.size} points, but got {len(values)} values.")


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
    """
    matrix = np.asarray(covariance, dtype=float)
    check_symmetric(matrix, what, bins)
    size = len(matrix)
    bins = range(size) if bins is None else bins
    check_variances(matrix, what, bins)
    groups, lone = _independent_groups(matrix)
    blocks = []
    offset = 0
    for group in groups:
        is_whole_matrix = np.array_equal(group, np.arange(size))
        part = matrix if is_whole_matrix else matrix[np.ix_(group, group)]
        blocks.append((offset, checked_cholesky(part, what, [bins[i] for i in group])))
        offset += len(group)
    lone_variances = matrix.diagonal()[lone]
    logdet_of_blocks = sum(2 * np.log(upper.diagonal()).sum() for _, upper in blocks)
    order = np.concatenate([*groups, lone])
    return CovarianceFactor(
        size=size,
        logdet=float(np.log(lone_variances).sum() + logdet_of_blocks),
        order=None if np.array_equal(order, np.arange(size)) else order,
        blocks=tuple(blocks),
        lone_weights=lone_variances**-0.5,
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
    unvisited = np.ones(len(matrix), dtype=bool)
    sets = []
    for first in range(len(matrix)):
        if not unvisited[first]:
            continue
        unvisited[first] = False
        members = [first]
        for row in members:  # The list grows as it is read, which makes a breadth-first search.
            if not unvisited.any():
                break
            joined = np.flatnonzero(unvisited & (matrix[row] != 0))
            unvisited[joined] = False
            members.extend(joined.tolist())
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
