"""A covariance that is given: in any layout, perhaps inverted, perhaps made of several."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.entries import point_name
from covlike_cobaya.inputs.indices import is_sequence, parse_distinct
from covlike_cobaya.inputs.layouts import LAYOUTS, dense, to_square
from covlike_cobaya.inputs.limits import ROWS, VALUES, Limit
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.sources import Source, is_joined, parse_source
from covlike_cobaya.inputs.table import Kind, Table
from covlike_cobaya.options import as_flag, as_mapping, brief
from covlike_cobaya.stats import factorize
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.definiteness import check_symmetric
from covlike_cobaya.stats.forms import hartlap_factor

KEYS = ("layout", "sparse", "inverse", "indices", "symmetrize", "sum", "independent")
_ASYMMETRY_REMEDY = (
    " To take the mean of the two triangles, give it as {file: ..., symmetrize: true}; if one of "
    "them is empty, use layout: upper or layout: lower."
)
#: Triangles whose correlations differ by more than this get a warning, and not just a note.
_LARGE_ASYMMETRY = 0.05


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance before cuts, with the Hartlap factor out of it."""

    name: str
    size: int
    #: Builds these rows and columns, and never the whole: a large diagonal would fill the memory.
    take: Callable[[Indices], Floats]
    #: The bins that an inverse has cut by zeroing their rows. The matrix says nothing of them.
    zeroed: Indices
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def cut(self, keep: Indices, bins: Indices | None = None) -> Floats:
        """The rows and columns ``keep``, finite and symmetric. ``bins`` names them in errors."""
        matrix = self.take(keep)
        check_symmetric(matrix, self.name, keep if bins is None else bins, _ASYMMETRY_REMEDY)
        return matrix


@dataclass(frozen=True)
class CovarianceReader:
    """Reads the covariances of one data vector."""

    path: Folder
    #: The ways the vector divides into data sets, for ``independent``. The last is its blocks.
    divisions: Sequence[Sequence[int]]
    #: The data's coordinates and kinds, to pair its points with those that a file names.
    x: Floats | None
    kinds: Sequence[Kind | None]
    n_sims: int | None = None
    #: Only the covariance that comes from simulations may say ``hartlap_applied``.
    estimated: bool = False

    def read(self, source: Any, what: str, sizes: Sequence[int] | None) -> Covariance:
        """The covariance of one of ``sizes`` points; with None, of as many as it has."""
        if is_joined(source):
            if len(source) > 1:
                raise InputError(
                    f"{what} is a list, which does not say how its matrices combine. Write "
                    "{sum: [...]} to add them, or {independent: [...]} for data sets with no "
                    "correlation between them."
                )
            source = source[0]
        for key in ("sum", "independent"):
            if isinstance(source, Mapping) and source.get(key) is not None:
                return self._combined(key, as_mapping(source, what, [key])[key], what, sizes)
        keys = (*KEYS, "hartlap_applied") if self.estimated else KEYS
        parsed = parse_source(source, what, self.path, keys)
        known = sizes is not None and "indices" not in parsed.options
        limit = Limit(max(ROWS.most, sizes[0] ** 2 + 1), "rows") if sizes and known else VALUES
        return self.from_table(replace(parsed, limit=limit).open(covariance=True), parsed, sizes)

    def from_table(self, table: Table, source: Source, sizes: Sequence[int] | None) -> Covariance:
        """As `read`, for the table that ``source`` has opened."""
        options, what = source.options, source.what
        inverse, hartlap, symmetrize = (
            as_flag(options.get(key, False), f"{what}.{key}")
            for key in ("inverse", "hartlap_applied", "symmetrize")
        )
        if table.survey:
            if table.survey.covariance is None:
                raise InputError(
                    f"{table.name} holds no covariance. Give simulations, or covariance from "
                    "another file."
                )
            table = table.survey.covariance()
        rows = None if "indices" in options else _paired(table.kinds, self.kinds)
        free = rows is not None or "indices" in options
        matrix, layout, points, table = to_square(table, None if free else sizes, options, what)
        name, size = table.name, matrix.shape[0]
        # A warning about the order of a two-point matrix is settled by pairing it, or by indices.
        notes, warnings = list(table.notes), [] if free and table.kinds else list(table.warnings)
        if "indices" in options:
            rows = parse_distinct(options["indices"], size, f"{what}.indices", "rows")
        rows = np.arange(size) if rows is None else rows
        if sizes and len(rows) not in sizes:
            raise InputError(
                f"{what}.indices picks {len(rows)} of the {size} rows of {name}, but the data has "
                f"{sizes[0]} points before cuts. Give one index for each."
            )
        if layout != "square":
            notes.append(f"{name} is read as {LAYOUTS[layout]}.")
        if layout == "listed":
            notes.append(self._check_order([points[row] for row in rows], name))
        if symmetrize and layout not in ("variances", "errors"):
            matrix, gap = _symmetrized(dense(matrix), name)
            (warnings if gap > _LARGE_ASYMMETRY else notes).append(
                f"{name}: its two triangles are averaged. Their correlation coefficients differ "
                f"by up to {gap:.2g}."
            )
        zeroed = np.zeros(0, dtype=np.intp)
        if inverse:
            matrix, zeroed = _inverted(matrix, layout in ("variances", "errors"), name)
        if len(zeroed):
            notes.append(
                f"{name} is an inverse with {len(zeroed)} of its {size} rows zeroed; those points "
                "are cut."
            )
        if hartlap:
            factor = self._hartlap_factor(size - len(zeroed), what)
            matrix /= factor
            notes.append(f"{name}: its Hartlap factor, {factor:.6g}, is taken out.")

        def take(keep: Indices) -> Floats:
            used = rows[keep]
            whole = np.array_equal(used, np.arange(size))
            part = dense(matrix if whole else matrix[used][:, used])
            if table.lines and layout == "square" and not np.isfinite(part).all():
                entry = used[np.argwhere(~np.isfinite(part))[0]]
                entry = entry[::-1] if np.isfinite(table.values[tuple(entry)]) else entry
                raise table.not_finite(entry.tolist(), ", or cut its bins (select)")
            return part

        lost = np.flatnonzero(np.isin(rows, zeroed))
        return Covariance(name, len(rows), take, lost, tuple(notes), tuple(warnings))

    def _check_order(self, points: Sequence[tuple[Any, ...]], name: str) -> str:
        """Refuse listed points if no coordinate rises and falls with the data's. Returns a note."""
        x, blocks = self.x, self.divisions[-1]
        if x is None and len(blocks) > 1:
            x = np.concatenate([np.arange(float(size)) for size in blocks])
        order = f"{name} has its points in the order {listing(map(point_name, points), 3)}"
        if x is not None and len(x) == len(points) and np.isfinite(x).all():
            ranks = (np.unique(c, return_inverse=True)[1] for c in zip(*points, strict=True))
            if not any(np.array_equal(np.diff(r) > 0, np.diff(x) > 0) for r in ranks):
                raise InputError(
                    f"{order}, and none of those coordinates is in the same order as the data's "
                    "x. Put its rows in the data's order with indices."
                )
        return f"{order}."

    def _hartlap_factor(self, size: int, what: str) -> float:
        """The factor for the file's own size."""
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

    def _combined(self, key: str, items: Any, what: str, sizes: Sequence[int] | None) -> Covariance:
        what, adding = f"{what}.{key}", key == "sum"
        if not is_sequence(items) or not len(items):
            raise InputError(f"{what} must be a list of covariances; got {brief(items)}.")
        fitting = [d for d in self.divisions if len(d) == len(items) and sum(d) in (sizes or ())]
        terms: list[Covariance] = []
        edges = [0]
        for i, item in enumerate(items):
            reader, own = self, sizes
            if not adding:
                own = [fitting[0][i]] if fitting else None
                span = slice(edges[-1], edges[-1] + (own[0] if own else 0))
                x = None if self.x is None else self.x[span]
                reader = replace(self, x=x, kinds=self.kinds[span])
            terms.append(reader.read(item, f"{what}[{i}]", own))
            edges.append(0 if adding else edges[-1] + terms[-1].size)
        lengths = [term.size for term in terms]
        if len(set(lengths)) > 1 if adding else sizes and sum(lengths) not in sizes:
            raise InputError(
                f"{what} has matrices of the sizes {listing(lengths)}, which do not make one"
                + (f" of {sizes[0]} points." if sizes else ".")
            )

        def take(keep: Indices) -> Floats:
            if adding:
                return sum((term.take(keep) for term in terms[1:]), terms[0].take(keep))
            spans = zip(terms, itertools.pairwise(edges), strict=True)
            return block_diag(*(t.take(keep[(a <= keep) & (keep < b)] - a) for t, (a, b) in spans))

        return Covariance(
            what,
            edges[-1] or lengths[0],
            take,
            np.unique(np.concatenate([t.zeroed + a for t, a in zip(terms, edges, strict=False)])),
            tuple(note for term in terms for note in term.notes),
            tuple(warning for term in terms for warning in term.warnings),
        )


