"""Read a covariance that is given: in any layout, perhaps inverted, perhaps made of several."""

from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.covariance.entries import bin_name
from covlike_cobaya.inputs.covariance.layouts import LAYOUTS, SquareMatrix, dense, to_square
from covlike_cobaya.inputs.covariance.uncut import (
    ASYMMETRY_REMEDY,
    UncutCovariance,
    block_diagonal_of,
    sum_of,
)
from covlike_cobaya.inputs.indices import is_sequence, parse_distinct
from covlike_cobaya.inputs.limits import ROW_LIMIT, VALUE_LIMIT, Limit
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.sources import Source, is_list_of_sources, parse_source
from covlike_cobaya.inputs.table import BinKind, Table
from covlike_cobaya.options import as_flag, as_mapping, brief
from covlike_cobaya.stats import factorize
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.definiteness import check_symmetric
from covlike_cobaya.stats.forms import hartlap_factor

_KEYS = ("layout", "sparse", "inverse", "indices", "symmetrize", "sum", "independent")
#: Triangles whose correlations differ by more than this get a warning, and not just a note.
_LARGE_ASYMMETRY = 0.05


@dataclass(frozen=True)
class CovarianceReader:
    """Reads the covariances of one data vector.

    In its methods, ``sizes`` lists the numbers of bins that the matrix may have: the data's
    before cuts, and perhaps also after. None means that the matrix must show its own size.
    """

    path: Folder
    #: The ways in which the vector divides into data sets, each as a list of their lengths. The
    #: key ``independent`` uses the one that fits. The last is the division into blocks.
    divisions: Sequence[Sequence[int]]
    #: The data's coordinates and kinds, to pair its bins with those that a file names.
    x: Floats | None
    kinds: Sequence[BinKind | None]
    n_sims: int | None = None
    #: Only the covariance that comes from simulations may say ``hartlap_applied``.
    may_have_hartlap: bool = False

    def read(self, source: Any, what: str, sizes: Sequence[int] | None) -> UncutCovariance:
        """The covariance that the option called ``what`` gives."""
        if is_list_of_sources(source):
            if len(source) > 1:
                raise InputError(
                    f"{what} is a list, which does not say how its matrices combine. Write "
                    "{sum: [...]} to add them, or {independent: [...]} for data sets with no "
                    "correlation between them."
                )
            source = source[0]
        if isinstance(source, Mapping):
            if source.get("sum") is not None:
                return self._read_sum(source, what, sizes)
            if source.get("independent") is not None:
                return self._read_independent(source, what, sizes)
        keys = (*_KEYS, "hartlap_applied") if self.may_have_hartlap else _KEYS
        parsed = parse_source(source, what, self.path, keys)
        table = replace(parsed, limit=_row_limit(parsed, sizes)).open(covariance=True)
        return self.from_table(table, parsed, sizes)

    def from_table(
        self, table: Table, source: Source, sizes: Sequence[int] | None
    ) -> UncutCovariance:
        """As `read`, for the table that ``source`` has opened."""
        inverse = _flag(source, "inverse")
        hartlap_applied = _flag(source, "hartlap_applied")
        symmetrize = _flag(source, "symmetrize")
        square, rows, warnings = self._find_matrix(_covariance_table(table), source, sizes)
        name = square.table.name
        notes = [*square.table.notes, *self._layout_notes(square, rows)]

        if symmetrize and not square.is_diagonal:
            square, asymmetry = _symmetrized(square)
            log = warnings if asymmetry > _LARGE_ASYMMETRY else notes
            log.append(
                f"{name}: its two triangles are averaged. Their correlation coefficients differ "
                f"by up to {asymmetry:.2g}."
            )
        zeroed_rows = np.zeros(0, dtype=np.intp)
        if inverse:
            square, zeroed_rows = _inverted(square)
        if len(zeroed_rows):
            notes.append(
                f"{name} is an inverse with {len(zeroed_rows)} of its {square.size} rows zeroed; "
                "those points are cut."
            )
        if hartlap_applied:
            factor = self._hartlap_factor(square.size - len(zeroed_rows), source.what)
            square.matrix /= factor
            notes.append(f"{name}: its Hartlap factor, {factor:.6g}, is taken out.")

        return UncutCovariance(
            name=name,
            size=len(rows),
            submatrix=partial(_submatrix, square, rows),
            zeroed=np.flatnonzero(np.isin(rows, zeroed_rows)),
            notes=tuple(notes),
            warnings=tuple(warnings),
        )

    def _find_matrix(
        self, table: Table, source: Source, sizes: Sequence[int] | None
    ) -> tuple[SquareMatrix, Indices, list[str]]:
        """The matrix in a table, its row for each bin of the data, and warnings about it."""
        has_indices = "indices" in source.options
        rows = None if has_indices else _pair_by_kind(table.kinds, self.kinds)
        if rows is None and not has_indices:
            square = to_square(table, source, sizes)
            rows = np.arange(square.size)
            warnings = list(square.table.warnings)
        else:
            # We are told which rows to take, so the matrix may have more than the data.
            square = to_square(table, source, sizes=None)
            if rows is None:
                what = f"{source.what}.indices"
                rows = parse_distinct(source.options["indices"], square.size, what, "rows")
            # A two-point matrix warns about the order of its rows, which is now settled.
            warnings = [] if table.kinds else list(square.table.warnings)
        if sizes and len(rows) not in sizes:
            raise InputError(
                f"{source.what}.indices picks {len(rows)} of the {square.size} rows of "
                f"{table.name}, but the data has {sizes[0]} points before cuts. Give one index "
                "for each."
            )
        return square, rows, warnings

    def _layout_notes(self, square: SquareMatrix, rows: Indices) -> list[str]:
        """Tell how the matrix was read. Refuses listed bins that are not in the data's order."""
        if square.layout == "square":
            return []
        name = square.table.name
        notes = [f"{name} is read as {LAYOUTS[square.layout]}."]
        if square.layout == "listed":
            coordinates = [square.coordinates[row] for row in rows]
            order = f"{name} has its points in the order {listing(map(bin_name, coordinates), 3)}"
            if not self._may_be_in_order(coordinates):
                raise InputError(
                    f"{order}, and none of those coordinates is in the same order as the data's "
                    "x. Put its rows in the data's order with indices."
                )
            notes.append(f"{order}.")
        return notes

    def _may_be_in_order(self, coordinates: Sequence[tuple[Any, ...]]) -> bool:
        """Whether one of the bins' coordinates rises and falls with the data's, if we can tell."""
        x = self.x
        block_sizes = self.divisions[-1]
        if x is None and len(block_sizes) > 1:
            # We may still assume that x rises within each block, and starts again in the next.
            x = np.concatenate([np.arange(float(size)) for size in block_sizes])
        if x is None or len(x) != len(coordinates) or not np.isfinite(x).all():
            return True
        for coordinate in zip(*coordinates, strict=True):
            _, ranks = np.unique(coordinate, return_inverse=True)  # a coordinate may be text
            if np.array_equal(np.diff(ranks) > 0, np.diff(x) > 0):
                return True
        return False

    def _hartlap_factor(self, size: int, what: str) -> float:
        """The factor for the file's own size, which may differ from the data's after cuts."""
        if self.n_sims is None:
            raise InputError(
                f"{what}.hartlap_applied needs n_sims, the number of simulations behind the "
                "matrix, to take the factor out. Add n_sims."
            )
        if self.n_sims <= size + 2:
            raise InputError(
                f"{what}.hartlap_applied: a matrix of {size} points has no Hartlap factor with "
                f"n_sims = {self.n_sims}; that takes at least {size + 3}. Check n_sims."
            )
        return hartlap_factor(self.n_sims, size)

    def _read_sum(self, source: Any, what: str, sizes: Sequence[int] | None) -> UncutCovariance:
        items = _items_under("sum", source, what)
        name = f"{what}.sum"
        terms = [self.read(item, f"{name}[{i}]", sizes) for i, item in enumerate(items)]
        if len({term.size for term in terms}) > 1:
            raise _sizes_error(name, terms, sizes)
        return sum_of(terms, name)

    def _read_independent(
        self, source: Any, what: str, sizes: Sequence[int] | None
    ) -> UncutCovariance:
        items = _items_under("independent", source, what)
        name = f"{what}.independent"
        division = self._division_into(len(items), sizes)
        blocks = []
        start = 0
        for i, item in enumerate(items):
            if division is None:
                # We cannot tell which bins this matrix belongs to, so it is compared with none.
                reader, block_sizes = self._for_bins(start, start), None
            else:
                reader, block_sizes = self._for_bins(start, start + division[i]), [division[i]]
            blocks.append(reader.read(item, f"{name}[{i}]", block_sizes))
            start += blocks[-1].size
        if sizes and sum(block.size for block in blocks) not in sizes:
            raise _sizes_error(name, blocks, sizes)
        return block_diagonal_of(blocks, name)

    def _division_into(self, n_sets: int, sizes: Sequence[int] | None) -> Sequence[int] | None:
        """The lengths of so many data sets, if the vector divides into them."""
        for division in self.divisions:
            if sizes and len(division) == n_sets and sum(division) in sizes:
                return division
        return None

    def _for_bins(self, start: int, stop: int) -> "CovarianceReader":
        x = None if self.x is None else self.x[start:stop]
        return replace(self, x=x, kinds=self.kinds[start:stop])


