"""Read the design and the simulations, and refuse what no emulator can be trained on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from covlike_cobaya.emulator.design import Box
from covlike_cobaya.emulator.runs import Runs
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs import expand_files, read_array, read_matrix, select_indices
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.sources import parse_sources
from covlike_cobaya.options import as_choice, as_count, as_mapping
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.definiteness import check_symmetric

SOURCES = ("simulations", "means", "variances", "covariances", "n_sims", "select")
_LAYOUTS = ("rows", "columns")


@dataclass(frozen=True, eq=False)
class Simulated:
    """The runs, cut to ``bands`` of the ``n_uncut`` that the simulations have."""

    runs: Runs
    bands: Indices
    n_uncut: int
    #: What the diagonal model leaves out: a weighted sum of the points' correlation matrices.
    correlations: Floats | None


def read_design(source: Any, box: Box, path: Folder) -> Floats:
    """The design's points, of shape (n_points, n_params)."""
    design = read_matrix(source, "design", path)
    if len(box.names) == 1 == len(design):
        design = design.T
    for part in parse_sources(source, "design", path):
        headers = [] if "columns" in part.options else part.open().headers()
        for names in (header.names for header in headers):
            found, wanted = list(names), list(box.names)
            if sorted(found) != sorted(wanted):
                found, wanted = ([name.lower() for name in each] for each in (found, wanted))
            if sorted(found) == sorted(wanted) and found != wanted:
                raise InputError(
                    f"design has the columns {listing(names)}, but parameters lists "
                    f"{listing(box.names)}. Put parameters in the order of the columns."
                )
    box.check_design(design)
    return design


def read_runs(given: Mapping[str, Any], n_points: int, diagonal: bool, path: Folder) -> Simulated:
    """From the options in `SOURCES`, where None stands for an absent one."""
    named = [key for key in SOURCES[:4] if given[key] is not None]
    if named not in (["simulations"], ["means", "variances"], ["means", "covariances"]):
        raise InputError(
            "give either simulations, or means with one of variances and covariances; got "
            f"{listing(named) or 'none of them'}."
        )
    select = given["select"]
    if select is not None:  # the other cuts need coordinates, which only data has
        as_mapping(select, "select", ("indices", "mask"))
    n_sims = _counts(given["n_sims"], n_points)
    if named == ["simulations"]:
        tables = _tables(given["simulations"], n_points, path)
        n_uncut = tables[0].shape[1]
        bands = select_indices(select, n_uncut, path)
        tables = [_cut(t, i, bands, n_sims[i]) for i, t in enumerate(tables)]
        runs = Runs.from_realizations(tables, diagonal)
        scores = np.vstack([(t - t.mean(axis=0)) * _inverse(t.std(axis=0)) for t in tables])
        return Simulated(runs, bands, n_uncut, scores.T @ scores if diagonal else None)
    if named[1] == "variances" and not diagonal:
        raise InputError(
            "covariance_model: cholesky needs covariances or simulations, but only variances are "
            "given. Use covariance_model: diagonal."
        )
    means = _moments(given["means"], "means", path, (n_points, -1))
    n_uncut = means.shape[1]
    shape = (n_points, n_uncut) if named[1] == "variances" else (n_points, n_uncut, n_uncut)
    spread = _moments(given[named[1]], named[1], path, shape)
    bands = select_indices(select, n_uncut, path)
    means, correlations = means[:, bands], None
    spread = spread[:, bands] if spread.ndim == 2 else spread[:, bands[:, None], bands]
    for what, values in ("means", means), (named[1], spread):
        if (bad := np.argwhere(~np.isfinite(values))).size:
            raise _not_finite(what, values[tuple(bad[0])], f"point {bad[0, 0]}", bands[bad[0, 1]])
    if spread.ndim == 3:
        for i, matrix in enumerate(spread):
            check_symmetric(matrix, f"covariances: point {i}", bands)
        spread = (spread + spread.transpose(0, 2, 1)) / 2
        if diagonal:
            variances = spread.diagonal(axis1=1, axis2=2)
            scale = _inverse(np.sqrt(np.abs(variances)))
            correlations, spread = np.einsum("pij,pi,pj->ij", spread, scale, scale), variances
    return Simulated(Runs(means, spread, n_sims, np.eye(n_points)), bands, n_uncut, correlations)