def _paired(theirs: Sequence[Kind] | None, ours: Sequence[Kind | None]) -> Indices | None:
    """The matrix's row for each of the data's points, if both say what their points measure."""
    if not theirs or not ours or None in ours:
        return None
    for depth in (None, 0):  # by data type and tracers, or else by data type alone
        labels, wanted = ([(k[0].upper(), k[1][:depth]) for k in ks if k] for ks in (theirs, ours))
        rows = defaultdict(list)
        for row, label in reversed(list(enumerate(labels))):
            rows[label].append(row)
        if all(len(rows[label]) == count for label, count in Counter(wanted).items()):
            return np.array([rows[label].pop() for label in wanted])
    return None


def _symmetrized(matrix: Floats, name: str) -> tuple[Floats, float]:
    """The mean of the two triangles, and their largest difference in correlation."""
    if np.triu(matrix, 1).any() != np.tril(matrix, -1).any():
        raise InputError(
            f"{name} has one triangle empty, so symmetrize would halve its correlations. Use "
            "layout: upper or layout: lower in its place."
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        sigma = np.sqrt(np.abs(matrix.diagonal()))
        gaps = np.abs(matrix - matrix.T) / sigma / sigma[:, None]
        return (matrix + matrix.T) / 2, float(gaps.max(initial=0, where=np.isfinite(gaps)))


def _inverted(precision: Any, diagonal: bool, name: str) -> tuple[Any, Indices]:
    """The covariance of the rows that are not zeroed, at the full size; and those that are."""
    precision = precision if diagonal else dense(precision)
    used = precision.diagonal() != 0 if diagonal else precision.any(axis=1)
    if not (alive := np.flatnonzero(used)).size:
        raise InputError(f"{name} is an inverse whose rows are all zero, which cuts every point.")
    if diagonal:
        precision.eliminate_zeros()
        precision.data = 1 / precision.data
    else:
        check_symmetric(precision, name, remedy=_ASYMMETRY_REMEDY)
        square = np.ix_(alive, alive)
        factor = factorize(precision if used.all() else precision[square], name, alive)
        white = factor.whiten(np.eye(len(alive)))
        precision[square] = white.T @ white
    return precision, np.flatnonzero(~used)
