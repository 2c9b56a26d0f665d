"""A covariance that has been read but not yet cut, and the two ways to make one of several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from covlike_cobaya.inputs.indices import indices_within
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.definiteness import check_symmetric

ASYMMETRY_REMEDY = (
    " To take the mean of the two triangles, give it as {file: ..., symmetrize: true}; if one of "
    "them is empty, use layout: upper or layout: lower."
)


@dataclass(frozen=True, eq=False)
class UncutCovariance:
    """A covariance before cuts, with no Hartlap factor in it."""

    name: str
    size: int
    #: Builds the rows and columns with these indices. It is a function because the whole of a
    #: large diagonal or sparse matrix would fill the memory.
    submatrix: Callable[[Indices], Floats]
    #: The bins that an inverse has cut by zeroing their rows. The matrix says nothing of them.
    zeroed: Indices
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def cut(self, keep: Indices, bin_numbers: Indices | None = None) -> Floats:
        """The rows and columns ``keep``, checked to be finite and symmetric.

        Messages call them by ``bin_numbers``, or else by ``keep``.
        """
        matrix = self.submatrix(keep)
        bins = keep if bin_numbers is None else bin_numbers
        check_symmetric(matrix, self.name, bins, ASYMMETRY_REMEDY)
        return matrix


def sum_of(terms: Sequence[UncutCovariance], name: str) -> UncutCovariance:
    """The sum of covariances of the same bins."""

    def submatrix(keep: Indices) -> Floats:
        total = terms[0].submatrix(keep)
        for term in terms[1:]:
            total = total + term.submatrix(keep)
        return total

    zeroed = np.unique(np.concatenate([term.zeroed for term in terms]))
    return _made_of(terms, name, terms[0].size, submatrix, zeroed)


def block_diagonal_of(blocks: Sequence[UncutCovariance], name: str) -> UncutCovariance:
    """The covariance of data sets that follow one another and are not correlated."""
    starts = []
    size = 0
    for block in blocks:
        starts.append(size)
        size += block.size

    def submatrix(keep: Indices) -> Floats:
        pieces = [
            block.submatrix(indices_within(keep, start, start + block.size))
            for block, start in zip(blocks, starts, strict=True)
        ]
        return block_diag(*pieces)

    zeroed = [start + block.zeroed for block, start in zip(blocks, starts, strict=True)]
    return _made_of(blocks, name, size, submatrix, np.concatenate(zeroed))


def _made_of(
    parts: Sequence[UncutCovariance],
    name: str,
    size: int,
    submatrix: Callable[[Indices], Floats],
    zeroed: Indices,
) -> UncutCovariance:
    notes = tuple(note for part in parts for note in part.notes)
    warnings = tuple(warning for part in parts for warning in part.warnings)
    return UncutCovariance(name, size, submatrix, zeroed, notes, warnings)
