"""Positions as users write them: numbers from 0 and ``"start:stop"`` ranges."""

import re
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count, brief
from covlike_cobaya.stats.arrays import Indices

#: Numbers of up to 18 digits fit into a 64-bit integer.
_RANGE = re.compile(
    r"\s*(?P<start>\d{0,18})\s*:\s*(?P<stop>\d{0,18})\s*(?::\s*(?P<step>[1-9]\d{0,17})\s*)?"
)


def is_sequence(value: Any) -> bool:
    """Whether an option holds several values, in any of the containers that Python users have."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple | range)


def as_list(value: Any) -> list[Any]:
    """The values of an option that takes either one or several."""
    return list(value) if is_sequence(value) else [value]


def parse_indices(spec: Any, size: int, what: str, things: str = "points") -> Indices:
    """Turn positions and ranges, as an option has them, into numbers.

    Parameters
    ----------
    spec : int, str or list
        Positions from 0 and ranges. A range is ``"start:stop"`` or ``"start:stop:step"`` and
        leaves out ``stop``, as in Python.
    size : int
        How many there are to choose from.
    what, things : str
        For messages: the option's name, and what is counted.

    Returns
    -------
    ndarray of int
        In the order written.
    """
    indices: list[int] = []
    for item in as_list(spec):
        span = _parse_range(item, size, what)
        hint = ""
        if span is None:
            position = _parse_position(item, what)
            span = range(position, position + 1)
            hint = _quoting_hint(position)
        if span.stop > size:
            raise InputError(
                f"{what} has {item}, which is out of range: there are {size} {things}, numbered "
                f"0 to {size - 1}.{hint}"
            )
        indices.extend(span)
    return np.array(indices, dtype=np.intp)


def parse_distinct(spec: Any, size: int, what: str, things: str) -> Indices:
    """As `parse_indices`, but there must be at least one index and none may be repeated."""
    indices = parse_indices(spec, size, what, things)
    if len(indices) == 0 or len(np.unique(indices)) < len(indices):
        raise InputError(f"{what} must name one or more {things}, each once; got {brief(spec)}.")
    return indices


def indices_within(indices: Indices, start: int, stop: int) -> Indices:
    """Those of the indices that lie from ``start`` to before ``stop``, counted from ``start``."""
    return indices[(start <= indices) & (indices < stop)] - start


def _parse_range(item: Any, size: int, what: str) -> range | None:
    """The range that ``item`` spells, or None if it is no range."""
    match = _RANGE.fullmatch(item) if isinstance(item, str) else None
    if match is None:
        return None
    start = int(match["start"] or 0)
    # An open range that starts past the end gets one position, so that it is called out of range.
    stop = int(match["stop"] or max(size, start + 1))
    if stop <= start:
        raise InputError(f"{what} has the empty range {item!r}; stop must exceed start.")
    return range(start, stop, int(match["step"] or 1))


def _parse_position(item: Any, what: str) -> int:
    try:
        return as_count(item, what, minimum=0)
    except InputError:
        raise InputError(
            f'{what} takes whole numbers from 0 and "start:stop" ranges; got {brief(item)}.'
        ) from None


def _quoting_hint(position: int) -> str:
    """YAML reads an unquoted 1:30 as minutes and seconds, so a range may have arrived as 90."""
    if position < 60:
        return ""
    minutes, seconds = divmod(position, 60)
    return (
        f" If you wrote {minutes}:{seconds}, put it in quotes: YAML reads it as {position} "
        "without them."
    )
