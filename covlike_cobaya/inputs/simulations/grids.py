"""Check that the mocks' files have the same coordinates as each other and as the data."""

import posixpath
from collections import Counter
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.data import DataSegment, read_x
from covlike_cobaya.inputs.simulations.names import exclude_key
from covlike_cobaya.inputs.sources import Source
from covlike_cobaya.inputs.table import Table
from covlike_cobaya.stats.arrays import Floats, Mask

#: Coordinates that agree to this, relatively, differ only in how they were printed.
PRINTING_TOLERANCE = 1e-4
#: The mean coordinate of a bin may scatter between mocks, but by less than this part of a bin.
_SCATTER = 0.2


class _MockGrid(NamedTuple):
    """The coordinates of one mock."""

    position: int
    name: str
    x: Floats


class GridCheck:
    """Collects the coordinates of each mock as it is read, and compares them at the end.

    They are found by the source's key ``x``; else where the data have theirs; else in column 0.
    """

    def __init__(self, source: Source, segment: DataSegment | None) -> None:
        self._source = source
        self._segment = segment
        self._grids: list[_MockGrid] = []
        #: For each file that holds many mocks, its arrays of coordinates by their HDF5 group.
        self._x_arrays: dict[Path, dict[str, Table]] = {}
        #: Whether we had to fall back on column 0, which need not hold coordinates at all.
        self._guessed = False

    def add(self, position: int, name: str, file: Path, whole: Table, picked: Table) -> None:
        """Note the coordinates of one mock, from its table before and after picking columns."""
        data = self._segment.whole if self._segment else None
        if whole.survey and data and data.survey and whole.kinds != data.kinds:
            raise InputError(
                f"{whole.name} does not have the data's points: its data types or tracers differ, "
                "or their order does. Copy or write it again."
            )
        x = self._find_x(file, whole, picked)
        if x is not None:
            self._grids.append(_MockGrid(position, name, x))

    def finish(self) -> tuple[str, ...]:
        """Refuse a mock on another grid. Returns warnings."""
        if not self._grids:
            return ()
        [(usual_bytes, count)] = Counter(grid.x.tobytes() for grid in self._grids).most_common(1)
        usual_x = np.frombuffer(usual_bytes)
        # If most mocks have exactly this grid, it is fixed, and the rest may not scatter about it.
        is_fixed = count > len(self._grids) / 2
        if self._guessed and not (is_fixed and _is_monotonic(usual_x)):
            return ()  # column 0 does not look like coordinates
        data_x = self._data_x(len(usual_x))
        if data_x is not None:
            self._compare(data_x, _SCATTER, "the data has")
        self._compare(usual_x, 0 if is_fixed else _SCATTER, "the other files have")
        if data_x is None or not is_fixed:
            return ()
        bins = np.flatnonzero(_differs(usual_x, data_x, scatter=0))
        if len(bins) == 0:
            return ()
        return (
            f"{self._source.what}: the files' x differs slightly from the data's: "
            f"{usual_x[bins[0]]:g} against {data_x[bins[0]]:g} in bin {bins[0]}.",
        )

    def _find_x(self, file: Path, whole: Table, picked: Table) -> Floats | None:
        spec = self._source.options.get("x")
        if self._source.has_many_keys() and whole.values.ndim == 1:
            return self._x_from_array(file, whole, spec) if isinstance(spec, str) else None
        if spec is False:
            return None
        if spec is None:
            return self._guess_x(file, whole, picked)
        return read_x(self._source, whole, spec, file)

    def _x_from_array(self, file: Path, whole: Table, key: str) -> Floats:
        """The array that ``key`` names. Of several, it is the one in the mock's own group."""
        if file not in self._x_arrays:
            what = f"{self._source.what}.x"
            x_source = replace(self._source, what=what, options={"file": file, "key": key})
            self._x_arrays[file] = {_group_of(table): table for table in x_source.open_all()}
        by_group = self._x_arrays[file]
        first = next(iter(by_group.values()))
        return by_group.get(_group_of(whole), first).floats().ravel()

    def _guess_x(self, file: Path, whole: Table, picked: Table) -> Floats | None:
        """The coordinates of a mock whose source has no key ``x``."""
        data_spec = self._segment.source.options.get("x") if self._segment else None
        if whole.survey and data_spec is None:
            return whole.survey.x
        if picked.picked_columns is None and not isinstance(data_spec, str):
            return None  # every column is part of the mock
        x = self._x_as_in_data(file, whole, picked, data_spec)
        if x is not None:
            return x
        self._guessed = True
        if picked.picked_columns is None or 0 in picked.picked_columns or 0 in whole.text_columns:
            return None
        return np.array(whole.values.reshape(len(whole.values), -1)[:, 0], dtype=float)

    def _x_as_in_data(self, file: Path, whole: Table, picked: Table, spec: Any) -> Floats | None:
        """The mock's column with the name or the position that the data's key ``x`` gives."""
        by_name = isinstance(spec, str)
        if not by_name and not self._may_be_x_column(spec, whole, picked):
            return None
        try:
            x = read_x(self._source, whole, spec, file)
        except InputError:  # the mocks need not have the data's column
            return None
        return x if by_name or not _only_numbers_rows(x) else None

    def _may_be_x_column(self, position: Any, whole: Table, picked: Table) -> bool:
        if not isinstance(position, Integral) or position in (picked.picked_columns or ()):
            return False
        # A later column means the same in both files only if they have the same columns.
        same_width = self._segment is not None and whole.width == self._segment.whole.width
        return position == 0 or same_width

    def _data_x(self, length: int) -> Floats | None:
        """The data's first coordinates, if the mocks' are known to be of the same kind."""
        if self._guessed or self._segment is None or self._segment.x is None:
            return None
        return self._segment.x[:length] if len(self._segment.x) >= length else None

    def _compare(self, reference: Floats, scatter: float, who_has: str) -> None:
        """Refuse mocks that differ from ``reference`` by more than ``scatter`` of a bin."""
        grids = [grid for grid in self._grids if len(grid.x) == len(reference)]
        differs = _differs(np.array([grid.x for grid in grids]), reference, scatter)
        if not differs.any():
            return
        row, i = np.argwhere(differs)[0]
        first = grids[row]
        odd = [grids[odd_row].position for odd_row in np.flatnonzero(differs.any(axis=1))]
        verb = "differs" if len(odd) == 1 else "differ"
        or_exclude = f", or add {exclude_key(odd)}" if len(odd) < len(grids) / 2 else ""
        raise InputError(
            f"{self._source.what}: {first.name} is on a different x grid: it has {first.x[i]:g} "
            f"in bin {i} where {who_has} {reference[i]:g} ({len(odd)} of the {len(grids)} files "
            f"{verb}). Measure all on the same bins{or_exclude}; to name the files' own "
            "coordinate column give x, and to skip this check, x: false."
        )


