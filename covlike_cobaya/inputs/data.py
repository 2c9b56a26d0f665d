"""The option ``data``: the observed vector before cuts, with its coordinates and blocks.

The vector may be joined from several sources, each of which gives one *segment*. A segment has
one or more *blocks*: one for each column that was asked for, or for each run of one data type.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.request import choose_keys
from covlike_cobaya.inputs.indices import indices_within, is_sequence
from covlike_cobaya.inputs.limits import DATA_LIMIT
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.readers import as_vector, read_vector
from covlike_cobaya.inputs.sources import Source, parse_sources
from covlike_cobaya.inputs.table import BinKind, Table
from covlike_cobaya.stats.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class DataSegment:
    """The stretch of the data vector that one source gives."""

    source: Source
    #: Its table with all the columns, and with only those asked for.
    whole: Table
    picked: Table
    values: Floats
    #: One coordinate for each bin.
    x: Floats | None
    block_sizes: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.values)

    def check_finite(self, keep: Indices, first_bin: int) -> None:
        """Refuse NaN and infinity in the bins ``keep``, which count from the segment's start."""
        bad_values = keep[~np.isfinite(self.values[keep])]
        if len(bad_values):
            i = bad_values[0]
            remedy = f", or cut bin {first_bin + i} (select)"
            raise self.picked.not_finite_error(self.picked.vector_index(i), remedy)
        if self.x is None or self.picked.survey:  # a survey's data types need not all have an x
            return
        bad_x = keep[~np.isfinite(self.x[keep])]
        if len(bad_x):
            i = bad_x[0]
            row = i % self.block_sizes[0]
            raise InputError(
                f"{self.picked.row_name(row)} has {self.x[i]} as its x. Mend it, or cut bin "
                f"{first_bin + i} (select)."
            )


@dataclass(frozen=True, eq=False)
class UncutData:
    """The whole data vector: its segments, end to end."""

    segments: tuple[DataSegment, ...]
    values: Floats
    #: NaN in the segments that have no coordinates, and None if no segment has any.
    x: Floats | None
    block_sizes: tuple[int, ...]
    #: None in the segments that do not say what their bins measure.
    kinds: list[BinKind | None]

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(note for segment in self.segments for note in segment.picked.notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(warning for segment in self.segments for warning in segment.picked.warnings)

    def check_finite(self, keep: Indices) -> None:
        """Refuse NaN and infinity in the bins that are kept."""
        start = 0
        for segment in self.segments:
            stop = start + segment.size
            segment.check_finite(indices_within(keep, start, stop), first_bin=start)
            start = stop


def read_data(source: Any, path: Folder) -> UncutData:
    """Read the option ``data``."""
    segments = tuple(_read_segment(part) for part in parse_sources(source, "data", path, ["x"]))
    values = np.concatenate([segment.values for segment in segments])
    DATA_LIMIT.check(len(values), "data")
    block_sizes = tuple(size for segment in segments for size in segment.block_sizes)
    return UncutData(segments, values, _joined_x(segments), block_sizes, _joined_kinds(segments))


def read_x(source: Source, whole: Table, spec: Any, file: Path | None = None) -> Floats:
    """The coordinates that ``spec``, the value of the key ``x``, gives for the table ``whole``.

    It may be a source of its own, a survey's coordinate, another array of the file, or a column.
    """
    what = f"{source.what}.x"
    if is_sequence(spec) and len(spec) == 1 and len(whole.values) > 1:
        spec = spec[0]  # one value cannot be the coordinates of several rows, so it names them
    if is_sequence(spec) or isinstance(spec, Mapping):
        return read_vector(spec, what, source.path)
    if whole.survey:
        coordinates = whole.survey.coordinates
        name = choose_keys(spec, list(coordinates), f"{whole.name}: x")[0]
        return coordinates[name]
    if isinstance(spec, str) and "key" in source.options and not whole.headers():
        x_source = replace(source, what=what, options={"file": source.options["file"], "key": spec})
        table = x_source.read(file)
        x = as_vector(table, x_source)
    else:
        table = whole.pick(spec, "x")
        x = table.floats().ravel()
        if table.width != 1:
            raise InputError(f"{what} must name one column; got {spec!r}.")
    if table.values.dtype.kind == "f" and table.values.dtype.itemsize < 8:
        # A single-precision 0.2 would become 0.200000003 and fail x_max: 0.2. As text it does not.
        return table.values.ravel().astype(str).astype(float)
    return x


def _read_segment(source: Source) -> DataSegment:
    whole = replace(source, limit=DATA_LIMIT).open()
    picked = whole.pick(source.options.get("columns"))
    values = as_vector(picked, source)
    if whole.survey:
        runs = itertools.groupby(data_type for data_type, _ in whole.kinds or ())
        block_sizes = tuple(len(list(run)) for _, run in runs)
    else:
        n_blocks = picked.width if "columns" in source.options else 1
        block_sizes = (len(values) // n_blocks,) * n_blocks
    x = _segment_x(source, whole, block_sizes)
    return DataSegment(source, whole, picked, values, x, block_sizes)


def _segment_x(source: Source, whole: Table, block_sizes: tuple[int, ...]) -> Floats | None:
    if "x" not in source.options:
        return whole.survey.x if whole.survey else None
    x = read_x(source, whole, source.options["x"])
    if len(x) == block_sizes[0] and not whole.survey:
        x = np.tile(x, len(block_sizes))  # the columns of a table share their coordinates
    if len(x) != sum(block_sizes):
        raise InputError(
            f"{source.what}.x has {len(x)} values, but each block of {whole.name} has "
            f"{block_sizes[0]}."
        )
    return x


def _joined_x(segments: tuple[DataSegment, ...]) -> Floats | None:
    if all(segment.x is None for segment in segments):
        return None
    return np.concatenate(
        [np.full(segment.size, np.nan) if segment.x is None else segment.x for segment in segments]
    )


def _joined_kinds(segments: tuple[DataSegment, ...]) -> list[BinKind | None]:
    kinds: list[BinKind | None] = []
    for segment in segments:
        known = segment.picked.kinds or ()
        kinds += known if len(known) == segment.size else [None] * segment.size
    return kinds
