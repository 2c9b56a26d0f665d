"""Find mocks that stand twice: they make the covariance seem better known than it is."""

from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covlike_cobaya.inputs.simulations.subtable import Subtable, chunks

#: The first, quick comparison of the rows looks at no more columns than this.
_QUICK_COLUMNS = 32
#: Single-precision numbers above this are all whole, so that is no sign of a count.
_LARGEST_COUNT = 1e7


def find_twins(rows: NDArray[Any] | Subtable) -> list[tuple[int, int]]:
    """For each row that repeats an earlier one, the numbers of that earlier row and of itself."""
    first_with_digest: dict[bytes, int] = {}
    twins = []
    for i in _suspects(rows):
        row = _without_negative_zero(rows[i : i + 1])
        digest = blake2b(row.tobytes(), digest_size=16).digest()
        first = first_with_digest.setdefault(digest, i)
        if first != i:
            twins.append((first, i))
    return twins


def are_counts(rows: NDArray[Any] | Subtable) -> bool:
    """Whether all the values are whole numbers, which can agree by chance."""
    if rows[:1].dtype.kind in "iu":
        return True
    for chunk in chunks(rows):
        if (chunk > np.floor(chunk)).any() or (np.abs(chunk) > _LARGEST_COUNT).any():
            return False
    return True


def _suspects(rows: NDArray[Any] | Subtable) -> list[int]:
    """The rows that agree with another in a few columns. Nearly all rows are cleared by this."""
    step = 1 + rows[:1].shape[1] // _QUICK_COLUMNS
    hashes = np.concatenate([_hash_rows(chunk[:, ::step]) for chunk in chunks(rows)])
    _, group_of_row, group_sizes = np.unique(hashes, return_inverse=True, return_counts=True)
    return np.flatnonzero(group_sizes[group_of_row] > 1).tolist()


def _hash_rows(rows: NDArray[Any]) -> NDArray[np.uint64]:
    """One integer for each row: a weighted sum of its values' bits.

    Equal rows get the same integer. A sum of floats could be rounded differently in each row.
    """
    bits = _without_negative_zero(rows.astype(float)).view(np.uint64)
    # Round numbers differ only in their high bits, which would be lost when a product overflows.
    # So we mix those into the low bits, and multiply by odd numbers, which loses nothing.
    mixed = bits ^ (bits >> np.uint64(32))
    weights = np.random.default_rng(0).integers(2**63, size=rows.shape[1], dtype=np.uint64)
    odd_weights = weights | np.uint64(1)
    return mixed @ odd_weights


def _without_negative_zero(values: NDArray[Any]) -> NDArray[Any]:
    """−0.0 equals 0.0 but has other bits. Adding zero turns it into 0.0."""
    return values + 0.0
