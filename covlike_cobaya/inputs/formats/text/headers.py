"""The names of a text table's columns, from the titles and comments above it."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

from covlike_cobaya.inputs.formats.text.cells import split_cells, without_comment
from covlike_cobaya.inputs.table import Header

# The ranks of headers, of which the lowest is believed first.
_PLAIN_LINE = 0
_COMMENT = 1
_ONE_NAME_TOO_MANY = 2

_COMMENT_MARK = re.compile(r"^\s*(#+|%+|!+|//)")
#: Words before the names, such as "Format:" or "columns".
_LEAD_IN = re.compile(r"^\s*(?:[\w ]+:|(?:columns?|cols|format|fields|header)\s)", re.IGNORECASE)
#: Plain words, of which the first names the rows' labels. Pantheon's header is like this.
_STARTS_WITH_LABEL = re.compile(r"(name|id|index)( \w+)+", re.IGNORECASE)
#: A unit after a name: [h/Mpc], (h/Mpc), or one of a few bare words.
_UNIT = re.compile(
    r"\s*\[[^\[\]]*\]|\s+\([^()]*\)|\s+(?:arcmin|arcsec|deg|degrees|rad|[kmg]pc)\b(?!\S)",
    re.IGNORECASE,
)


def find_headers(lines_above: Sequence[str], separator: str | None, width: int) -> list[Header]:
    """Every reading of the lines above the data that gives each column a name, nearest first."""
    headers: list[Header] = []
    for line in reversed(lines_above):
        headers += _headers_in(line, separator, width)
    return headers


@lru_cache(maxsize=256)  # thousands of mocks repeat the same lines
def _headers_in(line: str, separator: str | None, width: int) -> tuple[Header, ...]:
    headers = []
    for names in dict.fromkeys(_ways_to_split(_COMMENT_MARK.sub("", line), separator)):
        while len(names) > width and names[-1] == "":  # left by separators at the end of the line
            names = names[:-1]
        if len(names) == width:
            headers.append(Header(names, _PLAIN_LINE if without_comment(line) else _COMMENT))
        elif len(names) == width + 1 and _STARTS_WITH_LABEL.fullmatch(" ".join(names)):
            # The first name surely belongs to the first column, so the spare one is the last.
            warning = (
                f"its header has {width + 1} names for {width} columns. They are matched from the "
                f"left, and the last, {names[-1]}, is not used."
            )
            headers.append(Header(names[:-1], _ONE_NAME_TOO_MANY, warning))
    return tuple(headers)


def _ways_to_split(line: str, data_separator: str | None) -> Iterator[tuple[str, ...]]:
    """A line cut at each likely separator, with and without its units and its lead-in."""
    without_lead_in = _LEAD_IN.sub("", line, count=1)
    without_units = _UNIT.sub("", without_lead_in)
    others = [mark for mark in ("|", "\t", ",", ";") if mark in without_lead_in]
    for separator in dict.fromkeys([data_separator, *others, None]):
        bare_names = tuple(split_cells(without_units, separator))
        yield bare_names
        # Units and a lead-in may be part of the names, but only if they add no names of their own.
        fuller_lines = [without_lead_in] if separator is None else [without_lead_in, line]
        for fuller_line in fuller_lines:
            names = tuple(split_cells(fuller_line, separator))
            if len(names) == len(bare_names):
                yield names
