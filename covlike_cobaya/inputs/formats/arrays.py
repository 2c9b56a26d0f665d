"""An array from a binary file, or one given inline, as a table."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.table import Header, Table, cell_text

#: An imaginary part below this fraction of the real one is rounding, from single precision too.
NEGLIGIBLE_IMAGINARY = 1e-4

# NumPy's codes for kinds of dtype. The real ones are boolean, integer, unsigned and float.
_REAL = "biuf"
_COMPLEX = "c"
_STRING = "SU"


def array_table(array: NDArray[Any], name: str, key: str | None = None) -> Table:
    """A plain array as it is; one with named fields, or of strings, as a table of columns."""
    if array.size == 0:
        raise InputError(f"{name} is empty: it has the shape {array.shape}.")
    array = _real_if_possible(np.atleast_1d(array))
    if array.dtype.kind in _REAL:
        return Table(name, array, key=key)
    most_axes = 1 if array.dtype.names else 2
    if array.ndim > most_axes:
        raise _not_real_error(array, name)
    return _table_of_columns(array, name, key)


def _table_of_columns(array: NDArray[Any], name: str, key: str | None) -> Table:
    column_names, columns = _split_columns(array)
    not_real = [i for i, column in enumerate(columns) if column.dtype.kind not in _REAL]
    if len(not_real) == len(columns):
        # With no numbers at all, it is of use only if it holds nothing but labels.
        for column in columns:
            if column.dtype.kind not in _STRING:
                raise _not_real_error(column, name)
    # The blank is in single precision, so that it does not widen the columns that are.
    blank = np.full(len(array), np.nan, dtype=np.float32)
    numbers = [column if column.dtype.kind in _REAL else blank for column in columns]
    headers = [Header(tuple(column_names))] if array.dtype.names else []
    return Table(
        name,
        np.column_stack(numbers),
        headers=lambda: headers,
        cells=lambda: [[cell_text(cell) for cell in row] for row in zip(*columns, strict=True)],
        text_columns=dict.fromkeys(not_real, 0),
        # A complex column is no label. It must be refused, and not passed over.
        label_columns=frozenset(i for i in not_real if columns[i].dtype.kind != _COMPLEX),
        key=key,
    )


def _split_columns(array: NDArray[Any]) -> tuple[list[str], list[NDArray[Any]]]:
    """The names and the columns. A field whose cells are vectors gives several of one name."""
    fields = {field: array[field] for field in array.dtype.names or ()} or {"": array}
    names, columns = [], []
    for field, values in fields.items():
        for column in np.asarray(values).reshape(len(array), -1).T:
            names.append(field)
            columns.append(_real_if_possible(column))
    return names, columns


def _real_if_possible(array: NDArray[Any]) -> NDArray[Any]:
    """The real part, if the imaginary one is only rounding."""
    if array.dtype.kind != _COMPLEX:
        return array
    if (np.abs(array.imag) > NEGLIGIBLE_IMAGINARY * np.abs(array.real)).any():
        return array
    return array.real


def _not_real_error(array: NDArray[Any], name: str) -> InputError:
    return InputError(
        f"{name} holds {array.dtype.name} values, not real numbers. Save it as an array of floats."
    )
