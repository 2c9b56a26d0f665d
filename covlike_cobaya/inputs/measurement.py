"""A likelihood's data and covariance, read, checked against each other and cut."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.covariance.reading import CovarianceReader
from covlike_cobaya.inputs.covariance.uncut import UncutCovariance
from covlike_cobaya.inputs.data import DataSegment, UncutData, read_data
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.resampling import (
    PROBE_SIMS,
    check_distance,
    check_resampling,
    resampling_effect,
)
from covlike_cobaya.inputs.selection import select_indices
from covlike_cobaya.inputs.simulations import Simulations
from covlike_cobaya.inputs.simulations.joining import read_simulations
from covlike_cobaya.inputs.table import BinKind
from covlike_cobaya.options import as_count, as_number
from covlike_cobaya.stats.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Measurement:
    """The data after cuts, with its covariance, as `load_measurement` returns them.

    Its arrays share no memory with those that were passed in. The one exception is an array of
    more than 10 MB of simulations: it might not be copied, and so must not be changed afterwards.

    Attributes
    ----------
    data : ndarray of shape (n_data,)
        The observed values in the bins that pass the cuts.
    keep : ndarray of shape (n_data,)
        The ascending indices of those bins in the uncut vector.
    n_uncut : int
        The number of bins before cuts.
    x : ndarray of shape (n_uncut,), or None
        The coordinates before cuts, repeated for each block.
    block_sizes : tuple of int
        The lengths of the blocks before cuts.
    covariance : ndarray of shape (n_data, n_data), or None
        With no Hartlap factor in it, and rescaled for ``resampling`` and ``covariance_scale``.
    n_sims : int or None
        How many independent simulations the covariance is worth. For a bootstrap that is fewer
        than ``simulations.n_sims``, the number of resamplings.
    simulations : Simulations or None
        The mocks, rescaled so that their sample covariance is ``covariance``.
    notes, warnings : tuple of str
        For the caller to log.
    resampling : {None, "jackknife", "bootstrap"}
        The option of that name.
    kinds : tuple
        For SACC and two-point data, the data type and tracers of each bin before cuts.
    """

    data: Floats
    keep: Indices
    n_uncut: int
    x: Floats | None
    block_sizes: tuple[int, ...]
    covariance: Floats | None
    n_sims: int | None
    simulations: Simulations | None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    resampling: str | None = None
    kinds: tuple[BinKind | None, ...] = ()


def load_measurement(
    *,
    data: Any,
    simulations: Any = None,
    covariance: Any = None,
    n_sims: Any = None,
    select: Any = None,
    path: Folder = None,
    need_covariance: bool = True,
    covariance_scale: Any = 1,
    resampling: Any = None,
    n_patches: Any = None,
) -> Measurement:
    """Read, check and cut the data and their covariance, from the options of a likelihood.

    Parameters
    ----------
    data : source
        The observed vector.
    simulations, covariance : source, optional
        The mocks, or else their sample covariance. SACC and two-point FITS data bring
        their own covariance.
    n_sims : int, optional
        How many simulations made ``covariance``, or how many of ``simulations`` to use.
    select : mapping, optional
        The cuts.
    path : str or Path, optional
        The folder of relative file names.
    need_covariance : bool
        If false, the data may come alone.
    covariance_scale : float
        A factor on the covariance. The simulations' deviations from their mean get its root.
    resampling : {None, "jackknife", "bootstrap"}
        Says that the simulations, or those behind ``covariance``, resample one survey.
    n_patches : int, optional
        The number of regions that were resampled. A bootstrap needs it.

    Returns
    -------
    Measurement
        Its covariance is finite and symmetric. Whether it is positive definite, and whether
        there are enough simulations, is for the caller to judge.
    """
    if simulations is not None and covariance is not None:
        raise InputError(
            "both simulations and covariance are given. Keep one; a noise-free term to add goes "
            "under known_covariance."
        )
    n_sims = None if n_sims is None else as_count(n_sims, "n_sims", minimum=2)
    scale = as_number(covariance_scale, "covariance_scale", positive=True)
    n_patches = check_resampling(resampling, n_patches)

    uncut = read_data(data, path)
    keep = select_indices(select, uncut.size, path, uncut.x, uncut.block_sizes, uncut.kinds)
    # The measurement as far as the data alone give it. Each step below returns it with more.
    measurement = Measurement(
        data=uncut.values[keep],
        keep=keep,
        n_uncut=uncut.size,
        x=uncut.x,
        block_sizes=uncut.block_sizes,
        covariance=None,
        n_sims=n_sims,
        simulations=None,
        notes=uncut.notes,
        warnings=uncut.warnings,
        resampling=resampling,
        kinds=tuple(uncut.kinds) if any(uncut.kinds) else (),
    )
    if simulations is not None:
        measurement = _with_simulations(measurement, uncut, simulations, path, scale, n_patches)
    else:
        if resampling == "jackknife":
            # A jackknife has one resampling for each patch, so either option gives the other.
            measurement = replace(measurement, n_sims=n_sims or n_patches)
            n_patches = n_patches or n_sims
        if covariance is not None or need_covariance:
            measurement = _with_matrix(measurement, uncut, covariance, path, scale, n_patches)
        else:
            uncut.check_finite(keep)
            measurement, _ = _allow_for_resampling(measurement, n_patches)
    return replace(measurement, warnings=tuple(dict.fromkeys(measurement.warnings)))


def read_covariance(
    source: Any, what: str, measurement: Measurement, path: Folder = None
) -> Floats:
    """Read a further covariance of a measurement's bins, given before or after its cuts.

    Parameters
    ----------
    source : source
        The matrix, in any layout.
    what : str
        Its name in messages.
    measurement : Measurement
        Whose bins it belongs to.
    path : str or Path, optional
        The folder of relative file names.

    Returns
    -------
    ndarray of shape (n_data, n_data)
        After cuts. It is finite and symmetric, and may be singular.
    """
    keep, n_uncut = measurement.keep, measurement.n_uncut
    reader = CovarianceReader(path, [measurement.block_sizes], measurement.x, measurement.kinds)
    given = reader.read(source, what, sizes=[n_uncut, len(keep)])
    rows = keep if given.size == n_uncut else np.arange(len(keep))
    zeroed_bins = keep[np.isin(rows, given.zeroed)]
    if len(zeroed_bins):
        raise InputError(
            f"{given.name} is an inverse with zeroed rows for bin {listing(zeroed_bins)}, which "
            "the data keeps. Cut that (select)."
        )
    return given.cut(rows, bin_numbers=keep)


def _with_simulations(
    measurement: Measurement,
    uncut: UncutData,
    source: Any,
    path: Folder,
    scale: float,
    n_patches: int | None,
) -> Measurement:
    """Add the mocks of the option ``simulations``, and their sample covariance."""
    uncut.check_finite(measurement.keep)
    simulations, warnings = read_simulations(
        source, uncut, measurement.keep, measurement.n_sims, path, measurement.resampling
    )
    if measurement.resampling is None:
        warnings += check_distance(measurement.data, simulations.as_stored(0, PROBE_SIMS), scale)
    elif n_patches is None:
        n_patches = _count_patches(simulations)
    measurement = replace(
        measurement,
        n_sims=simulations.n_sims,
        simulations=simulations,
        warnings=(*measurement.warnings, *warnings),
    )
    measurement, factor = _allow_for_resampling(measurement, n_patches)
    simulations = replace(simulations, scale=scale * factor)
    return replace(measurement, simulations=simulations, covariance=simulations.covariance())


def _with_matrix(
    measurement: Measurement,
    uncut: UncutData,
    source: Any,
    path: Folder,
    scale: float,
    n_patches: int | None,
) -> Measurement:
    """Add the matrix of the option ``covariance``, and cut the bins that an inverse has zeroed."""
    given = _read_matrix(source, uncut, path, measurement.n_sims)
    keep = np.setdiff1d(measurement.keep, given.zeroed)
    if len(keep) == 0:
        raise InputError(f"{given.name} has zeroed the rows of all the points that select keeps.")
    uncut.check_finite(keep)
    measurement = replace(
        measurement,
        data=uncut.values[keep],
        keep=keep,
        notes=measurement.notes + given.notes,
        warnings=measurement.warnings + given.warnings,
    )
    measurement, factor = _allow_for_resampling(measurement, n_patches)
    matrix = given.cut(keep)
    matrix *= scale * factor
    return replace(measurement, covariance=matrix)


def _allow_for_resampling(
    measurement: Measurement, n_patches: int | None
) -> tuple[Measurement, float]:
    """The measurement with the n_sims that its resamplings are worth, and the factor to apply."""
    if measurement.resampling is None:
        return measurement, 1.0
    effect = resampling_effect(
        measurement.resampling,
        n_resamplings=measurement.n_sims,
        n_patches=n_patches,
        from_rows=measurement.simulations is not None,
    )
    notes = (*measurement.notes, effect.note)
    return replace(measurement, n_sims=effect.n_sims, notes=notes), effect.factor


def _count_patches(simulations: Simulations) -> int:
    """The patches of a jackknife: as many as it has rows, even if n_sims uses only some."""
    counts = set()
    for stored_names, chosen_positions in simulations.origins:
        counts |= {len(stored_names), len(chosen_positions)}
    if len(counts) > 1:
        raise InputError(
            "resampling: jackknife cannot tell the number of patches from the simulations, as "
            "some of them are left out. Add n_patches."
        )
    return counts.pop()


def _read_matrix(source: Any, data: UncutData, path: Folder, n_sims: int | None) -> UncutCovariance:
    """The option ``covariance``, or else the covariance in the data's own file."""
    divisions = [[segment.size for segment in data.segments], data.block_sizes]
    reader = CovarianceReader(path, divisions, data.x, data.kinds, n_sims, may_have_hartlap=True)
    if source is not None:
        return reader.read(source, "covariance", sizes=[data.size])
    segment = _segment_with_covariance(data)
    return reader.from_table(segment.picked, segment.source, sizes=[data.size])


def _segment_with_covariance(data: UncutData) -> DataSegment:
    """The SACC or two-point file, which brings its own covariance."""
    if not any(segment.picked.survey for segment in data.segments):
        raise InputError(
            "neither simulations nor covariance is given. Give simulations, or covariance with "
            "n_sims."
        )
    if len(data.segments) > 1:
        raise InputError(
            "data joins several sources, and no file holds the covariance between them. Give "
            "simulations or covariance; if they are uncorrelated, write covariance: "
            "{independent: [...]} with their files."
        )
    return data.segments[0]
