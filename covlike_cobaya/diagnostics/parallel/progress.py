"""Progress bars."""

import math
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress(
    label: str | None,
    total: int | None = None,
    unit: str = " calls",
    items: Iterable[Any] | None = None,
) -> tqdm:
    """A progress bar with the time left, on standard error. Quick work shows none."""
    interval = 0.2 if sys.stderr.isatty() else 10  # a log file keeps every update
    delay = math.inf if label is None else 2
    return tqdm(items, label, total, unit=unit, delay=delay, mininterval=interval, miniters=1)
