"""Mocks that are the rows or the columns of a table, or of a stack of tables.

Each table of a stack is one *batch* of mocks.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.indices import as_list, is_sequence
from covlike_cobaya.inputs.limits import SIMS_LIMIT
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.simulations.names import BatchNames, SimulationNames
from covlike_cobaya.inputs.simulations.uncut import UncutSimulations, chosen_positions
from covlike_cobaya.inputs.sources import Source, parse_source, parse_sources
from covlike_cobaya.inputs.table import Table
from covlike_cobaya.options import as_choice
from covlike_cobaya.stats.arrays import Floats

#: The values of the key ``realizations``.
_AXES = ("rows", "columns")


@dataclass(frozen=True, eq=False)
class _Batch:
    """A table, with its mocks taken along one axis."""

    table: Table
    by_rows: bool
    is_inline: bool

    @property
    def simulations(self) -> NDArray[Any]:
        """One row for each mock."""
        return self.table.values if self.by_rows else self.table.values.T

    @property
    def n_bins(self) -> int:
        return self.simulations.shape[1]

    def names(self, what: str) -> BatchNames:
        table = self.table
        numbers: Sequence[int] = range(len(self.simulations))
        if not self.by_rows:
            unit, numbers = "column", table.picked_columns or numbers
        elif table.lines:
            unit, numbers = "line", table.lines()
        else:
            unit = "row"
        return BatchNames(f"{table.name}, {unit} ".removeprefix(f"{what}: "), numbers, unit)


def read_tables(source: Source, block_sizes: tuple[int, ...]) -> list[UncutSimulations]:
    """One or two readings of a source, as its mocks may be the rows or the columns.

    ``block_sizes`` are those of the data that the mocks simulate, as far as that is known.
    """
    if "x" in source.options:
        raise InputError(
            f"{source.what}.x applies only to one file a realisation, not to one table. Remove it."
        )
    n_bins = sum(block_sizes)
    choices = [
        _orientations(table, member, block_sizes)
        for member in _members_of_stack(source)
        for table in _open_tables(member)
    ]
    readings, errors = [], []
    for stack in _even_stacks(_possible_stacks(choices, n_bins), source.what):
        try:
            readings.append(_join_batches(source, stack))
        except InputError as error:
            # The keys rows and exclude may be out of range only for the wrong orientation.
            if stack[0].n_bins == n_bins:
                raise
            errors.append(error)
    if not readings:
        raise errors[0]
    return readings


def read_batches(source: Any, what: str, path: Folder = None) -> list[Floats]:
    """Read several tables of mocks of one vector, such as one for each design point.

    Parameters
    ----------
    source : source
        Each file, each key that matches, each inline table and each slice of a three-dimensional
        array is one table. The keys ``realizations``, ``rows`` and ``exclude`` apply to each.
    what : str
        Its name in messages.
    path : str or Path, optional
        The folder of relative file names.

    Returns
    -------
    list of ndarray of shape (mocks, n_data)
        They may hold NaN.
    """
    if _is_list_of_tables(source):
        # Each becomes a source of its own, since their lengths may differ.
        source = [{"values": table} for table in source]
    batches: list[Floats] = []
    for part in parse_sources(source, what, path, ["realizations", "rows", "exclude"]):
        axis = as_choice(part.options.get("realizations", "rows"), f"{what}.realizations", _AXES)
        for array in _two_dimensional_arrays(part):
            batch = array if axis == "rows" else array.T
            batches.append(batch[chosen_positions(part, len(batch))])
            if batch.shape[1] != batches[0].shape[1]:
                raise InputError(
                    f"{what} has {batches[0].shape[1]} bands at point 0 but {batch.shape[1]} "
                    f"at point {len(batches) - 1}. If each realisation is a column, add "
                    "realizations: columns."
                )
    return batches


def _is_list_of_tables(source: Any) -> bool:
    if not isinstance(source, list | tuple):
        return False
    return all(is_sequence(item) and len(item) > 0 and is_sequence(item[0]) for item in source)


def _two_dimensional_arrays(source: Source) -> Iterator[Floats]:
    """Each table of a source. A vector counts as one row, and a cube as several tables."""
    for table in _open_tables(source):
        if table.values.ndim > 3:
            raise InputError(f"{table.name} has the shape {table.values.shape}; it must be tables.")
        values = table.floats()
        if values.ndim == 3:
            yield from values
        else:
            yield np.atleast_2d(values)


def _open_tables(source: Source) -> Iterator[Table]:
    """The table of each of its files and keys, or its inline values."""
    source = replace(source, limit=SIMS_LIMIT)
    columns = source.options.get("columns")
    if "values" in source.options:
        yield source.read()
    for file in source.files():
        for whole in source.open_all(file):
            yield whole.pick(columns)


def _members_of_stack(source: Source) -> list[Source]:
    """The sources under ``stack``, each with the keys beside it; or else the source itself."""
    if "stack" not in source.options or source.options["stack"] is True:
        return [source]
    # The keys rows and exclude count through the whole stack, so its members do not inherit them.
    inherited = {
        key: value
        for key, value in source.options.items()
        if key not in ("stack", "rows", "exclude")
    }
    members = []
    for item in as_list(source.options["stack"]):
        if isinstance(item, Mapping):
            options = {**inherited, **item}
        elif is_sequence(item):
            options = {**inherited, "values": item}
        else:
            options = {**inherited, "file": item}
        members.append(parse_source(options, source.what, source.path, ["realizations"]))
    if not members:
        raise InputError(f"{source.what}.stack is an empty list. Name its tables.")
    return members


def _orientations(table: Table, source: Source, block_sizes: tuple[int, ...]) -> list[_Batch]:
    """A table with its mocks along each axis that the key ``realizations`` allows."""
    table.refuse_booleans()
    axes: Sequence[str] = _AXES
    if "realizations" in source.options:
        axes = [as_choice(source.options["realizations"], f"{source.what}.realizations", _AXES)]
    values = table.values
    if values.ndim > 2:
        values = _with_blocks_before_bins(table, axes, block_sizes)
        axes = ["rows"]
    table = replace(table, values=values.reshape(len(values), -1))
    is_inline = "values" in source.options
    return [_Batch(table, by_rows=axis == "rows", is_inline=is_inline) for axis in axes]


def _with_blocks_before_bins(
    table: Table, axes: Sequence[str], block_sizes: tuple[int, ...]
) -> NDArray[Any]:
    """A cube of mocks in the shape (n_sims, blocks, bins), whichever way round it is stored."""
    n_blocks, n_bins = len(block_sizes), block_sizes[0]
    blocks_are_equal = len(set(block_sizes)) == 1
    # With as many blocks as bins, the shape does not show which axis is which.
    if "rows" in axes and blocks_are_equal and n_blocks != n_bins:
        if table.values.shape[1:] == (n_blocks, n_bins):
            return table.values
        if table.values.shape[1:] == (n_bins, n_blocks):
            return table.values.transpose(0, 2, 1)
    raise InputError(
        f"{table.name} has the shape {table.values.shape}, which does not say how its values "
        f"line up with the data's blocks of {listing(block_sizes)} points. Save it with "
        "one row a realisation, in the order of the data."
    )


def _possible_stacks(choices: list[list[_Batch]], n_bins: int) -> list[list[_Batch]]:
    """The ways to take one orientation of each table. ``choices`` lists them for each table."""
    if len(choices) > 1:
        # If each table fits the data in just one way, they need not all lie the same way.
        fitting = [[batch for batch in each if batch.n_bins == n_bins] for each in choices]
        if all(len(each) == 1 for each in fitting):
            return [[each[0] for each in fitting]]
    # A table with a choice has its rows first and its columns last. The others have one entry.
    by_rows = [each[0] for each in choices]
    by_columns = [each[-1] for each in choices]
    return [by_rows] if by_rows == by_columns else [by_rows, by_columns]


def _even_stacks(stacks: list[list[_Batch]], what: str) -> list[list[_Batch]]:
    """The stacks in which every batch has the same number of bins. There must be one."""
    even = [stack for stack in stacks if len({batch.n_bins for batch in stack}) == 1]
    if not even:
        examples = {batch.n_bins: batch.table for batch in stacks[0]}.values()
        shapes = [f"{table.name} has the shape {table.values.shape}" for table in examples]
        raise InputError(
            f"{what}.stack needs realisations of one vector, but {listing(shapes, 3)}."
        )
    return even


def _join_batches(source: Source, batches: list[_Batch]) -> UncutSimulations:
    names = SimulationNames([batch.names(source.what) for batch in batches])
    positions = chosen_positions(source, len(names))

    def not_finite_error(position: int, column: int, other_remedies: str) -> InputError:
        batch_number, row = names.locate(position)
        batch = batches[batch_number]
        index = (row, column) if batch.by_rows else (column, row)
        return batch.table.not_finite_error(index, other_remedies)

    first = batches[0]
    if len(batches) == 1:
        name = first.table.name
        table = first.simulations
    else:
        name = f"{first.table.name} with the rest of its stack"
        table = np.vstack([batch.simulations for batch in batches])
    return UncutSimulations(
        name=name,
        source=source,
        table=table,
        one_file_each=False,
        belongs_to_user=len(batches) == 1 and first.is_inline,
        names=names,
        positions=positions,
        not_finite_error=not_finite_error,
        warnings=first.table.warnings,
    )