def _counts(n_sims: Any, n_points: int) -> Floats:
    if n_sims is None:
        return np.full(n_points, np.inf)
    counts = n_sims if isinstance(n_sims, list | tuple | np.ndarray) else [n_sims] * n_points
    if len(counts) != n_points:
        raise InputError(
            f"n_sims lists {len(counts)} numbers, but the design has {n_points} points. Give one "
            "for all, or one for each."
        )
    return np.array([as_count(count, "n_sims", 2) for count in counts], dtype=float)


def _tables(source: Any, n_points: int, path: Folder) -> list[Floats]:
    """One (realisations, bands) table a point."""
    layout = "rows"
    if isinstance(source, Mapping) and "realizations" in source:
        source = dict(source)
        layout = as_choice(source.pop("realizations"), "simulations.realizations", _LAYOUTS)
    if isinstance(source, list | tuple) and source and all(map(_is_table, source)):
        source = [{"values": table} for table in source]  # their lengths may differ
    arrays = [read_array(one, "simulations") for one in expand_files(source, "simulations", path)]
    wanted = "It must be one array of shape (points, realisations, bands), or one table a point"
    if (len(arrays) == 1 and arrays[0].ndim != 3) or any(array.ndim > 3 for array in arrays):
        raise InputError(f"simulations has the shape {arrays[0].shape}. {wanted}.")
    tables = [t for array in arrays for t in (array if array.ndim == 3 else [np.atleast_2d(array)])]
    tables = [table.T for table in tables] if layout == "columns" else tables
    if len(tables) != n_points:
        raise InputError(
            f"simulations holds {len(tables)} points, but the design has {n_points}. {wanted}, in "
            "the order of the design's rows."
        )
    for i, table in enumerate(tables):
        if table.shape[1] != tables[0].shape[1]:
            raise InputError(
                f"simulations has {tables[0].shape[1]} bands at point 0 but {table.shape[1]} at "
                f"point {i}. If each realisation is a column, add realizations: columns."
            )
    return tables


def _is_table(item: Any) -> bool:
    return isinstance(item, np.ndarray | list | tuple)


def _cut(table: Floats, point: int, bands: Indices, n_sims: float) -> Floats:
    if len(table) < n_sims < np.inf:
        raise InputError(
            f"n_sims is {n_sims:.0f}, but point {point} has only {len(table)} realisations. "
            "Lower it, or leave it out to use them all."
        )
    uncut = table[: int(min(n_sims, len(table)))]
    table = uncut[:, bands]
    if (bad := np.argwhere(~np.isfinite(table))).size:
        row, column = bad[0]
        where = f"point {point}, realisation {row}"
        raise _not_finite("simulations", table[row, column], where, bands[column])
    distinct = len(np.unique(uncut, axis=0))
    # Counts, or a few rounded numbers, can agree by chance. One lone row is a zero variance.
    if 1 < distinct < len(table) and uncut.shape[1] >= 4 and (table != np.round(table)).any():
        raise InputError(
            f"simulations: only {distinct} of the {len(table)} realisations at point {point} "
            "differ. A copy adds no information: remove the copies, and check the seeds."
        )
    return table


def _moments(source: Any, what: str, path: Folder, shape: tuple[int, ...]) -> Floats:
    """One array of this shape (−1 for any length), or one file a point."""
    parts = [read_array(one, what) for one in expand_files(source, what, path)]
    if len({part.shape for part in parts}) > 1:
        raise InputError(
            f"{what} has parts of the shapes {listing(part.shape for part in parts)}, which must "
            "all be the same."
        )
    array = parts[0] if len(parts) == 1 else np.array(parts)
    if len(parts) > 1 and len(shape) == 2 and array[0].size == max(array.shape[1:], default=1):
        array = array.reshape(len(parts), -1)
    if array.ndim != len(shape) or any(n not in (-1, m) for n, m in zip(shape, array.shape)):  # noqa: B905
        wanted = ", ".join("bands" if n < 0 else str(n) for n in shape)
        raise InputError(
            f"{what} has the shape {array.shape}, but must have ({wanted}): an entry for each of "
            f"the design's {shape[0]} points, in their order."
        )
    return array


def _not_finite(what: str, value: float, where: str, band: int) -> InputError:
    return InputError(
        f"{what} holds {value} at {where}, band {band} (from 0). Mend it, or cut that band "
        "(select)."
    )


def _inverse(values: Floats) -> Floats:
    """1/values, and 0 for the zero variances that are refused later."""
    return 1 / np.where(values > 0, values, np.inf)
