"""Decide from the length of the data whether the mocks are the rows or the columns of a table.

A *reading* of a source takes them one way or the other, so each source has one or two.
"""

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.data import UncutData
from covlike_cobaya.inputs.simulations.uncut import UncutSimulations

#: For each source, the readings that are still possible.
_Readings = list[list[UncutSimulations]]


def choose_readings(readings: _Readings, data: UncutData) -> list[UncutSimulations]:
    """The one reading of each source with which they together have the data's bins."""
    readings = _fitting_own_segments(readings, data)
    solutions = [each for each in _with_equal_counts(readings) if _fits(each, data.size)]
    if not solutions:
        # The sources have unequal numbers of mocks. We then take all tables to lie the same way.
        solutions = [each for each in _lying_alike(readings) if _fits(each, data.size)]
    if not solutions:
        raise _misfit_error([of_source[0] for of_source in readings], data.size, is_joined=True)
    _refuse_ambiguity(solutions, readings)
    return [of_source[0] for of_source in solutions[0]]


def _fitting_own_segments(readings: _Readings, data: UncutData) -> _Readings:
    """Drop the readings of the wrong length, if we know which bins each source simulates."""
    if len(readings) == 1:
        sizes = [data.size]
    elif len(readings) == len(data.segments):
        sizes = [segment.size for segment in data.segments]
    else:
        return readings
    narrowed = []
    for of_source, size in zip(readings, sizes, strict=True):
        fitting = [reading for reading in of_source if reading.n_bins == size]
        if not fitting:
            raise _misfit_error(of_source[:1], size, is_joined=len(readings) > 1)
        narrowed.append(fitting)
    return narrowed


def _with_equal_counts(readings: _Readings) -> list[_Readings]:
    """For each number of mocks that the first source may have, the readings with that number."""
    counts = {reading.n_chosen for reading in readings[0]}
    return [
        [[reading for reading in of_source if reading.n_chosen == count] for of_source in readings]
        for count in counts
    ]


def _lying_alike(readings: _Readings) -> list[_Readings]:
    """The readings by rows, and those by columns. A source with one reading has it in both."""
    by_rows = [of_source[:1] for of_source in readings]
    by_columns = [of_source[-1:] for of_source in readings]
    return [by_rows, by_columns]


def _fits(readings: _Readings, size: int) -> bool:
    """Whether every source has a reading left, and their bins add up to ``size``."""
    return all(readings) and sum(of_source[0].n_bins for of_source in readings) == size


def _refuse_ambiguity(solutions: list[_Readings], readings: _Readings) -> None:
    for i, of_source in enumerate(readings):
        possible = {reading for solution in solutions for reading in solution[i]}
        if len(possible) > 1:
            raise InputError(
                f"{of_source[0].name} has the shape {of_source[0].table.shape}, so its "
                "realisations may be the rows or the columns. Add realizations: rows or "
                "realizations: columns."
            )


def _misfit_error(parts: list[UncutSimulations], size: int, is_joined: bool) -> InputError:
    shapes = []
    for part in parts:
        if part.one_file_each:
            shapes.append(f"{part.name} have {part.n_bins} values each")
        else:
            shapes.append(f"{part.name} has the shape {part.table.shape}")
    message = (
        f"{listing(shapes, 4)}, but the data they go with has {size} points before cuts. Check "
        "columns, and that both use the same bins."
    )
    if is_joined:
        message += (
            " A list joins data sets, in the order of data. For one file a realisation, use a glob "
            "or {file: [...]}; for batches of realisations of the same vector, {stack: [...]}."
        )
    return InputError(message)