def _flag(source: Source, key: str) -> bool:
    return as_flag(source.options.get(key, False), f"{source.what}.{key}")


def _row_limit(source: Source, sizes: Sequence[int] | None) -> Limit:
    if not sizes or "indices" in source.options:
        return VALUE_LIMIT  # the matrix may be of any size
    # The longest layout has one row for each entry, after one that gives the size.
    return Limit(max(ROW_LIMIT.most, sizes[0] ** 2 + 1), "rows")


def _items_under(key: str, source: Any, what: str) -> Sequence[Any]:
    """The covariances under ``sum`` or ``independent``, beside which no other key may stand."""
    items = as_mapping(source, what, [key])[key]
    if not is_sequence(items) or len(items) == 0:
        raise InputError(f"{what}.{key} must be a list of covariances; got {brief(items)}.")
    return items


def _sizes_error(
    name: str, parts: Sequence[UncutCovariance], sizes: Sequence[int] | None
) -> InputError:
    wanted = f"one of {sizes[0]} points" if sizes else "one"
    found = listing(part.size for part in parts)
    return InputError(f"{name} has matrices of the sizes {found}, which do not make {wanted}.")


def _covariance_table(table: Table) -> Table:
    """The table itself, or the covariance that comes with it if it is a survey's data."""
    if table.survey is None:
        return table
    if table.survey.covariance is None:
        raise InputError(
            f"{table.name} holds no covariance. Give simulations, or covariance from another file."
        )
    return table.survey.covariance()


