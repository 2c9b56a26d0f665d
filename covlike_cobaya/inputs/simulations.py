"""The option ``simulations``: data sets joined realisation by realisation, and cut."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.blas import dsyrk

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.data import Data
from covlike_cobaya.inputs.duplicates import check_duplicates
from covlike_cobaya.inputs.grids import check_first_is_realization
from covlike_cobaya.inputs.limits import MAX_SIMS, check_limit
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.realizations import (
    Realizations,
    check_pairing,
    from_files,
    table_readings,
)
from covlike_cobaya.inputs.sources import parse_sources
from covlike_cobaya.stats.arrays import Floats, Indices

#: Realisations are converted in chunks of this many values, or of enough rows to keep BLAS busy.
_CHUNK_VALUES, _CHUNK_ROWS = 1 << 18, 1024
_TILE = 256


@dataclass(frozen=True, eq=False)
class Simulations:
    """The first ``n_sims`` realisations after cuts. A mapped file stays mapped."""

    parts: tuple[Realizations, ...]
    #: For each part, the columns that are kept.
    kept: tuple[Indices, ...]
    n_sims: int

    def values(self) -> Floats:
        """A new array of the shape (n_sims, n_data)."""
        return self._rows(0, self.n_sims)

    def name(self, i: int) -> str:
        """Where realisation ``i`` came from: a file, or a file and a row."""
        return " + ".join(part.row_name(i) for part in self.parts)

    def covariance(self) -> Floats:
        """The sample covariance, divided by n_sims − 1, in two passes of one chunk at a time."""
        # Counting from the first realisation keeps a large mean from costing digits, and leaves
        # a constant bin with a variance of exactly zero.
        origin = self._rows(0, 1)[0]
        size = len(origin)
        with np.errstate(invalid="ignore", over="ignore"):
            offset = sum(chunk.sum(axis=0) for chunk in self._chunks(origin)) / self.n_sims
        if not np.isfinite(offset).all():
            self._refuse_non_finite()
        matrix = np.zeros((size, size), order="F")
        for chunk in self._chunks(origin):
            chunk -= offset
            matrix = dsyrk(1 / (self.n_sims - 1), chunk.T, beta=1, c=matrix, overwrite_c=1)
        for start in range(0, size, _TILE):  # dsyrk fills only the upper triangle
            band, stop = slice(start, start + _TILE), start + _TILE
            matrix[stop:, band] = matrix[band, stop:].T
            matrix[band, band] += np.triu(matrix[band, band], 1).T
        return matrix.T

    def _chunks(self, origin: Floats) -> Iterator[Floats]:
        """The realisations minus ``origin``, in one buffer that is filled again and again."""
        step = min(self.n_sims, max(_CHUNK_ROWS, _CHUNK_VALUES // len(origin)))
        buffer = np.empty((step, len(origin)))
        for start in range(0, self.n_sims, step):
            chunk = self._rows(start, min(start + step, self.n_sims), buffer)
            chunk -= origin
            yield chunk

    def _rows(self, start: int, stop: int, buffer: Floats | None = None) -> Floats:
        shape = (stop - start, sum(map(len, self.kept)))
        result, at = np.empty(shape) if buffer is None else buffer[: stop - start], 0
        for part, kept in zip(self.parts, self.kept, strict=True):
            rows = part.rows[start:stop]
            result[:, at : at + len(kept)] = rows if len(kept) == rows.shape[1] else rows[:, kept]
            at += len(kept)
        return result

    def _refuse_non_finite(self) -> None:
        first_bin = 0
        for part, kept in zip(self.parts, self.kept, strict=True):
            for start in range(0, self.n_sims, _CHUNK_ROWS):
                rows = part.rows[start : min(start + _CHUNK_ROWS, self.n_sims), kept]
                for row, i in np.argwhere(~np.isfinite(rows)):
                    remedy = f", or cut bin {first_bin + kept[i]} (select)"
                    raise part.not_finite(start + row, kept[i], remedy)
            first_bin += part.rows.shape[1]


def read_simulations(
    source: Any, data: Data, keep: Indices, n_sims: int | None, path: Folder
) -> tuple[Simulations, tuple[str, ...]]:
    """The simulations of ``data``, or their first ``n_sims``, and warnings about them."""
    sources = parse_sources(source, "simulations", path, ["x", "realizations"])
    matched = len(sources) == len(data.parts)
    readings = []
    for i, one in enumerate(sources):
        files, many = one.files()
        part = data.parts[i] if matched else None
        readings.append(
            [from_files(one, files, n_sims, data, part)]
            if many
            else table_readings(one, data, part)
        )
    parts = _oriented(readings, data, [len(p.values) for p in data.parts] if matched else None)
    count = parts[0].count
    check_limit(count, MAX_SIMS, "simulations", parts[0].name)
    if count < 2:
        raise InputError(f"{parts[0].name}: only 1 simulation; a covariance needs at least 2.")
    if n_sims and n_sims > count:
        raise InputError(
            f"{parts[0].name}: only {count} simulations, but n_sims is {n_sims}. Lower it or "
            "leave it out."
        )
    edges = np.cumsum([0, *(part.rows.shape[1] for part in parts)])
    kept = [keep[(keep >= a) & (keep < b)] - a for a, b in itertools.pairwise(edges)]
    simulations = Simulations(tuple(parts), tuple(kept), n_sims or count)
    warnings = [warning for part in parts for warning in part.warnings]
    for i, (one_set, columns) in enumerate(zip(parts, kept, strict=True)):
        warnings += check_pairing(parts[0], one_set)
        observed = data.values[edges[i] : edges[i + 1]]
        if not one_set.files:
            x = None if data.x is None else data.x[edges[i] : edges[i + 1]]
            warnings += check_first_is_realization(one_set.rows, x, one_set.row_name)
        warnings += check_duplicates(one_set, simulations.n_sims, columns, observed)
    return simulations, tuple(warnings)


def _oriented(
    readings: list[list[Realizations]], data: Data, lengths: list[int] | None
) -> list[Realizations]:
    """One reading of each source, such that they have as many realisations and fit the data."""
    size = len(data.values)
    lengths = [size] if len(readings) == 1 else lengths
    for i, length in enumerate(lengths or []):
        fitting = [reading for reading in readings[i] if reading.rows.shape[1] == length]
        if not fitting:
            raise _misfit(readings[i][:1], length, joined=len(readings) > 1)
        readings[i] = fitting
    fits = []
    for count in {reading.count for reading in readings[0]}:
        choices = [[reading for reading in each if reading.count == count] for each in readings]
        if all(choices) and sum(each[0].rows.shape[1] for each in choices) == size:
            fits.append(choices)
    if not fits:
        firsts = [each[0] for each in readings]
        if sum(first.rows.shape[1] for first in firsts) != size:
            raise _misfit(firsts, size, joined=True)
        counts = "; ".join(f"{first.name} has {first.count}" for first in firsts)
        raise InputError(
            f"the joined simulations have unequal numbers of realisations ({counts}). Each "
            "realisation must be in every data set, in the same order."
        )
    for i, each in enumerate(fits[0]):
        if len(each) > 1 or any(other[i] != each for other in fits):
            raise InputError(
                f"{each[0].name} has the shape {readings[i][0].rows.shape}, so its realisations "
                "may be the rows or the columns. Add realizations: rows or realizations: columns."
            )
    return [each[0] for each in fits[0]]


def _misfit(parts: list[Realizations], size: int, joined: bool) -> InputError:
    found = listing(
        (
            f"{part.name} have {part.rows.shape[1]} values each"
            if part.files
            else f"{part.name} has the shape {part.rows.shape}"
            for part in parts
        ),
        4,
    )
    hint = (
        " A list joins data sets, in the order of data; for one file a realisation, use a glob "
        "or {file: [...]}."
    )
    return InputError(
        f"{found}, but the data they go with has {size} points before cuts. Check columns, and "
        f"that both use the same bins.{hint if joined else ''}"
    )
