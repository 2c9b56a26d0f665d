"""The simulations that a likelihood uses, and their sample covariance."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dsyrk

from covlike_cobaya.errors import listing
from covlike_cobaya.stats.arrays import Floats, Indices

#: Realisations are converted in chunks of this many values, or of enough rows to keep BLAS busy.
_CHUNK_VALUES, _CHUNK_ROWS = 1 << 18, 1024
_TILE = 256


class Origins:
    """Where the realisations of one source are stored, to name them in messages.

    Each batch is some words, such as ``"sims.txt, line "``, and what follows them for each of its
    realisations.
    """

    def __init__(self, batches: Sequence[tuple[str, Sequence[object]]]) -> None:
        self.batches = batches
        self._starts = [0, *itertools.accumulate(len(ends) for _, ends in batches)]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, position: int) -> str:
        batch, row = self.find(position)
        return f"{self.batches[batch][0]}{self.batches[batch][1][row]}"

    def find(self, position: int) -> tuple[int, int]:
        """The batch of the realisation at this position, and its row there."""
        batch = bisect.bisect(self._starts, position) - 1
        return batch, int(position) - self._starts[batch]


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Some rows and columns of a table, which keeps its dtype and may be mapped from disk."""

    table: NDArray[Any]
    rows: Indices
    columns: Indices

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, span: slice) -> NDArray[Any]:
        rows, columns = self.rows[span], self.columns
        if (np.diff(rows) != 1).any():
            return self.table[np.ix_(rows, columns)]
        block = self.table[rows[0] : rows[-1] + 1]  # a slice copies nothing
        return block if len(columns) == block.shape[1] else block[:, columns]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds only the numbers that are used."""
        return Excerpt, (self[:], np.arange(len(self.rows)), np.arange(len(self.columns)))

    def released(self) -> "Excerpt":
        """The same numbers, letting go of the rest of the table unless that is on disk."""
        base: Any = self.table
        while isinstance(base.base, np.ndarray):
            base = base.base
        if isinstance(base, np.memmap) or base.size == len(self.rows) * len(self.columns):
            return self
        return Excerpt(np.array(self[:]), *self.__reduce__()[1][1:])


def chunks(rows: NDArray[Any] | Excerpt) -> Iterator[NDArray[Any]]:
    """The rows, few enough at a time that a mapped file never fills the memory."""
    step = max(1, _CHUNK_VALUES // rows[:1].shape[1])
    return (rows[start : start + step] for start in range(0, len(rows), step))


def exclusion(positions: Sequence[int] | Indices) -> str:
    """The key that leaves these realisations out, for a message."""
    return f"exclude: [{listing(positions, 20)}]"


@dataclass(frozen=True, eq=False)
class Simulations:
    """The realisations in use, after cuts: `Measurement.simulations`. Immutable, and it pickles.

    A large npy file stays mapped from disk until `values` is called.

    Attributes
    ----------
    parts : tuple
        The numbers of each of the data sets that are joined.
    origins : tuple
        For each of those, where its realisations are stored, and the positions of those chosen.
        Only the first `n_sims` of these are in use.
    scale : float
        The factor on their covariance. `values` stretches their deviations from the mean to match.
    """

    parts: tuple[Excerpt, ...]
    origins: tuple[tuple[Origins, Indices], ...]
    scale: float = 1.0

    @property
    def n_sims(self) -> int:
        """The number of realisations."""
        return len(self.parts[0].rows)

    def values(self) -> Floats:
        """The realisations, rescaled for ``resampling`` and ``covariance_scale``.

        Returns
        -------
        ndarray of shape (n_sims, n_data)
            A new array.
        """
        rows = self.as_stored(0, self.n_sims)
        if self.scale != 1:
            mean = rows.mean(axis=0)
            rows -= mean
            rows *= np.sqrt(self.scale)
            rows += mean
        return rows

    def name(self, i: int) -> str:
        """Where a realisation came from.

        Parameters
        ----------
        i : int
            Its row in `values`.

        Returns
        -------
        str
            A file, or a file and a row.
        """
        return " + ".join(origins[positions[i]] for origins, positions in self.origins)

    def position(self, i: int) -> int:
        """The number by which the keys ``rows`` and ``exclude`` know a realisation.

        Parameters
        ----------
        i : int
            Its row in `values`.

        Returns
        -------
        int
            Its position, from 0, among all that the first source stores.
        """
        return int(self.origins[0][1][i])

    def covariance(self) -> Floats:
        """The sample covariance of `values`, summed in chunks.

        Returns
        -------
        ndarray of shape (n_data, n_data)
            Divided by n_sims − 1.
        """
        # Counting from the first realisation keeps a large mean from costing digits, and leaves
        # a constant bin with a variance of exactly zero.
        origin = self.as_stored(0, 1)[0]
        size = len(origin)
        offset = sum(chunk.sum(axis=0) for chunk in self._chunks(origin)) / self.n_sims
        matrix = np.zeros((size, size), order="F")
        for chunk in self._chunks(origin):
            chunk -= offset
            matrix = dsyrk(self.scale / (self.n_sims - 1), chunk.T, beta=1, c=matrix, overwrite_c=1)
        for start in range(0, size, _TILE):  # dsyrk fills only the upper triangle
            band, stop = slice(start, start + _TILE), start + _TILE
            matrix[stop:, band] = matrix[band, stop:].T
            matrix[band, band] += np.triu(matrix[band, band], 1).T
        return matrix.T

    def as_stored(self, start: int, stop: int, out: Floats | None = None) -> Floats:
        """Some of the realisations, before any rescaling.

        Parameters
        ----------
        start, stop : int
            The rows, as in a slice.
        out : ndarray, optional
            Is filled in place of a new array.

        Returns
        -------
        ndarray of shape (rows, n_data)
        """
        blocks = [part[start:stop] for part in self.parts]
        if out is None:
            out = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)))
        return np.concatenate(blocks, axis=1, out=out)

    def __deepcopy__(self, memo: Any) -> "Simulations":
        return replace(self)  # shares the tables, which nothing changes

    def _chunks(self, origin: Floats) -> Iterator[Floats]:
        """The realisations minus ``origin``, in one buffer that is filled again and again."""
        step = min(self.n_sims, max(_CHUNK_ROWS, _CHUNK_VALUES // len(origin)))
        buffer = np.empty((step, len(origin)))
        for start in range(0, self.n_sims, step):
            chunk = self.as_stored(start, start + step, buffer[: self.n_sims - start])
            chunk -= origin
            yield chunk
