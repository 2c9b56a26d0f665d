"""The ways to store a symmetric matrix, told apart by the length of the data."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.indexed import fits_indexed, from_indexed
from covlike_cobaya.inputs.limits import MAX_DATA, check_limit
from covlike_cobaya.inputs.readers import as_floats
from covlike_cobaya.inputs.table import Table
from covlike_cobaya.options import as_choice, as_flag
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.definiteness import check_symmetric

LAYOUTS = {
    "square": "a square matrix",
    "flat": "a flattened matrix",
    "upper": "the upper triangle, row by row",
    "lower": "the lower triangle, row by row",
    "indexed": "rows of i, j, value",
    "cosmolike": "CosmoLike's ten columns, the last two added",
    "variances": "a vector of variances",
    "errors": "a vector of errors (standard deviations)",
}
#: A reading is possible unless its correlation matrix has an eigenvalue below minus this, which
#: leaves room for a semi-definite matrix that was rounded.
_SLACK = 1e-4

Readings = dict[str, Callable[[], Floats]]


def to_square(
    table: Table, sizes: Sequence[int], options: Mapping[str, Any], what: str
) -> tuple[Floats, str]:
    """A new square matrix of the first of ``sizes`` that fits, and its layout."""
    layout = options.get("layout")
    if layout is not None:
        as_choice(layout, f"{what}.layout", LAYOUTS)
    sparse = as_flag(options.get("sparse", False), f"{what}.sparse")
    for size in sizes:
        readings = _readings(table, size, sparse, layout)
        if layout is not None:
            readings = {layout: readings[layout]} if layout in readings else {}
        if readings:
            return _choose(readings, table)
    raise _no_fit(table, sizes, layout)


def _readings(table: Table, n: int, sparse: bool, layout: str | None) -> Readings:
    """Every layout that the table's shape allows for n points, each ready to be built."""
    values, readings = table.values, Readings()
    vector = values.size == max(values.shape)
    if values.shape == (n, n) or values.size == n == 1:
        readings["square"] = lambda: as_floats(table).reshape(n, n)
        if layout in ("upper", "lower") and not vector:
            empty_half = not np.tril(values if layout == "upper" else values.T, -1).any()
            readings |= {layout: lambda: _mirrored(as_floats(table))} if empty_half else {}
    if fits_indexed(table, n):
        kind = "indexed" if table.width == 3 else "cosmolike"
        readings[kind] = partial(from_indexed, table, n, sparse)
    if readings and (layout is None or not vector):
        return readings
    if values.size == n and (vector or table.positions):
        readings["variances"] = partial(_diagonal, table, 1)
        readings["errors"] = partial(_diagonal, table, 2)
    # Text may wrap one long vector over lines of any length but n, which would be matrix rows.
    if vector or (table.lines and not table.positions and table.width not in (n, len(values))):
        triangles = _triangles(table.row_sizes, n)
        for skip in (0, 1) if values.flat[0] == n else (0,):
            if values.size - skip == n * n and len(triangles) == 2:
                readings["flat"] = partial(_unpacked, table, skip, n, "flat")
            if values.size - skip == n * (n + 1) // 2:
                readings |= {side: partial(_unpacked, table, skip, n, side) for side in triangles}
    return readings


def _choose(readings: Readings, table: Table) -> tuple[Floats, str]:
    if len(readings) == 1:
        [(layout, build)] = readings.items()
        return build(), layout
    if {"variances", "errors"} <= set(readings):
        raise InputError(
            f"{table.name} has one value a point, which may be variances or errors. Add "
            "layout: variances or layout: errors."
        )
    possible: dict[str, Floats] = {}
    for layout, build in readings.items():
        try:
            matrix = build()
        except InputError:
            continue
        if _could_be_covariance(matrix) and not any(
            np.array_equal(matrix, other) for other in possible.values()
        ):
            possible[layout] = matrix
    if len(possible) == 1:
        [(layout, matrix)] = possible.items()
        return matrix, layout
    if not possible and "square" in readings:  # its faults are named later
        return readings["square"](), "square"
    choices = " or ".join(f"layout: {name} ({LAYOUTS[name]})" for name in possible or readings)
    verdict = "each gives" if possible else "none gives"
    raise InputError(
        f"{table.name} can be read in more than one way, and {verdict} a symmetric, positive "
        f"definite matrix. Add {choices}."
    )


def _could_be_covariance(matrix: Floats) -> bool:
    try:
        check_symmetric(matrix, "")
    except InputError:
        return False
    variances = matrix.diagonal()
    if (variances < 0).any() or matrix[variances == 0].any():
        return False
    scale = np.where(variances > 0, variances, 1.0) ** -0.5
    with np.errstate(over="ignore"):
        correlation = matrix * scale * scale[:, None]
    np.fill_diagonal(correlation, 1 + _SLACK)
    return lapack.dpotrf(correlation.T, overwrite_a=1)[1] == 0


def _triangles(row_sizes: tuple[int, ...] | None, n: int) -> list[str]:
    """The triangles that are possible: just one, if the lines are its rows."""
    rising = tuple(range(1, n + 1))
    for side, rows in ("lower", rising), ("upper", rising[::-1]):
        if row_sizes in (rows, (1, *rows)):
            return [side]
    return ["upper", "lower"]


def _unpacked(table: Table, skip: int, n: int, layout: str) -> Floats:
    values = as_floats(table).ravel()[skip:]
    if layout == "flat":
        return values.reshape(n, n)
    matrix, lower = np.zeros((n, n)), np.tri(n, dtype=bool)
    filled = lower if layout == "lower" else lower.T
    matrix[filled] = matrix.T[filled] = values
    return matrix


def _mirrored(triangle: Floats) -> Floats:
    return triangle + triangle.T - np.diag(triangle.diagonal())


def _diagonal(table: Table, power: int) -> Floats:
    if (table.values < 0).any():
        index = np.argwhere(table.values < 0)[0]
        raise InputError(
            f"{table.place(index)} is {table.values[tuple(index)]:g}, but variances and errors "
            "cannot be negative."
        )
    return np.diag(as_floats(table).ravel(order="F") ** power)


def _no_fit(table: Table, sizes: Sequence[int], layout: str | None) -> InputError:
    values, n = table.values, sizes[0]
    found = f"has the shape {values.shape}"
    if values.size == max(values.shape):
        found = f"has {values.size} values"
        first = float(values.flat[0])
        if first.is_integer() and first > 1 and values.size > 1:
            if not _all_whole(values.flat[1:200]):
                check_limit(first, MAX_DATA, "rows in its first value", table.name)
            found += f", the first of which is {first:.0f}"
    elif table.width in (3, 10) and values.ndim == 2 and _all_whole(values[:, :2]):
        low, high = values[:, :2].min(), values[:, :2].max()
        check_limit(high, MAX_DATA, "as an index", table.name)
        found += f", with indices from {low:.0f} to {high:.0f}"
    misfit = f"does not fit layout: {layout}" if layout else "fits no layout"
    cut = f" ({sizes[-1]} after cuts)" if sizes[-1] != n else ""
    return InputError(
        f"{table.name} {found}, which {misfit} "
        f"for the data's {n} points before cuts{cut}: a square is {n} x {n}, {n * n} values when "
        f"flattened, and {n * (n + 1) // 2} as a triangle. Check that it belongs to this data and "
        "is not truncated."
    )


def _all_whole(values: Any) -> bool:
    return bool(np.isfinite(values).all() and (values == np.floor(values)).all())
