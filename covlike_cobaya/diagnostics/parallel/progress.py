"""Progress bars, and messages about work that is under way."""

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


def say(text: str) -> None:
    """Print a line on standard error, clear of any bar."""
    # tqdm's own write would bring out a bar that is still too young to show, and never finish it.
    start = "\r\033[K" if sys.stderr.isatty() else "\n"
    print(f"{start}{text}", file=sys.stderr, flush=True)


def roughly(count: float) -> str:
    """A count to two digits, such as 3,400."""
    return f"{float(f'{count:.2g}'):,.0f}"


def duration(seconds: float) -> str:
    """A time in the unit that suits it, such as 4 minutes."""
    for unit, length in ("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1):
        if seconds >= 2 * length:
            return f"{roughly(seconds / length)} {unit}"
    return "a second"
