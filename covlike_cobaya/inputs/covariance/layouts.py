"""The ways to store a symmetric matrix, told apart by the length of the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import issparse

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.covariance.entries import (
    INDEXED_LAYOUTS,
    indexed_entries,
    listed_entries,
    matrix_from_entries,
)
from covlike_cobaya.inputs.covariance.packed import Builders, packed_layouts
from covlike_cobaya.inputs.limits import DATA_LIMIT, Limit
from covlike_cobaya.inputs.sources import Source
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
    "listed": "entries listed by the coordinates of their two points",
    "variances": "a vector of variances",
    "errors": "a vector of errors (standard deviations)",
}
#: A layout is ruled out if its correlation matrix has an eigenvalue below minus this. That leaves
#: room for a semi-definite matrix that was rounded.
_EIGENVALUE_SLACK = 1e-4


@dataclass(eq=False)
class SquareMatrix:
    """The matrix that a table holds, and how it was stored."""

    #: A new array, or a SciPy sparse matrix: see `dense`.
    matrix: Any
    layout: str
    #: The table, with only the columns that were asked for.
    table: Table
    #: In the layout ``listed``, the coordinates of each row's bin.
    coordinates: Sequence[tuple[Any, ...]] = ()

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @property
    def is_diagonal(self) -> bool:
        """Whether only the diagonal was stored."""
        return self.layout in ("variances", "errors")


def dense(matrix: Any) -> Floats:
    """A matrix that may be sparse, as an array."""
    return matrix.toarray() if issparse(matrix) else matrix


def to_square(whole: Table, source: Source, sizes: Sequence[int] | None) -> SquareMatrix:
    """The matrix in a table, of the first of ``sizes`` that fits; with None, of its own size."""
    search = _LayoutSearch(whole, source)
    if sizes:
        found = search.by_size(sizes) or search.by_coordinates(sizes)
    else:
        # The number of values is the weakest clue, as a list of entries may match it by chance.
        found = (
            search.by_size(search.evident_sizes())
            or search.by_coordinates(sizes=None)
            or search.by_size(search.packed_sizes())
        )
    if found is None:
        raise _no_layout_error(search.table, sizes, search.stated_layout)
    return found


class _LayoutSearch:
    """Tries the layouts on one table, as far as the keys of its source allow them."""

    def __init__(self, whole: Table, source: Source) -> None:
        options = source.options
        self.stated_layout: str | None = options.get("layout")
        if self.stated_layout is not None:
            as_choice(self.stated_layout, f"{source.what}.layout", LAYOUTS)
        self._sparse = as_flag(options.get("sparse", False), f"{source.what}.sparse")
        self.table = whole.pick(options.get("columns"))
        # Picking drops the columns of labels, but those may be the coordinates of listed entries.
        self._with_labels = self.table if "columns" in options else whole
        self._indexed = indexed_entries(self.table)

    def evident_sizes(self) -> list[int]:
        """The sizes that the table shows: as a square, or by indices with a whole diagonal."""
        sizes = []
        if self.table.width == len(self.table.values):
            sizes.append(self.table.width)
        if self._indexed is not None:
            n_diagonal = np.count_nonzero(self._indexed.i == self._indexed.j)
            if 1 < self._indexed.size <= min(DATA_LIMIT.most, int(n_diagonal)):
                sizes.append(self._indexed.size)
        return sizes

    def packed_sizes(self) -> list[int]:
        """The sizes that the number of values would give."""
        n_values = self.table.values.size
        if_flat = math.isqrt(n_values)
        if_triangle = (math.isqrt(8 * n_values + 1) - 1) // 2  # solves n (n + 1) / 2 = n_values
        if_diagonal = n_values
        return [size for size in (if_flat, if_triangle, if_diagonal) if size <= DATA_LIMIT.most]

    def by_size(self, sizes: Sequence[int]) -> SquareMatrix | None:
        """The matrix of the first of these sizes for which the table has a layout."""
        for size in sizes:
            builders = self._builders(size)
            if builders:
                return _choose(builders, self.table)
        return None

    def by_coordinates(self, sizes: Sequence[int] | None) -> SquareMatrix | None:
        """The matrix, if the table lists its entries by the coordinates of their bins."""
        if self.stated_layout not in (None, "listed"):
            return None
        entries = listed_entries(self._with_labels, stated=self.stated_layout == "listed")
        if entries is None or (sizes is not None and entries.size not in sizes):
            return None
        matrix = matrix_from_entries(entries, self.table, self._sparse)
        return SquareMatrix(matrix, "listed", self.table, entries.bins)

    def _builders(self, size: int) -> Builders:
        stated = self.stated_layout
        builders = packed_layouts(self.table, size, stated)
        if self._indexed is not None and self._indexed.size == size:
            if stated is None:
                # Columns that hold just the right indices are no chance in a wrapped vector. Only
                # a small square could still look like this.
                builders = _only("square", builders)
            build = partial(matrix_from_entries, self._indexed, self.table, self._sparse)
            builders[self._indexed.layout] = build
        return builders if stated is None else _only(stated, builders)


def _only(layout: str, builders: Builders) -> Builders:
    return {layout: builders[layout]} if layout in builders else {}


def _choose(builders: Builders, table: Table) -> SquareMatrix:
    """Build the only layout that fits the table's shape, or the only one that is a covariance."""
    if len(builders) == 1:
        [(layout, build)] = builders.items()
        return SquareMatrix(build(), layout, table)
    if "variances" in builders and "errors" in builders:
        raise InputError(
            f"{table.name} has one value a point, which may be variances or errors. Add "
            "layout: variances or layout: errors."
        )
    possible = _possible_covariances(builders)
    if len(possible) == 1:
        [(layout, matrix)] = possible.items()
        return SquareMatrix(matrix, layout, table)
    if not possible and "square" in builders:
        # Later checks will say what is wrong with it, which helps more than a list of layouts.
        return SquareMatrix(builders["square"](), "square", table)
    choices = " or ".join(f"layout: {name} ({LAYOUTS[name]})" for name in possible or builders)
    verdict = "each gives" if possible else "none gives"
    raise InputError(
        f"{table.name} can be read in more than one way, and {verdict} a symmetric, positive "
        f"definite matrix. Add {choices}."
    )