def _group_of(table: Table) -> str:
    """The HDF5 group of an array: ``mock1`` for the key ``mock1/power``."""
    return posixpath.dirname(str(table.key))


def _is_monotonic(x: Floats) -> bool:
    steps = np.diff(x)
    return bool((steps > 0).all() or (steps < 0).all())


def _only_numbers_rows(x: Floats) -> bool:
    """Whether it runs 0, 1, 2, ... or 1, 2, 3, ..., and so is probably no coordinate."""
    return x[0] in (0, 1) and bool((np.diff(x) == 1).all())


def _differs(x: Floats, reference: Floats, scatter: float) -> Mask:
    """Where ``x`` is further from ``reference`` than printing and ``scatter`` of a bin explain."""
    tolerance = PRINTING_TOLERANCE * np.abs(reference)
    distinct = np.unique(reference[np.isfinite(reference)])
    if len(distinct) > 1:
        tolerance = np.maximum(tolerance, scatter * _bin_widths(reference, distinct))
    with np.errstate(invalid="ignore"):
        return np.abs(x - reference) > tolerance


def _bin_widths(x: Floats, distinct: Floats) -> Floats:
    """The distance from each bin to its nearer neighbour. ``distinct`` is x sorted, each once."""
    # The bins at the ends have one neighbour, which stands in for the other too.
    steps = np.abs(np.diff(x, prepend=x[1], append=x[-2]))
    steps[steps == 0] = np.inf  # a neighbour with the same x, as on a 2-D grid, does not count
    widths = np.fmin(steps[:-1], steps[1:])
    widths[~np.isfinite(widths)] = np.diff(distinct).min()
    return widths
