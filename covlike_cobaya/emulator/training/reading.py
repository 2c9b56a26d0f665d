"""Read the design and the simulations, and refuse what no emulator can be trained on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covlike_cobaya.emulator.design import MIN_POINTS, Box
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs import (
    expand_files,
    load_measurement,
    read_array,
    read_batches,
    read_matrix,
    select_indices,
)
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.simulations.duplicates import are_counts, find_twins
from covlike_cobaya.inputs.sources import parse_sources
from covlike_cobaya.options import as_count, as_mapping
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.definiteness import check_symmetric


@dataclass(frozen=True, eq=False)
class TrainingFiles:
    """The arguments of `train` that say what to read, as the user gave them."""

    simulations: Any
    means: Any
    variances: Any
    covariances: Any
    n_sims: Any
    fiducial: Any
    select: Any
    path: Folder

    @property
    def given(self) -> list[str]:
        """Which of the first four are given."""
        names = ("simulations", "means", "variances", "covariances")
        return [name for name in names if getattr(self, name) is not None]


@dataclass(frozen=True, eq=False)
class ReadingNotes:
    """What was left out when the training set was read."""

    #: The indices of the bins that were kept, among the ``n_uncut`` of the simulations.
    bands: Indices
    n_uncut: int
    #: If whole matrices were given for the diagonal model: the sum of their correlation matrices.
    ignored_correlations: Floats | None = None
    #: Whether single mocks of unknown noise were taken for exact means.
    noise_unknown: bool = False


def read_design(source: Any, box: Box, path: Folder) -> Floats:
    """The design's points, of shape (n_points, n_params)."""
    design = read_matrix(source, "design", path)
    if len(box.names) == 1 and len(design) == 1:  # One parameter's values may be given as a row.
        design = design.T
    for part in parse_sources(source, "design", path):
        if "columns" not in part.options:
            for header in part.open().headers():
                _check_column_order(header.names, box.names)
    box.check_design(design)
    return design


def _check_column_order(columns: Sequence[str], parameters: Sequence[str]) -> None:
    """Refuse a header that has the parameters' names in another order."""
    found, wanted = list(columns), list(parameters)
    # Case is ignored only if the names differ otherwise, since h and H may be two parameters.
    if sorted(found) != sorted(wanted):
        found = [name.lower() for name in found]
        wanted = [name.lower() for name in wanted]
    if sorted(found) == sorted(wanted) and found != wanted:
        raise InputError(
            f"design has the columns {listing(columns)}, but parameters lists "
            f"{listing(parameters)}. Put parameters in the order of the columns."
        )


def read_training_set(
    files: TrainingFiles, n_points: int, covariance_model: str
) -> tuple[TrainingSet, ReadingNotes]:
    """Read the mocks or their moments, and cut them to the selected bins."""
    _check_combination(files, covariance_model)
    if files.select is not None:  # The other cuts need coordinates, which only data have.
        as_mapping(files.select, "select", ("indices", "mask"))
    mean_only = covariance_model == "none"
    n_sims = _read_n_sims(files.n_sims, n_points, minimum=1 if mean_only else 2)
    if files.simulations is None:
        training_set, notes = _from_moments(files, n_sims, covariance_model)
    else:
        training_set, notes = _from_simulations(files, n_sims, covariance_model)

    if files.fiducial is not None:
        return replace(training_set, fiducial=_read_fiducial(files, notes)), notes
    too_few_to_show_noise = training_set.n_points_with_several_mocks < MIN_POINTS
    if mean_only and files.simulations is not None and too_few_to_show_noise:
        return _as_exact_means(training_set.means), replace(notes, noise_unknown=True)
    return training_set, notes


def _as_exact_means(means: Floats) -> TrainingSet:
    n_points = len(means)
    return TrainingSet(
        means,
        covariances=np.zeros_like(means),
        n_sims=np.full(n_points, np.inf),
        pairing=np.eye(n_points),
    )


