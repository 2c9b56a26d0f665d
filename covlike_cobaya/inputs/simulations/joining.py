"""Read each source of the option ``simulations``, join them mock by mock, and cut them."""

import itertools
import re
from typing import Any

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.data import DataSegment, UncutData
from covlike_cobaya.inputs.indices import indices_within
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.simulations.from_files import read_files
from covlike_cobaya.inputs.simulations.from_tables import read_tables
from covlike_cobaya.inputs.simulations.orientation import choose_readings
from covlike_cobaya.inputs.simulations.sample import Simulations
from covlike_cobaya.inputs.simulations.screening import screen
from covlike_cobaya.inputs.simulations.uncut import UncutSimulations
from covlike_cobaya.inputs.sources import Source, parse_sources
from covlike_cobaya.stats.arrays import Indices

_KEYS = ("x", "realizations", "rows", "exclude", "stack")


def read_simulations(
    option: Any,
    data: UncutData,
    keep: Indices,
    n_sims: int | None,
    path: Folder,
    resampling: str | None,
) -> tuple[Simulations, list[str]]:
    """The bins ``keep`` of the mocks, or of their first ``n_sims``, and warnings about them."""
    sources = parse_sources(option, "simulations", path, _KEYS)
    # Only with one source for each segment of the data do we know what each source simulates.
    segments = data.segments if len(sources) == len(data.segments) else [None] * len(sources)
    readings = [
        _read_source(source, n_sims, data, segment)
        for source, segment in zip(sources, segments, strict=True)
    ]
    parts = choose_readings(readings, data)
    n_sims = _count_in_use(parts, n_sims)

    warnings = [warning for part in parts for warning in part.warnings]
    subtables = []
    start = 0
    for part in parts:
        if part is not parts[0]:
            warnings += _check_pairing(parts[0], part, n_sims)
        used = part.cut(n_sims, indices_within(keep, start, start + part.n_bins))
        warnings += screen(part, used, data, start, resampling)
        subtables.append(used.for_keeping(part.belongs_to_user))
        start += part.n_bins
    origins = tuple((part.names, part.positions) for part in parts)
    return Simulations(tuple(subtables), origins), warnings


def _read_source(
    source: Source, n_sims: int | None, data: UncutData, segment: DataSegment | None
) -> list[UncutSimulations]:
    """The possible readings of a source: two if its mocks may be the rows or the columns."""
    files = source.files()
    if "stack" not in source.options and (source.has_many_files() or source.has_many_keys()):
        return [read_files(source, files, n_sims, data, segment)]
    return read_tables(source, data.block_sizes if segment is None else segment.block_sizes)


def _count_in_use(parts: list[UncutSimulations], n_sims: int | None) -> int:
    """The option ``n_sims``, or else the number of mocks, on which all sources must then agree."""
    shortest = min(parts, key=lambda part: part.n_chosen)
    available = shortest.n_chosen
    if n_sims is None and any(part.n_chosen != available for part in parts):
        counts = "; ".join(f"{part.name} has {part.n_chosen}" for part in parts)
        raise InputError(
            f"the joined simulations have unequal numbers of realisations ({counts}). Each "
            f"realisation must be in every data set, in the same order. If the first {available} "
            f"are, add n_sims: {available}; if not, match them with rows or exclude."
        )
    if available < 2:
        raise InputError(f"{shortest.name}: only 1 simulation; a covariance needs at least 2.")
    if n_sims is None:
        return available
    if n_sims > available:
        raise InputError(
            f"{shortest.name}: only {available} simulations, but n_sims is {n_sims}. Lower it or "
            "leave it out."
        )
    return n_sims


def _check_pairing(first: UncutSimulations, second: UncutSimulations, n_sims: int) -> list[str]:
    """Refuse to join two sources that seem to pair different mocks. Returns warnings.

    We know a mock by the number in its file's name if both sources mostly use the same numbers,
    and otherwise by its position.
    """
    first_ids = _numbers_in_names(first)[:n_sims]
    second_ids = _numbers_in_names(second)[:n_sims]
    by_name = len(set(first_ids) & set(second_ids)) >= n_sims / 2
    if not by_name:
        first_ids = first.positions[:n_sims].tolist()
        second_ids = second.positions[:n_sims].tolist()
    if first_ids == second_ids:
        return []

    offsets = [a - b for a, b in zip(first_ids, second_ids, strict=True)]
    store_equally_many = len(first.names) == len(second.names)
    if by_name:
        may_be_meant = len(set(offsets)) == 1  # as when one counts from 0 and the other from 1
    elif not store_equally_many and first.n_chosen == second.n_chosen:
        return []  # the mocks that one source lacks have been left out of the other
    else:
        has_rows = "rows" in first.source.options or "rows" in second.source.options
        may_be_meant = has_rows or not store_equally_many

    i = next(i for i, offset in enumerate(offsets) if offset != 0)
    pairing = f"simulations: {first.name_of_chosen(i)} is joined with {second.name_of_chosen(i)}"
    if may_be_meant:
        return [f"{pairing}, and so on in order. Check that these are the same realisation."]
    unpaired = sorted(set(first_ids).symmetric_difference(second_ids))
    raise InputError(
        f"{pairing}, as the numbers {listing(unpaired)} stand in only one of the two sets. Both "
        "need the same realisations, or their correlation is lost: leave the others out of both, "
        "with exclude."
    )


def _numbers_in_names(part: UncutSimulations) -> list[int]:
    """The number that tells each chosen mock's file or key from the rest; none if that is unclear.

    For ``z1/mock7.txt`` and ``z1/mock9.txt`` these are 7 and 9.
    """
    if not part.one_file_each:
        return []
    numbers_by_name = [re.findall(r"[0-9]+", part.names[position]) for position in part.positions]
    # The first numbers of all the names, then their second numbers, and so on.
    numbers_by_place = itertools.zip_longest(*numbers_by_name)
    varying = [numbers for numbers in numbers_by_place if len(set(numbers)) > 1]
    if len(varying) != 1 or None in varying[0]:
        return []
    return [int(number) for number in varying[0]]
