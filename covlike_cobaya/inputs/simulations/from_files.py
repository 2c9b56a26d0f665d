"""Mocks that each have a file to themselves, or an array of a file whose key matches a glob."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.data import DataSegment, UncutData
from covlike_cobaya.inputs.limits import DATA_LIMIT
from covlike_cobaya.inputs.readers import as_vector
from covlike_cobaya.inputs.simulations.grids import GridCheck
from covlike_cobaya.inputs.simulations.names import BatchNames, SimulationNames, exclude_key
from covlike_cobaya.inputs.simulations.uncut import UncutSimulations, chosen_positions
from covlike_cobaya.inputs.sources import Source
from covlike_cobaya.inputs.table import Table
from covlike_cobaya.stats.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class _MockFile:
    """Where one mock is stored."""

    file: Path
    #: Its array, if the file holds several mocks and so has been opened already.
    array: Table | None = None

    @property
    def name(self) -> str:
        return str(self.file) if self.array is None else f"{self.file}[{self.array.key}]"

    def open(self, source: Source) -> Table:
        return source.open(self.file) if self.array is None else self.array


def read_files(
    source: Source,
    files: list[Path],
    n_sims: int | None,
    data: UncutData,
    segment: DataSegment | None,
) -> UncutSimulations:
    """The chosen mocks in the ``files`` of a source, or only the first ``n_sims`` of them.

    ``segment`` is the part of the data that they simulate, if that is known.
    """
    source = replace(source, limit=DATA_LIMIT)
    columns = source.options.get("columns")
    mocks = _list_mocks(source, files)
    names = SimulationNames([BatchNames("", [mock.name for mock in mocks], unit="file")])
    positions = chosen_positions(source, len(mocks))
    _refuse_data_file(source, mocks, positions, data)

    # Both of these go by position. The second names the last line of each file that ends oddly.
    vectors: dict[int, Floats] = {}
    open_endings: dict[int, str] = {}
    grid_check = GridCheck(source, segment)
    warnings: tuple[str, ...] = ()
    for position in positions[:n_sims].tolist():
        mock = mocks[position]
        try:
            whole = mock.open(source)
            picked = whole.pick(columns)
            grid_check.add(position, mock.name, mock.file, whole, picked)
        except InputError as error:
            remedy = f"Or leave this one out, with {exclude_key([position])}."
            raise InputError(f"{error} {remedy}") from error
        vectors[position] = _mock_vector(picked, source)
        if picked.open_ended:
            open_endings[position] = picked.row_name(len(picked.values) - 1)
        if not warnings:  # thousands of files may have the same warning, and one is enough
            warnings = picked.warnings
    _refuse_odd_lengths(source.what, names, vectors, segment)
    _refuse_odd_endings(open_endings, n_files=len(vectors))

    def not_finite_error(position: int, column: int, other_remedies: str) -> InputError:
        # The tables were not kept, so we read this one again to name the line.
        table = mocks[position].open(source).pick(columns)
        return table.not_finite_error(table.vector_index(column), other_remedies)

    return UncutSimulations(
        name=f"{source.what}: {names[positions[0]]} and the others",
        source=source,
        table=np.array(list(vectors.values())),
        one_file_each=True,
        belongs_to_user=False,
        names=names,
        positions=positions,
        not_finite_error=not_finite_error,
        warnings=warnings + grid_check.finish(),
    )


def _list_mocks(source: Source, files: list[Path]) -> list[_MockFile]:
    if "realizations" in source.options:
        raise InputError(
            f"{source.what}.realizations applies to one table, but {source.options['file']} "
            "stands for one file a realisation. Remove it; if each file is a table of several, "
            "use stack in place of file."
        )
    if source.has_many_keys():
        return [_MockFile(file, array) for file in files for array in source.open_all(file)]
    return [_MockFile(file) for file in files]


def _mock_vector(table: Table, source: Source) -> Floats:
    if "columns" not in source.options and not table.is_vector:
        raise InputError(
            f"{table.name} must be a vector, but it has the shape {table.values.shape}. If it "
            "is one realisation, say which columns to use, as in {file: ..., columns: [1, 2]}. "
            "If it is a batch of realisations, use stack in place of file."
        )
    return as_vector(table, source)


def _refuse_data_file(
    source: Source, mocks: list[_MockFile], positions: Indices, data: UncutData
) -> None:
    """Refuse a glob that takes in the data too, even if it does so through a link."""
    for segment in data.segments:
        for data_file in segment.source.files():
            data_stat = data_file.stat()
            for position in positions.tolist():
                mock = mocks[position]
                if _has_key_of(segment, mock, source) and _is_same_file(mock.file, data_stat):
                    raise InputError(
                        f"{source.what}: {source.options['file']} also matches the data file, "
                        f"{mock.name}, which would count as a simulation. Narrow the pattern, or "
                        f"add {exclude_key([position])}."
                    )


def _has_key_of(segment: DataSegment, mock: _MockFile, source: Source) -> bool:
    if mock.array is not None:
        return mock.array.key == segment.whole.key
    return source.options.get("key") == segment.source.options.get("key")


def _is_same_file(file: Path, other: os.stat_result) -> bool:
    try:
        return os.path.samestat(file.stat(), other)
    except OSError:  # a broken link, which is refused when it is read
        return False


def _refuse_odd_lengths(
    what: str, names: SimulationNames, vectors: Mapping[int, Floats], segment: DataSegment | None
) -> None:
    counts = Counter(len(vector) for vector in vectors.values())
    if segment is not None and segment.size in counts:
        usual = segment.size
    else:
        # The longer wins a tie, since files are cut short more often than they grow.
        usual = max(counts, key=lambda length: (counts[length], length))
    odd = [position for position, vector in vectors.items() if len(vector) != usual]
    if not odd:
        return
    first, *others = odd
    also = f" Also odd: {listing([names[position] for position in others], 3)}." if others else ""
    raise InputError(
        f"{what}: {names[first]} has {len(vectors[first])} values where other files have "
        f"{usual}: it is truncated, or on another grid.{also} Copy or write it again, or add "
        f"{exclude_key(odd)}."
    )


def _refuse_odd_endings(open_endings: Mapping[int, str], n_files: int) -> None:
    """Refuse files with no final newline, unless most files were written that way."""
    if open_endings and len(open_endings) <= n_files / 2:
        first_ending = next(iter(open_endings.values()))
        raise InputError(
            f"{first_ending} has no newline after its last number, unlike the other files, so it "
            f"seems truncated. Copy or write it again, or add {exclude_key(list(open_endings))}; "
            "if it is whole, end it with a newline."
        )
