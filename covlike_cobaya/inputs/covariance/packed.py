"""Matrices stored as bare values: a square, flattened, one triangle, or only the diagonal."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import diags

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.table import Table
from covlike_cobaya.stats.arrays import Floats

#: For each layout that is possible, a function that builds the matrix. Most are never called.
Builders = dict[str, Callable[[], Any]]


def packed_layouts(table: Table, size: int, stated_layout: str | None) -> Builders:
    """Every such layout that the table's shape allows for a matrix of ``size`` bins."""
    builders: Builders = {}
    if _is_square(table, size):
        filled_half = _filled_half(table, size, stated_layout)
        if filled_half is not None:
            return {filled_half: partial(_from_half_filled, table, size)}
        builders["square"] = partial(_from_square, table, size)
        # A single value or a Fortran record is also a vector, which a stated layout may mean.
        if stated_layout is None or not table.is_vector:
            return builders
    if table.values.size == size and (table.is_vector or table.picked_columns):
        builders["variances"] = partial(_from_diagonal, table, power=1)
        builders["errors"] = partial(_from_diagonal, table, power=2)
    if table.is_vector or _may_be_wrapped_vector(table, size):
        builders |= _vector_layouts(table, size)
    return builders


def _is_square(table: Table, size: int) -> bool:
    # Neither a Fortran record nor a single number has a shape of its own.
    if table.fortran or size == 1:
        return table.values.size == size * size
    return table.values.shape == (size, size)


def _filled_half(table: Table, size: int, stated_layout: str | None) -> str | None:
    """``upper`` or ``lower``, if that half of a square is meant and the other holds only zeros."""
    if size == 1:
        return None
    square = table.values.reshape(size, size)
    if (table.fortran or stated_layout == "upper") and not np.tril(square, -1).any():
        return "upper"
    if (table.fortran or stated_layout == "lower") and not np.triu(square, 1).any():
        return "lower"
    return None


def _may_be_wrapped_vector(table: Table, size: int) -> bool:
    """Whether it is text that may hold one long vector, broken over lines of equal length."""
    if table.lines is None or table.picked_columns:
        return False
    # Lines of ``size`` numbers, or as many numbers as there are lines, would be rows of a matrix.
    return table.width not in (size, len(table.values))


def _vector_layouts(table: Table, size: int) -> Builders:
    """The layouts of one long vector, whose first value may be the size of the matrix."""
    half_by_lines = _half_by_lines(table, size)
    halves = ["upper", "lower"] if half_by_lines is None else [half_by_lines]
    starts = [0, 1] if table.values.flat[0] == size else [0]
    builders: Builders = {}
    for start in starts:
        n_values = table.values.size - start
        if n_values == size * size and half_by_lines is None:
            builders["flat"] = partial(_from_flat, table, start, size)
        if n_values == size * (size + 1) // 2:
            for half in halves:
                builders[half] = partial(_from_triangle, table, start, size, half)
    return builders


def _half_by_lines(table: Table, size: int) -> str | None:
    """``upper`` or ``lower``, if the lines of the text have the lengths of that triangle's rows."""
    rising = tuple(range(1, size + 1))
    for half, row_lengths in ("lower", rising), ("upper", rising[::-1]):
        after_a_line_with_the_size = (1, *row_lengths)
        if table.line_sizes in (row_lengths, after_a_line_with_the_size):
            return half
    return None


def _from_square(table: Table, size: int) -> Floats:
    return table.floats().reshape(size, size)


def _from_half_filled(table: Table, size: int) -> Floats:
    triangle = _from_square(table, size)
    return triangle + triangle.T - np.diag(triangle.diagonal())


def _from_flat(table: Table, start: int, size: int) -> Floats:
    return table.floats().ravel()[start:].reshape(size, size)


def _from_triangle(table: Table, start: int, size: int, half: str) -> Floats:
    values = table.floats().ravel()[start:]
    in_lower = np.tri(size, dtype=bool)
    in_half = in_lower if half == "lower" else in_lower.T
    matrix = np.zeros((size, size))
    matrix[in_half] = values
    matrix.T[in_half] = values
    return matrix


def _from_diagonal(table: Table, power: int) -> Any:
    """A sparse matrix with the values, raised to this power, on its diagonal."""
    if (table.values < 0).any():
        index = np.argwhere(table.values < 0)[0]
        raise InputError(
            f"{table.cell_name(index)} is {table.values[tuple(index)]:g}, but variances and "
            "errors cannot be negative."
        )
    return diags(table.floats().ravel(order="F") ** power, format="csr")
