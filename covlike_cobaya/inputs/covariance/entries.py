"""Matrices stored one entry a row, with each entry's place given by indices or by coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.table import Table, cell_text
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.definiteness import ASYMMETRY_TOLERANCE

#: The layouts that start with the columns i and j, by their number of columns.
INDEXED_LAYOUTS = {3: "indexed", 10: "cosmolike"}
#: The lists of KiDS have ten columns: four coordinates for each bin, and two terms to add.
_KIDS_WIDTH = 10
#: A table of more columns is not searched for coordinates.
_MOST_COLUMNS = 16


@dataclass(frozen=True, eq=False)
class Entries:
    """A matrix as a list: ``values[k]`` belongs in row ``i[k]`` and column ``j[k]``."""

    layout: str
    i: Indices
    j: Indices
    values: Floats
    #: What the file calls the bin of each row of the matrix: an index, or a tuple of coordinates.
    bins: Sequence[Any]

    @property
    def size(self) -> int:
        """The number of rows of the matrix."""
        return len(self.bins)


def indexed_entries(table: Table) -> Entries | None:
    """The entries, if the rows are ``i j value`` or CosmoLike's ten columns, from 0 or from 1."""
    if table.values.ndim != 2 or table.width not in INDEXED_LAYOUTS:
        return None
    indices = table.values[:, :2]
    first, last = indices.min(), indices.max()
    are_indices = first in (0, 1) and last < 2**31 and not (indices % 1).any()
    if not are_indices:
        return None
    layout = INDEXED_LAYOUTS[table.width]
    # CosmoLike keeps the Gaussian and the non-Gaussian term apart, in its last two columns.
    terms = table.values[:, -2:] if layout == "cosmolike" else table.values[:, -1:]
    i, j = (indices - first).astype(np.intp).T
    return Entries(layout, i, j, terms.sum(axis=1, dtype=float), range(int(first), int(last) + 1))


def listed_entries(table: Table, stated: bool) -> Entries | None:
    """The entries, if each row has one bin's coordinates, another's, and a value or two to add.

    Two values are added only if the layout is ``stated``, or in the ten columns of KiDS. The bins
    are put in the order in which their variances stand in the file.
    """
    coordinates = _coordinate_columns(table, stated)
    if coordinates is None:
        return None
    # Give each different bin an id. Coordinates may be text, so each is numbered by itself first.
    codes = [np.unique(coordinate, return_inverse=True)[1] for coordinate in coordinates]
    _, ids = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    first_ids, second_ids = ids.reshape(2, len(table.values))

    # Find the row of the table in which each bin's variance first stands.
    diagonal_rows = np.flatnonzero(first_ids == second_ids)
    _, first_of_each = np.unique(first_ids[diagonal_rows], return_index=True)
    variance_rows = np.sort(diagonal_rows[first_of_each])
    n_bins = ids.max() + 1
    if len(variance_rows) != n_bins:
        return None
    ids_in_order = first_ids[variance_rows]
    # A lone coordinate may be an index. If it does not rise, we cannot tell which order is meant.
    if len(coordinates) == 1 and (np.diff(ids_in_order) < 0).any():
        return None

    matrix_row_of_id = np.argsort(ids_in_order)
    terms = table.values[:, 2 * len(coordinates) :]
    by_coordinate = [coordinate[variance_rows].tolist() for coordinate in coordinates]
    return Entries(
        layout="listed",
        i=matrix_row_of_id[first_ids],
        j=matrix_row_of_id[second_ids],
        values=terms.sum(axis=1, dtype=float),
        bins=list(zip(*by_coordinate, strict=True)),
    )


def _coordinate_columns(table: Table, stated: bool) -> list[NDArray[Any]] | None:
    """Each coordinate, for the first bin of every row and then for the second bin of every row.

    Returns None if the table's columns cannot be those of a list of entries.
    """
    if not 3 <= table.width <= _MOST_COLUMNS:
        return None
    has_two_terms = table.width % 2 == 0
    if has_two_terms and not stated and table.width != _KIDS_WIDTH:
        return None
    n_coordinates = (table.width - 1) // 2
    text_columns = table.text_columns if table.picked_columns is None else {}
    if any(column >= 2 * n_coordinates for column in text_columns):
        return None
    as_written = np.array(table.cells()) if text_columns and table.cells else table.values
    coordinates = []
    for first in range(n_coordinates):
        second = first + n_coordinates
        is_text = first in text_columns or second in text_columns
        cells = as_written if is_text else table.values
        coordinates.append(cells[:, [first, second]].ravel(order="F"))
    return coordinates


def bin_name(*bins: Any) -> str:
    """The indices or coordinates of one or two bins as the file has them, in brackets."""
    names = []
    for one in bins:
        coordinates = one if isinstance(one, tuple) else [one]
        names.append(" ".join(map(cell_text, coordinates)))
    return f"({', '.join(names)})"


def matrix_from_entries(entries: Entries, table: Table, sparse: bool) -> Any:
    """The matrix, which is a sparse one if entries are left out and ``sparse`` allows that.

    An entry that stands twice is not added up. Its two values must agree.
    """
    size = entries.size
    # A place is an index into the flattened matrix. Each value goes to its mirror image too.
    own_places = entries.i * size + entries.j
    mirror_places = entries.j * size + entries.i
    places, slots = np.unique(np.concatenate([mirror_places, own_places]), return_inverse=True)
    mirror_slots, own_slots = np.split(slots, 2)
    values = np.empty(len(places))
    values[mirror_slots] = entries.values
    values[own_slots] = entries.values  # last, so that what the file gives overrides a mirror image
    matrix = csr_matrix((values, np.divmod(places, size)), shape=(size, size))
    _refuse_conflicts(entries, values[own_slots], matrix.diagonal(), table)
    if len(places) == size * size:
        return values.reshape(size, size)
    if not sparse:
        raise _missing_entries_error(entries, places, table)
    return matrix


def _refuse_conflicts(entries: Entries, in_matrix: Floats, variances: Floats, table: Table) -> None:
    """Refuse an entry whose value is not the one that has ended up in the matrix."""
    sigma = np.sqrt(np.abs(variances))
    with np.errstate(invalid="ignore"):
        tolerance = ASYMMETRY_TOLERANCE * sigma[entries.i] * sigma[entries.j]
        conflicts = np.flatnonzero(np.abs(in_matrix - entries.values) > tolerance)
    if len(conflicts):
        row = int(conflicts[0])
        entry = bin_name(entries.bins[entries.i[row]], entries.bins[entries.j[row]])
        raise InputError(
            f"{table.row_name(row)} gives {entries.values[row]:.6g} for the entry {entry}, which "
            f"another row gives as {in_matrix[row]:.6g}. Keep one of them."
        )


def _missing_entries_error(entries: Entries, places: Indices, table: Table) -> InputError:
    size = entries.size
    rows, columns = np.divmod(places, size)
    n_missing = size * (size + 1) // 2 - np.count_nonzero(rows <= columns)
    # The places are sorted, so they run 0, 1, 2, ... up to the first that is missing.
    first_missing = np.count_nonzero(places == np.arange(len(places)))
    row, column = divmod(int(first_missing), size)
    return InputError(
        f"{table.name} lacks {n_missing} entries of the matrix, the first of them "
        f"{bin_name(entries.bins[row], entries.bins[column])}. It may be truncated or miss a "
        "block; if the entries left out are zero, add sparse: true."
    )
