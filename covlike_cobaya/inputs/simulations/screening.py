"""Look for rows among the mocks that are no mocks: coordinates, failed runs and copies.

Each ``_check`` here raises an error when it is sure, and returns warnings when it is not.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covlike_cobaya.errors import InputError, counted
from covlike_cobaya.inputs.data import UncutData
from covlike_cobaya.inputs.simulations.duplicates import are_counts, find_twins
from covlike_cobaya.inputs.simulations.grids import PRINTING_TOLERANCE
from covlike_cobaya.inputs.simulations.names import exclude_key
from covlike_cobaya.inputs.simulations.subtable import Subtable, chunks
from covlike_cobaya.inputs.simulations.uncut import UncutSimulations
from covlike_cobaya.stats.arrays import Floats, Indices

# These three are distances from the other mocks, in standard deviations and in most bins.
#: A first row this far off may hold the coordinates.
_COORDINATES_DISTANCE = 6
#: Any row this far off gets a warning.
_SUSPECT_DISTANCE = 10
#: A row this far off comes from a run that failed.
_FAILED_DISTANCE = 1000

#: The first row is compared with this many others.
_ROWS_AFTER_FIRST = 100
#: Outliers are sought in at most this many bins, whose scatter we take from this many mocks.
_OUTLIER_BINS = 12
_OUTLIER_SAMPLE = 500
#: A Gaussian's standard deviation over its median absolute deviation.
_SIGMA_PER_MAD = 1.4826
#: Rounded numbers may agree by chance in fewer kept bins than this. Then the cut ones count too.
_ENOUGH_BINS = 8


def screen(
    part: UncutSimulations, used: Subtable, data: UncutData, first_bin: int, resampling: str | None
) -> list[str]:
    """Refuse the mocks of one source if there is such a row among those ``used``.

    They simulate the data from ``first_bin`` on. Returns warnings.
    """
    if len(used.columns) == 0:
        return []
    bins = slice(first_bin, first_bin + part.n_bins)
    with_cut_bins = replace(used, columns=np.arange(part.n_bins))
    warnings = []
    if not part.one_file_each:
        x = None if data.x is None else data.x[bins]
        warnings = _check_first_row(part, with_cut_bins, x)
    _check_finite(part, used, first_bin)
    outlier_warnings = _check_outliers(part, used)
    # A resampling that stands out shows a patch that matters, which is no fault. And after a
    # warning about the first row, this one would most likely be about the same row.
    if resampling is None and not warnings:
        warnings = outlier_warnings
    if resampling == "bootstrap":  # it may well draw the same patches twice
        return warnings
    compared = used if len(used.columns) >= _ENOUGH_BINS else with_cut_bins
    return [
        *_check_duplicates(part, compared),
        *_check_copy_of_data(part, compared, data.values[bins]),
        *warnings,
    ]


def _rows_where(
    subtable: Subtable, test: Callable[[NDArray[Any]], Any], at_least: int = 1
) -> Indices:
    """The rows in which ``test`` is true of at least so many values. It gets a chunk at a time."""
    found = []
    for chunk in chunks(subtable):
        flags = test(chunk)
        if flags.any():
            found.append(np.count_nonzero(flags, axis=1) >= at_least)
        else:  # the usual case, in which we save the time of counting
            found.append(np.zeros(len(chunk), dtype=bool))
    return np.flatnonzero(np.concatenate(found))


def _check_first_row(part: UncutSimulations, subtable: Subtable, x: Floats | None) -> list[str]:
    """A table of mocks may start with the coordinates of their bins."""
    rows = subtable[: 1 + _ROWS_AFTER_FIRST].astype(float)
    first, others = rows[0], rows[1:]
    if len(first) < 3 or len(others) < 2:
        return []
    name = part.name_of_chosen(0)
    remedy = f"Leave it out, with {_key_to_skip_first(part)}."
    if x is not None and np.allclose(first, x, rtol=PRINTING_TOLERANCE, atol=0):
        raise InputError(f"simulations: {name} holds the data's x, not a realisation. {remedy}")
    if len(others) < 10 or not _looks_like_coordinates(first, others):
        return []
    message = (
        f"simulations: {name} lies far from the other realisations, and its values rise. Does it "
        f"hold the coordinates? {remedy}"
    )
    if len(first) >= 5:  # so many values seldom rise by chance
        raise InputError(message)
    return [message]


def _looks_like_coordinates(first: Floats, others: Floats) -> bool:
    """Whether a row lies far from the others in most bins, and mostly rises."""
    with np.errstate(invalid="ignore", over="ignore"):
        distances = np.abs(first - others.mean(axis=0))
        share_far = np.mean(distances > _COORDINATES_DISTANCE * others.std(axis=0, ddof=1))
        share_rising = np.mean(np.diff(first) > 0)  # x falls where a new block starts
    return bool(share_far > 0.5 and share_rising > 0.7)


def _key_to_skip_first(part: UncutSimulations) -> str:
    batch = part.names.batches[0]
    if batch.unit == "column":
        return 'columns: "1:"'
    if batch.unit == "line" and part.positions[0] == 0:
        return f"skip_rows: {batch.labels[0]}"
    return exclude_key(part.positions[:1])


def _check_finite(part: UncutSimulations, used: Subtable, first_bin: int) -> None:
    """Refuse NaN and infinity, and suggest losing the mocks or the bin, whichever costs less."""
    bad_rows = _rows_where(used, lambda chunk: ~np.isfinite(chunk))
    if len(bad_rows) == 0:
        return
    row = bad_rows[0]
    position = part.positions[row]
    [values] = used[row : row + 1]
    bad_columns = used.columns[~np.isfinite(values)]
    exclude = exclude_key(part.positions[bad_rows])
    cut = f"cut bin {first_bin + bad_columns[0]} (select)"
    if len(bad_rows) > len(used) / 2:
        remedies = f", or {cut}: most realisations have such values"
    elif len(bad_columns) > max(1, len(used.columns) / 2):
        remedies = (
            f", or add {exclude}: realisation {position} has such values in {len(bad_columns)} of "
            f"{len(used.columns)} bins, so it seems to have failed"
        )
    else:
        remedies = f", leave realisation {position} out with {exclude}, or {cut}"
    raise part.not_finite_error(position, bad_columns[0], remedies)


def _check_outliers(part: UncutSimulations, used: Subtable) -> list[str]:
    """A run that wrote zeros or a flag such as −999 would swell the covariance, or break it."""
    step = 1 + len(used.columns) // _OUTLIER_BINS
    few_bins = replace(used, columns=used.columns[::step])
    n_bins = len(few_bins.columns)
    sample = few_bins[:_OUTLIER_SAMPLE].astype(float)
    # We use medians, because the outliers themselves would move a mean and a variance.
    centre = np.median(sample, axis=0)
    sigma = _SIGMA_PER_MAD * np.median(np.abs(sample - centre), axis=0)
    if len(sample) < 10 or np.count_nonzero(sigma > 0) < 3:
        return []
    sigma[sigma == 0] = np.inf  # nothing is far off in a bin whose scatter we do not know

    # Zeros are suspicious only if no other mock has any. In counts, for one, they are normal.
    rows_with_values = sample[(sample != 0).any(axis=1)]
    if (rows_with_values != 0).all():
        all_zero = _rows_where(few_bins, lambda chunk: chunk == 0, at_least=n_bins)
        if len(all_zero):
            fault = "holds zeros where no other realisation has any"
            raise InputError(_failed_run_message(part, all_zero, fault))

    suspects = _rows_beyond(few_bins, centre, _SUSPECT_DISTANCE * sigma)
    if len(suspects) == 0:
        return []
    failed = _rows_beyond(few_bins, centre, _FAILED_DISTANCE * sigma)
    if len(failed):
        raise InputError(_failed_run_message(part, failed, _lies_beyond(_FAILED_DISTANCE)))
    return [_failed_run_message(part, suspects, _lies_beyond(_SUSPECT_DISTANCE))]


def _rows_beyond(subtable: Subtable, centre: Floats, distance: Floats) -> Indices:
    """The rows that lie more than ``distance`` from ``centre`` in most bins."""
    low, high = centre - distance, centre + distance
    most = len(centre) // 2 + 1
    return _rows_where(subtable, lambda chunk: (chunk < low) | (chunk > high), at_least=most)


def _lies_beyond(distance: int) -> str:
    return f"lies over {distance} standard deviations from the other realisations in most bins"


def _failed_run_message(part: UncutSimulations, rows: Indices, fault: str) -> str:
    return (
        f"simulations: {part.name_of_chosen(rows[0])} {fault}. If that run failed, run it again "
        f"or leave it out with {exclude_key(part.positions[rows])}."
    )


def _check_duplicates(part: UncutSimulations, subtable: Subtable) -> list[str]:
    """Two mocks may be identical by chance only if they hold counts, or a single bin."""
    twins = find_twins(subtable)
    if not twins:
        return []
    original, copy = twins[0]
    duplicates = counted(len(twins), "duplicate")
    finding = (
        f"simulations: {part.name_of_chosen(original)} and {part.name_of_chosen(copy)} are "
        f"identical ({duplicates} among {len(subtable)})."
    )
    if len(subtable.columns) == 1:
        return [f"{finding} In a single bin that can be chance, so they are kept."]
    if are_counts(subtable):
        return [f"{finding} In integer counts that can be chance, so they are kept."]
    copies = [part.positions[row] for _, row in twins]
    raise InputError(
        f"{finding} A repeated realisation adds no information, but would count in n_sims. "
        f"Remove the copies, or add {exclude_key(copies)}, and check the seeds."
    )


def _check_copy_of_data(part: UncutSimulations, subtable: Subtable, data: Floats) -> list[str]:
    """The data may be among the mocks. ``data`` has a value for every column of their table."""
    if len(subtable.columns) == 1:
        return []
    data = data[subtable.columns]
    # Two bins are quick to compare, and clear nearly every mock.
    two_bins = replace(subtable, columns=subtable.columns[:2])
    for row in _rows_where(two_bins, lambda chunk: chunk == data[:2], at_least=2):
        if (subtable[row : row + 1] == data).all():
            return [
                f"simulations: {part.name_of_chosen(row)} is identical to the data. The "
                "likelihoods assume that the data is not among the simulations: leave it out with "
                f"{exclude_key([part.positions[row]])}."
            ]
    return []
