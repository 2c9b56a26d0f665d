"""The mocks that one source holds, before cuts, and the keys that choose among them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.indices import parse_distinct, parse_indices
from covlike_cobaya.inputs.limits import SIMS_LIMIT
from covlike_cobaya.inputs.simulations.names import SimulationNames
from covlike_cobaya.inputs.simulations.subtable import Subtable
from covlike_cobaya.inputs.sources import Source
from covlike_cobaya.stats.arrays import Indices


@dataclass(frozen=True, eq=False)
class UncutSimulations:
    """The mocks of one source, with all their bins.

    A mock's *position* counts among all that the source stores, as ``rows`` and ``exclude`` do.
    """

    #: The option and its first file, to open a message with.
    name: str
    source: Source
    #: One row for each mock, in the dtype that it was stored in and perhaps mapped from disk.
    table: NDArray[Any]
    #: Whether each mock has a file, or an array of a file, to itself. Then only those in use were
    #: read into ``table``. Otherwise it has them all.
    one_file_each: bool
    #: Whether ``table`` may be an array that the user passed in.
    belongs_to_user: bool
    names: SimulationNames
    #: The positions that ``rows`` and ``exclude`` leave.
    positions: Indices
    #: Takes a position, a column of ``table`` and further remedies, and refuses that value.
    not_finite_error: Callable[[int, int, str], InputError]
    warnings: tuple[str, ...]

    @property
    def n_bins(self) -> int:
        return self.table.shape[1]

    @property
    def n_chosen(self) -> int:
        """How many mocks ``rows`` and ``exclude`` leave."""
        return len(self.positions)

    def name_of_chosen(self, i: int) -> str:
        """The name of the i-th of those."""
        return self.names[self.positions[i]]

    def cut(self, n_sims: int, bins: Indices) -> Subtable:
        """These bins of the first ``n_sims`` chosen mocks."""
        rows = np.arange(n_sims) if self.one_file_each else self.positions[:n_sims]
        return Subtable(self.table, rows, bins)


def chosen_positions(source: Source, n_stored: int) -> Indices:
    """The positions that the keys ``rows`` and ``exclude`` leave of the stored mocks."""
    options, what = source.options, source.what
    SIMS_LIMIT.check(n_stored, what)
    positions = np.arange(n_stored)
    if "rows" in options:
        positions = parse_distinct(options["rows"], n_stored, f"{what}.rows", "realisations")
    if "exclude" in options:
        excluded = parse_indices(options["exclude"], n_stored, f"{what}.exclude", "realisations")
        positions = positions[~np.isin(positions, excluded)]
    if len(positions) == 0:
        raise InputError(f"{what}.exclude leaves none of its {n_stored} realisations.")
    return positions
