"""The one exception the package raises on bad input, and help with wording a message."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Input we refuse. The message names the option or file, the numbers and the remedy."""


def counted(count: int, noun: str) -> str:
    """A number and a noun whose plural ends in s: ``1 bin``, ``3 bins``."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short: ``1, 2, 3 and 40 more``."""
    words = [str(item) for item in items]
    shown = ", ".join(words[:most])
    if len(words) > most:
        return f"{shown} and {len(words) - most} more"
    return shown


def ranges(indices: Sequence[int]) -> str:
    """Sorted indices, with consecutive ones joined: ``0-7, 12, 40-49``."""
    present = set(indices)
    starts = [index for index in indices if index - 1 not in present]
    ends = [index for index in indices if index + 1 not in present]
    words = [
        str(start) if start == end else f"{start}-{end}"
        for start, end in zip(starts, ends, strict=True)
    ]
    return listing(words, most=20)


def suggestion(word: object, known: Iterable[object]) -> str:
    """`` Did you mean 'x'?`` if one of the known words is close, else nothing."""
    by_lower_case = {str(item).lower(): item for item in known}
    close = get_close_matches(str(word).lower(), by_lower_case, n=1)
    if not close:
        return ""
    return f" Did you mean '{by_lower_case[close[0]]}'?"