def _pair_by_kind(
    matrix_kinds: Sequence[BinKind] | None, data_kinds: Sequence[BinKind | None]
) -> Indices | None:
    """The matrix's row for each bin of the data, if both say what their bins measure."""
    if not matrix_kinds or not data_kinds or None in data_kinds:
        return None
    of_matrix = [(data_type.upper(), tracers) for data_type, tracers in matrix_kinds]
    of_data = [(data_type.upper(), tracers) for data_type, tracers in filter(None, data_kinds)]
    rows = _pair_by_label(of_matrix, of_data)
    if rows is not None:
        return rows
    # The matrix may not name its tracers, so we try again with the data types alone.
    return _pair_by_label(
        [data_type for data_type, _ in of_matrix], [data_type for data_type, _ in of_data]
    )


def _pair_by_label(of_matrix: Sequence[Hashable], of_data: Sequence[Hashable]) -> Indices | None:
    """Give the bins with each label the rows with that label, in order. None if counts differ."""
    rows: defaultdict[Hashable, deque[int]] = defaultdict(deque)
    for row, label in enumerate(of_matrix):
        rows[label].append(row)
    if any(len(rows[label]) != count for label, count in Counter(of_data).items()):
        return None
    return np.array([rows[label].popleft() for label in of_data])


def _symmetrized(square: SquareMatrix) -> tuple[SquareMatrix, float]:
    """The mean of the two triangles, and their largest difference in correlation."""
    matrix = dense(square.matrix)
    if np.triu(matrix, 1).any() != np.tril(matrix, -1).any():
        raise InputError(
            f"{square.table.name} has one triangle empty, so symmetrize would halve its "
            "correlations. Use layout: upper or layout: lower in its place."
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        sigma = np.sqrt(np.abs(matrix.diagonal()))
        differences = np.abs(matrix - matrix.T) / sigma / sigma[:, None]
        mean = (matrix + matrix.T) / 2
    largest = differences.max(initial=0, where=np.isfinite(differences))
    return replace(square, matrix=mean), float(largest)


def _inverted(square: SquareMatrix) -> tuple[SquareMatrix, Indices]:
    """The covariance from its inverse, and the rows that are all zero, which stay so.

    To save memory, the result is written over the inverse.
    """
    name = square.table.name
    if square.is_diagonal:
        matrix = square.matrix
        is_used = matrix.diagonal() != 0
    else:
        matrix = dense(square.matrix)
        is_used = matrix.any(axis=1)
    used_rows = np.flatnonzero(is_used)
    if len(used_rows) == 0:
        raise InputError(f"{name} is an inverse whose rows are all zero, which cuts every point.")
    if square.is_diagonal:
        matrix.eliminate_zeros()  # it is sparse, so its data are then the entries to invert
        matrix.data = 1 / matrix.data
    else:
        check_symmetric(matrix, name, remedy=ASYMMETRY_REMEDY)
        used = np.ix_(used_rows, used_rows)
        factor = factorize(matrix if is_used.all() else matrix[used], name, used_rows)
        # If the matrix is L Lᵀ, then its inverse is L⁻ᵀ L⁻¹.
        inverse_factor = factor.whiten(np.eye(len(used_rows)))
        matrix[used] = inverse_factor.T @ inverse_factor
    return replace(square, matrix=matrix), np.flatnonzero(~is_used)


def _submatrix(square: SquareMatrix, rows: Indices, keep: Indices) -> Floats:
    """The covariance of the bins ``keep``, where ``rows`` gives the matrix's row for each bin."""
    used = rows[keep]
    uses_all = np.array_equal(used, np.arange(square.size))
    submatrix = dense(square.matrix if uses_all else square.matrix[used][:, used])
    # For a square of text we can name the line of a bad entry. The others are named by their bins.
    table = square.table
    if table.lines and square.layout == "square" and not np.isfinite(submatrix).all():
        row, column = used[np.argwhere(~np.isfinite(submatrix))[0]]
        if np.isfinite(table.values[row, column]):  # symmetrize took it from the other triangle
            row, column = column, row
        raise table.not_finite_error([row, column], ", or cut its bins (select)")
    return submatrix
