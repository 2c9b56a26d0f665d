"""Any source as a vector, a matrix, an array or labels."""

from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.indices import is_sequence
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.sources import Source, parse_sources
from covlike_cobaya.inputs.table import Table, cell_text
from covlike_cobaya.stats.arrays import Floats


def read_vector(source: Any, what: str, path: Folder = None) -> Floats:
    """Read a source as a finite vector: its columns one after another, its parts end to end.

    Parameters
    ----------
    source : source
        Inline numbers, a file name, a mapping or a list of them, as an option takes.
    what : str
        Its name in messages.
    path : str or Path, optional
        The folder of relative file names.

    Returns
    -------
    ndarray of shape (n,)
        A new array of doubles.
    """
    vectors = []
    for part in parse_sources(source, what, path, ["x"]):
        table = part.read()
        vectors.append(as_vector(table, part))
        _check_finite(table)
    return np.concatenate(vectors)


def read_matrix(source: Any, what: str, path: Folder = None, *, finite: bool = True) -> Floats:
    """Read a source as it is stored, in two dimensions. A flat list is one row; parts add rows.

    Parameters
    ----------
    source : source
        Inline numbers, a file name, a mapping or a list of them, as an option takes.
    what : str
        Its name in messages.
    path : str or Path, optional
        The folder of relative file names.
    finite : bool
        If false NaN passes, for a caller that will cut some of it away.

    Returns
    -------
    ndarray of shape (rows, columns)
    """
    matrices = []
    for part in parse_sources(source, what, path):
        table = part.read()
        if table.values.ndim > 2:
            raise InputError(
                f"{table.name} must be a table; it has the shape {table.values.shape}."
            )
        if finite:
            _check_finite(table)
        matrices.append(np.atleast_2d(table.floats()))
    return _stack(matrices, what)


def read_array(source: Any, what: str, path: Folder = None) -> Floats:
    """Read a source in the shape it is stored in, NaN and all.

    Parameters
    ----------
    source : source
        Inline numbers, a file name, a mapping or a list of them, as an option takes.
    what : str
        Its name in messages.
    path : str or Path, optional
        The folder of relative file names.

    Returns
    -------
    ndarray
        Its parts are joined along the first axis.
    """
    arrays = [part.read().floats() for part in parse_sources(source, what, path)]
    return _stack(arrays, what)


def expand_files(source: Any, what: str, path: Folder = None) -> list[Any]:
    """Spell a glob or a list out, as one source for each file and each key that matches.

    Parameters
    ----------
    source : source
        Inline numbers, a file name, a mapping or a list of them, as an option takes.
    what : str
        Its name in messages.
    path : str or Path, optional
        The folder of relative file names.

    Returns
    -------
    list of dict
        In natural order. Inline values stay one source.
    """
    expanded: list[Any] = []
    for part in parse_sources(source, what, path):
        if "values" in part.options:
            expanded.append(dict(part.options))
        for file in part.files():
            one_file = {**part.options, "file": str(file.absolute())}
            if part.has_many_keys():
                expanded += [{**one_file, "key": table.key} for table in part.open_all(file)]
            else:
                expanded.append(one_file)
    return expanded


def read_labels(source: Any, what: str, path: Folder = None) -> list[str]:
    """Read a source as a list of labels, such as one for each bin.

    Parameters
    ----------
    source : source
        An inline list, or columns of text or numbers.
    what : str
        Its name in messages.
    path : str or Path, optional
        The folder of relative file names.
    """
    if _is_flat_list(source):
        source = {"values": source}  # the words in it are labels, and not file names
    return [label for part in parse_sources(source, what, path) for label in _labels(part)]


def as_vector(table: Table, source: Source) -> Floats:
    """A table from ``source`` as a vector. Several columns count only if they were asked for."""
    if "columns" not in source.options and not table.is_vector:
        raise InputError(
            f"{table.name} must be a vector, but it has the shape {table.values.shape}. Say which "
            "columns to use, as in {file: ..., columns: [1, 2]}."
        )
    return table.floats().ravel(order="F")


def _is_flat_list(values: Any) -> bool:
    return is_sequence(values) and all(map(np.isscalar, values))


def _labels(source: Source) -> list[str]:
    columns = source.options.get("columns")
    if columns is None and _is_flat_list(source.options.get("values")):
        return [cell_text(item) for item in source.options["values"]]
    table = source.open()
    if columns is not None:
        positions, _ = table.find_columns(columns)
    elif table.is_vector:
        positions = list(range(table.width))
    else:
        raise InputError(
            f"{table.name} must be one column, but it has the shape {table.values.shape}. Say "
            "which to use, as in {file: ..., columns: 1}."
        )
    return [label for column in positions for label in _column_labels(table, column)]


def _column_labels(table: Table, column: int) -> list[str]:
    if table.cells and column in table.text_columns:
        labels = [cell_text(row[column]) for row in table.cells()]
    else:
        labels = [cell_text(number) for number in table.values.reshape(-1, table.width)[:, column]]
    if "" in labels:
        raise InputError(f"{table.row_name(labels.index(''))} has no value. Every point needs one.")
    return labels


def _check_finite(table: Table) -> None:
    if not np.isfinite(table.values).all():
        first_index = np.argwhere(~np.isfinite(table.values))[0]
        raise table.not_finite_error(first_index)


def _stack(arrays: list[Floats], what: str) -> Floats:
    if len({array.shape[1:] for array in arrays}) > 1:
        raise InputError(
            f"{what} joins parts of the shapes {listing(array.shape for array in arrays)}, which "
            "may differ only in their number of rows."
        )
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
