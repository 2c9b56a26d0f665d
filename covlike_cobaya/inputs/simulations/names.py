"""How messages name a mock: by its file, and its line, row or column there."""

import bisect
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from covlike_cobaya.errors import listing
from covlike_cobaya.stats.arrays import Indices


class BatchNames(NamedTuple):
    """The names of some mocks that are stored together. Each is the prefix and one label."""

    #: Such as ``"sims.txt, line "``.
    prefix: str
    #: Such as the line numbers.
    labels: Sequence[object]
    #: What holds one mock: ``"line"``, ``"row"``, ``"column"`` or ``"file"``.
    unit: str


class SimulationNames:
    """The name of every mock that one source stores, by its position.

    There may be millions, so a name is only put together when it is asked for.
    """

    def __init__(self, batches: Sequence[BatchNames]) -> None:
        self.batches = batches
        self._starts = [0, *itertools.accumulate(len(batch.labels) for batch in batches)]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, position: int) -> str:
        batch_number, row = self.locate(position)
        batch = self.batches[batch_number]
        return f"{batch.prefix}{batch.labels[row]}"

    def locate(self, position: int) -> tuple[int, int]:
        """The number of the batch that holds the mock at this position, and its row there."""
        batch_number = bisect.bisect(self._starts, position) - 1
        return batch_number, int(position) - self._starts[batch_number]


def exclude_key(positions: Sequence[int] | Indices) -> str:
    """What a user must write to leave these mocks out."""
    return f"exclude: [{listing(positions, 20)}]"
