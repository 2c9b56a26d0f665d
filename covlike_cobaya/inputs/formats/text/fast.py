"""Clean text, read at the speed of `numpy.loadtxt`.

The result must be the one that `reading.read_carefully` would give. So on any doubt we give up.
"""

import io
import re
from functools import cache

import numpy as np

from covlike_cobaya.inputs.formats.text.cells import (
    SPREADSHEET_ERROR,
    decode,
    is_missing,
    is_number,
    split_cells,
)
from covlike_cobaya.inputs.formats.text.endings import check_ending
from covlike_cobaya.inputs.formats.text.headers import find_headers
from covlike_cobaya.inputs.formats.text.titles import counts_from_zero
from covlike_cobaya.inputs.table import Header, Table

_CLEAN_START = re.compile(
    rb"""
    (?P<above>
        (?: [ \t]* (?:\#[^\r\n]*)? \r?\n )*  # comments and blank lines,
        (?: [A-Za-z][\w \t,]* \r?\n )?       # at most one line of plain names,
    )
    (?P<first_row> [-+.\deE \t,]+ ) \r?\n    # and then a line of numbers
    """,
    re.VERBOSE,
)
#: A # that NumPy would wrongly take for a comment: in Windows' 1.#INF, or a spreadsheet's error.
_FALSE_COMMENT = re.compile(rf"#(?<=\.#)|{SPREADSHEET_ERROR}".encode())
#: No match of that is longer than this.
_FALSE_COMMENT_BYTES = 10
#: Two tabs with no value between them, in one line or across the end of one.
_EMPTY_CELL = re.compile(rb"\t(?:\r?\n)? *\t")


def read_if_clean(raw: bytes, name: str) -> Table | None:
    """The table in these bytes, or None if NumPy could misread them."""
    start = _CLEAN_START.match(raw)
    if start is None:
        return None
    lines_above = start["above"].splitlines()
    has_names = bool(lines_above) and lines_above[-1][:1].isalpha()
    names = lines_above[-1].decode() if has_names else ""
    first_row = start["first_row"].decode()
    separator = "," if "," in first_row else None
    first_cells = split_cells(first_row, separator)
    if not first_cells or _is_in_doubt(raw, names, first_row, first_cells):
        return None

    data_offset = start.end("above")
    body = io.BytesIO(raw)
    body.seek(data_offset)
    try:
        values = np.loadtxt(io.TextIOWrapper(body, encoding="ascii"), delimiter=separator, ndmin=2)
    except ValueError:
        return None

    def headers() -> list[Header]:
        return find_headers(decode(start["above"]).split("\n"), separator, len(first_cells))

    @cache
    def line_numbers() -> list[int]:
        return _lines_with_data(raw, len(lines_above))

    table = Table(name, values, headers=headers, lines=line_numbers)
    if raw[-1:].isspace():
        return table
    # We decode only the end of the file: about 200 lines, and some room for comments.
    n_bytes = 200 * len(first_row) + 2000
    last_lines = decode(raw[max(data_offset, len(raw) - n_bytes) :]).split("\n")
    return check_ending(table, last_lines, separator)


def _lines_with_data(raw: bytes, n_above: int) -> list[int]:
    """The number, from 1, of each line that NumPy has read as a row."""
    numbered_lines = enumerate(raw.splitlines()[n_above:], start=n_above + 1)
    return [number for number, line in numbered_lines if line.partition(b"#")[0].decode().strip()]


def _is_in_doubt(raw: bytes, names: str, first_row: str, first_cells: list[str]) -> bool:
    """Whether NumPy could misread a file with this first line of numbers, under these names."""
    if len(first_cells) >= 2 and counts_from_zero(first_cells):
        return True  # the first row may be the column names of pandas
    if any(is_number(word) or is_missing(word) for word in re.findall(r"\w+", names)):
        return True  # the names may be a damaged row
    if "," in first_row:
        if _commas_may_be_in_numbers(names, first_row):
            return True
    elif "\t" in first_row and _tabs_may_differ_from_blanks(raw, first_row):
        return True
    # Most files have comments only at the top, so we save time by stopping after the last #.
    end_of_search = raw.rfind(b"#") + _FALSE_COMMENT_BYTES
    return _FALSE_COMMENT.search(raw, 0, end_of_search) is not None


def _commas_may_be_in_numbers(names: str, first_row: str) -> bool:
    n_commas = first_row.count(",")
    # As in "1,5" or in "1,5 2,5".
    may_be_decimal = "." not in first_row and (n_commas == 1 or len(first_row.split()) > 1)
    may_set_thousands_apart = 0 < names.count(",") < n_commas
    return may_be_decimal or may_set_thousands_apart


def _tabs_may_differ_from_blanks(raw: bytes, first_row: str) -> bool:
    """Whether a cell between tabs may be empty, or hold a blank. NumPy would see neither."""
    *word_counts, words_in_last = [len(cell.split()) for cell in first_row.split("\t")]
    if any(count != 1 for count in word_counts) or words_in_last > 1:
        return True
    # A tab at the end of the line is harmless, unless another line has an empty cell elsewhere.
    return words_in_last == 0 and _EMPTY_CELL.search(raw) is not None
