"""Some rows and columns of a table of mocks, which may be too large to copy or to read whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covlike_cobaya.stats.arrays import Indices

#: A large table is worked through in chunks of about this many values.
CHUNK_VALUES = 2**18
#: A user's array is copied up to this size, so that changing it later changes no likelihood.
_MOST_BYTES_TO_COPY = 10_000_000


@dataclass(frozen=True, eq=False)
class Subtable:
    """Some rows and columns of a table, which keeps its dtype and may be mapped from disk.

    ``subtable[start:stop]`` gives those of its rows as an array.
    """

    table: NDArray[Any]
    rows: Indices
    #: In ascending order.
    columns: Indices

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, span: slice) -> NDArray[Any]:
        rows = self.rows[span]
        if (np.diff(rows) != 1).any():
            return self.table[np.ix_(rows, self.columns)]
        # Consecutive rows are taken as a slice, which copies nothing.
        block = self.table[rows[0] : rows[-1] + 1]
        has_all_columns = len(self.columns) == block.shape[1]
        return block if has_all_columns else block[:, self.columns]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds only the numbers that are used."""
        return _all_of, (self[:],)

    def for_keeping(self, belongs_to_user: bool) -> "Subtable":
        """The same numbers, in a copy of their own if that frees memory or makes them safe."""
        n_values = len(self.rows) * len(self.columns)
        if belongs_to_user and n_values * self.table.itemsize <= _MOST_BYTES_TO_COPY:
            return self._copy()
        # The table may be a view, which keeps the whole of a larger array in memory.
        owner: Any = self.table
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if isinstance(owner, np.memmap) or owner.size == n_values:
            return self
        return self._copy()

    def _copy(self) -> "Subtable":
        return _all_of(np.array(self[:]))


def _all_of(table: NDArray[Any]) -> Subtable:
    n_rows, n_columns = table.shape
    return Subtable(table, np.arange(n_rows), np.arange(n_columns))


def chunks(rows: NDArray[Any] | Subtable) -> Iterator[NDArray[Any]]:
    """The rows, few enough at a time that a mapped file never fills the memory."""
    width = rows[:1].shape[1]
    step = max(1, CHUNK_VALUES // width)
    return (rows[start : start + step] for start in range(0, len(rows), step))
