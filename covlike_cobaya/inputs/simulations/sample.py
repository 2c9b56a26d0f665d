"""The mocks that a likelihood uses, and their sample covariance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg.blas import dsyrk

from covlike_cobaya.inputs.simulations.names import SimulationNames
from covlike_cobaya.inputs.simulations.subtable import CHUNK_VALUES, Subtable
from covlike_cobaya.stats.arrays import Floats, Indices

#: BLAS is slow on fewer mocks at a time than this.
_FEWEST_CHUNK_ROWS = 1024
#: A triangle is mirrored in bands of this many rows, so that the matrix is never copied whole.
_BAND_ROWS = 256


@dataclass(frozen=True, eq=False)
class Simulations:
    """The mocks in use, after cuts: `Measurement.simulations`. It is immutable, and it pickles.

    A large npy file stays mapped from disk until `values` is called.

    Attributes
    ----------
    parts : tuple
        The numbers from each of the sources that are joined.
    origins : tuple
        For each of those sources, the names of all its mocks and the positions of those chosen.
        Only the first `n_sims` of these are in use.
    scale : float
        The factor on their covariance. `values` stretches their deviations from the mean to match.
    """

    parts: tuple[Subtable, ...]
    origins: tuple[tuple[SimulationNames, Indices], ...]
    scale: float = 1.0

    @property
    def n_sims(self) -> int:
        """The number of mocks."""
        return len(self.parts[0])

    def values(self) -> Floats:
        """The mocks, rescaled for ``resampling`` and ``covariance_scale``.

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
        """Where a mock came from: a file, or a file and a row.

        Parameters
        ----------
        i : int
            Its row in `values`.
        """
        return " + ".join(names[positions[i]] for names, positions in self.origins)

    def position(self, i: int) -> int:
        """The number by which the keys ``rows`` and ``exclude`` know a mock.

        Parameters
        ----------
        i : int
            Its row in `values`.

        Returns
        -------
        int
            Its position, from 0, among all that the first source stores.
        """
        _, positions = self.origins[0]
        return int(positions[i])

    def covariance(self) -> Floats:
        """The sample covariance of `values`, summed in chunks.

        Returns
        -------
        ndarray of shape (n_data, n_data)
            Divided by n_sims − 1.
        """
        # We subtract the first mock from all. Then a large mean costs no digits, and a constant
        # bin has a variance of exactly zero.
        first = self.as_stored(0, 1)[0]
        mean = sum(chunk.sum(axis=0) for chunk in self._chunks_minus(first)) / self.n_sims
        weight = self.scale / (self.n_sims - 1)
        matrix = np.zeros((len(first), len(first)), order="F")  # the order that BLAS works in
        for chunk in self._chunks_minus(first):
            chunk -= mean
            # This is matrix += weight * chunk.T @ chunk, in place and in the upper triangle only.
            matrix = dsyrk(weight, chunk.T, beta=1, c=matrix, overwrite_c=1)
        _fill_lower_triangle(matrix)
        return matrix.T  # the same numbers, in NumPy's usual order

    def as_stored(self, start: int, stop: int, out: Floats | None = None) -> Floats:
        """Some of the mocks, before any rescaling.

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
        return replace(self)  # the copy shares the tables, which nothing changes

    def _chunks_minus(self, vector: Floats) -> Iterator[Floats]:
        """The mocks minus ``vector``. Each chunk overwrites the one before, to save memory."""
        n_data = len(vector)
        step = min(self.n_sims, max(_FEWEST_CHUNK_ROWS, CHUNK_VALUES // n_data))
        buffer = np.empty((step, n_data))
        for start in range(0, self.n_sims, step):
            n_rows = min(step, self.n_sims - start)
            chunk = self.as_stored(start, start + n_rows, out=buffer[:n_rows])
            chunk -= vector
            yield chunk


def _fill_lower_triangle(matrix: Floats) -> None:
    """Mirror the upper triangle of a matrix that is zero below its diagonal, in place."""
    for start in range(0, len(matrix), _BAND_ROWS):
        stop = start + _BAND_ROWS
        band = slice(start, stop)
        matrix[stop:, band] = matrix[band, stop:].T
        matrix[band, band] += np.triu(matrix[band, band], 1).T