def _possible_covariances(builders: Builders) -> dict[str, Floats]:
    """The different matrices that could be a covariance, each under its first layout."""
    possible: dict[str, Floats] = {}
    for layout, build in builders.items():
        try:
            matrix = dense(build())
        except InputError:
            continue
        is_new = not any(np.array_equal(matrix, other) for other in possible.values())
        if is_new and _could_be_covariance(matrix):
            possible[layout] = matrix
    return possible


def _could_be_covariance(matrix: Floats) -> bool:
    try:
        check_symmetric(matrix, "")
    except InputError:
        return False
    variances = matrix.diagonal()
    # A bin with no variance can have no covariance with another.
    if (variances < 0).any() or matrix[variances == 0].any():
        return False
    scale = np.where(variances > 0, variances, 1.0) ** -0.5
    with np.errstate(over="ignore"):
        correlation = matrix * scale * scale[:, None]
    # A Cholesky factorisation succeeds only if every eigenvalue is positive, so we raise them all
    # by the slack first. LAPACK gets the transpose, which it can use without a copy.
    np.fill_diagonal(correlation, 1 + _EIGENVALUE_SLACK)
    _, failed_row = lapack.dpotrf(correlation.T, overwrite_a=1)
    return failed_row == 0


def _no_layout_error(table: Table, sizes: Sequence[int] | None, layout: str | None) -> InputError:
    found = _describe(table)
    misfit = f"does not fit layout: {layout}" if layout else "fits no layout"
    if sizes is None:
        return InputError(f"{table.name} {found}, which {misfit} of a covariance of any size.")
    n = sizes[0]
    after_cuts = f" ({sizes[-1]} after cuts)" if sizes[-1] != n else ""
    return InputError(
        f"{table.name} {found}, which {misfit} for the data's {n} points before cuts{after_cuts}: "
        f"a square is {n} x {n}, {n * n} values when flattened, and {n * (n + 1) // 2} as a "
        "triangle. Check that it belongs to this data and is not truncated. If it is a larger "
        "matrix, pick the data's rows of it with indices."
    )


def _describe(table: Table) -> str:
    """What a table shows of its size. Refuses one that claims a size beyond the limit."""
    values = table.values
    if table.is_vector:
        first = float(values.flat[0])
        may_be_size = first.is_integer() and first > 1 and values.size > 1
        if not may_be_size:
            return f"has {values.size} values"
        if not _all_whole(values.flat[1:200]):  # among other whole numbers it would mean nothing
            Limit(DATA_LIMIT.most, "rows in its first value").check(first, table.name)
        return f"has {values.size} values, the first of which is {first:.0f}"
    if values.ndim == 2 and table.width in INDEXED_LAYOUTS and _all_whole(values[:, :2]):
        low, high = values[:, :2].min(), values[:, :2].max()
        Limit(DATA_LIMIT.most, "as an index").check(high, table.name)
        return f"has the shape {values.shape}, with indices from {low:.0f} to {high:.0f}"
    return f"has the shape {values.shape}"


def _all_whole(values: Any) -> bool:
    return bool(np.isfinite(values).all() and (values == np.floor(values)).all())
