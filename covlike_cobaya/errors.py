"""The one exception the package raises on bad input, and help with wording it."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input we refuse. The message names the option or file, the numbers and the remedy."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short: ``1, 2, 3 and 40 more``."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(word: object, known: Iterable[object]) -> str:
    """`` Did you mean 'x'?`` if one of the known words is close, else nothing."""
    by_lower = {str(item).lower(): item for item in known}
    close = get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean '{by_lower[close[0]]}'?" if close else ""