def _check_combination(files: TrainingFiles, covariance_model: str) -> None:
    """Refuse arguments that do not suit each other, or the covariance model."""
    given = files.given
    allowed = [["simulations"], ["means", "variances"], ["means", "covariances"]]
    if covariance_model == "none":
        allowed.append(["means"])
    if given not in allowed:
        raise InputError(
            "give either simulations, or means with one of variances and covariances; got "
            f"{listing(given) or 'none of them'}. Means alone need covariance_model: none."
        )
    if "variances" in given and covariance_model == "cholesky":
        raise InputError(
            "covariance_model: cholesky needs covariances or simulations, but only variances are "
            "given. Use covariance_model: diagonal."
        )
    has_fiducial, has_n_sims = files.fiducial is not None, files.n_sims is not None
    if has_fiducial and (covariance_model != "none" or len(given) > 1):
        raise InputError(
            "fiducial gives the noise of an emulator of the mean alone. It needs covariance_model: "
            "none, with no variances or covariances beside it."
        )
    if given == ["means"] and has_fiducial != has_n_sims:
        raise InputError(
            "the noise of the means is that of one realisation (fiducial) over the number behind "
            "each mean (n_sims). Give both, or neither if the means are exact."
        )


def _read_n_sims(n_sims: Any, n_points: int, minimum: int) -> Floats:
    """One number for each point. They are infinite if the option is absent."""
    if n_sims is None:
        return np.full(n_points, np.inf)
    counts = n_sims if isinstance(n_sims, list | tuple | np.ndarray) else [n_sims] * n_points
    if len(counts) != n_points:
        raise InputError(
            f"n_sims lists {len(counts)} numbers, but the design has {n_points} points. Give one "
            "for all, or one for each."
        )
    return np.array([as_count(count, "n_sims", minimum) for count in counts], dtype=float)


def _read_fiducial(files: TrainingFiles, notes: ReadingNotes) -> Floats:
    """Mocks at one cosmology, read and cut as a likelihood's simulations are."""
    try:
        measurement = load_measurement(
            data=np.zeros(notes.n_uncut),  # Only its length matters.
            simulations=files.fiducial,
            select={"indices": notes.bands.tolist()},
            path=files.path,
        )
    except InputError as error:
        raise InputError(
            "fiducial is read as a likelihood's simulations are, for data of "
            f"{notes.n_uncut} points: {error}"
        ) from error
    assert measurement.simulations is not None
    return measurement.simulations.values()


def _from_simulations(
    files: TrainingFiles, n_sims: Floats, covariance_model: str
) -> tuple[TrainingSet, ReadingNotes]:
    tables = _read_tables(files, len(n_sims), allow_single_mocks=covariance_model == "none")
    n_uncut = tables[0].shape[1]
    bands = select_indices(files.select, n_uncut, files.path)
    simulations = [
        _cut_table(table, point, bands, n_sims[point]) for point, table in enumerate(tables)
    ]
    diagonal = covariance_model != "cholesky"
    return TrainingSet.from_simulations(simulations, diagonal), ReadingNotes(bands, n_uncut)


def _read_tables(files: TrainingFiles, n_points: int, allow_single_mocks: bool) -> list[Floats]:
    """One (n_sims, n_uncut) table for each point."""
    tables = read_batches(files.simulations, "simulations", files.path)
    if len(tables) == n_points:
        return tables
    if len(tables) != 1:
        fault = f"holds {len(tables)} points, but the design has {n_points}"
    elif allow_single_mocks and len(tables[0]) == n_points:
        return [row[None, :] for row in tables[0]]
    else:
        fault = f"has the shape {tables[0].shape}"
    raise InputError(
        f"simulations {fault}. It must be one array of shape (points, realisations, bands), or one "
        "table a point, in the order of the design's rows."
    )


def _cut_table(table: Floats, point: int, bands: Indices, n_sims: float) -> Floats:
    """One point's first ``n_sims`` mocks in the selected bins. They must be finite, and differ."""
    if np.isfinite(n_sims):
        if len(table) < n_sims:
            raise InputError(
                f"n_sims is {n_sims:.0f}, but point {point} has only {len(table)} realisations. "
                "Lower it, or leave it out to use them all."
            )
        table = table[: int(n_sims)]
    cut = table[:, bands]
    not_finite = np.argwhere(~np.isfinite(cut))
    if not_finite.size:
        row, column = not_finite[0]
        where = f"point {point}, realisation {row}"
        raise _not_finite_error("simulations", cut[row, column], where, bands[column])

    # Counts, or just a few rounded numbers, can agree by chance. If all mocks are the same, a
    # later check reports their zero variance.
    n_distinct = len(table) - len(find_twins(table))
    if 1 < n_distinct < len(table) and table.shape[1] >= 4 and not are_counts(cut):
        raise InputError(
            f"simulations: only {n_distinct} of the {len(table)} realisations at point {point} "
            "differ. A copy adds no information: remove the copies, and check the seeds."
        )
    return cut


def _from_moments(
    files: TrainingFiles, n_sims: Floats, covariance_model: str
) -> tuple[TrainingSet, ReadingNotes]:
    """From the means, with their variances, their covariances or neither."""
    n_points = len(n_sims)
    means = _read_moment(files.means, "means", files.path, (n_points, None))
    n_uncut = means.shape[1]
    name = "variances" if files.covariances is None else "covariances"
    if files.covariances is not None:
        shape = (n_points, n_uncut, n_uncut)
        covariances = _read_moment(files.covariances, name, files.path, shape)
    elif files.variances is not None:
        covariances = _read_moment(files.variances, name, files.path, (n_points, n_uncut))
    else:
        covariances = np.zeros(means.shape)

    bands = select_indices(files.select, n_uncut, files.path)
    means = _cut_moment(means, "means", bands)
    covariances = _cut_moment(covariances, name, bands)
    if name in files.given and (not covariances.any() or (n_sims < 2).any()):
        raise InputError(
            f"{name} must not be all zero, and needs n_sims of at least 2 at every point. For "
            "exact means, or with fiducial, leave it out and use covariance_model: none."
        )

    ignored_correlations = None
    if files.covariances is not None:
        for point, matrix in enumerate(covariances):
            check_symmetric(matrix, f"covariances: point {point}", bands)
        covariances = (covariances + covariances.transpose(0, 2, 1)) / 2
        if covariance_model == "diagonal":
            ignored_correlations = _summed_correlations(covariances)
            covariances = covariances.diagonal(axis1=1, axis2=2)
    training_set = TrainingSet(means, covariances, n_sims, pairing=np.eye(n_points))
    return training_set, ReadingNotes(bands, n_uncut, ignored_correlations)


def _read_moment(source: Any, name: str, path: Folder, shape: tuple[int | None, ...]) -> Floats:
    """An array of this shape, from one file or one for each point. None allows any length."""
    arrays = [read_array(one, name) for one in expand_files(source, name, path)]
    if len({array.shape for array in arrays}) > 1:
        raise InputError(
            f"{name} has parts of the shapes {listing(array.shape for array in arrays)}, which "
            "must all be the same."
        )
    if len(arrays) == 1:
        moment = arrays[0]
    else:
        moment = np.array(arrays)
        # A point's file may hold its vector as a row or as a column.
        if len(shape) == 2 and arrays[0].squeeze().ndim <= 1:
            moment = moment.reshape(len(arrays), -1)
    if not _has_shape(moment, shape):
        wanted = ", ".join("bands" if length is None else str(length) for length in shape)
        raise InputError(
            f"{name} has the shape {moment.shape}, but must have ({wanted}): an entry for each of "
            f"the design's {shape[0]} points, in their order."
        )
    return moment


def _has_shape(array: Floats, shape: tuple[int | None, ...]) -> bool:
    if array.ndim != len(shape):
        return False
    return all(wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True))


def _cut_moment(moment: Floats, name: str, bands: Indices) -> Floats:
    """Each point's vector or matrix in the selected bins, which must be finite."""
    cut = moment[:, bands] if moment.ndim == 2 else moment[:, bands[:, None], bands]
    not_finite = np.argwhere(~np.isfinite(cut))
    if not_finite.size:
        index = tuple(not_finite[0])
        raise _not_finite_error(name, cut[index], f"point {index[0]}", bands[index[1]])
    return cut


def _summed_correlations(covariances: Floats) -> Floats:
    variances = covariances.diagonal(axis1=1, axis2=2)
    # A variance that is not positive is refused later. Until then it must not cause a warning.
    inverse_sigma = np.where(variances > 0, variances, np.inf) ** -0.5
    return np.einsum("pij,pi,pj->ij", covariances, inverse_sigma, inverse_sigma)


def _not_finite_error(name: str, value: float, where: str, band: int) -> InputError:
    return InputError(
        f"{name} holds {value} at {where}, band {band} (from 0). Mend it, or cut that band "
        "(select)."
    )
