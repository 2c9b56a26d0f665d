"""From bytes to cells: the encoding, comments, cutting a line, and what a number is."""

import contextlib
import csv
import json
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import TypeVar

from covlike_cobaya.inputs.formats.arrays import NEGLIGIBLE_IMAGINARY

_Item = TypeVar("_Item")

#: Decoding turns a byte that is no UTF-8 into the character 0xDC00 + byte. We read such bytes as
#: Windows-1252, which holds all the letters of Latin-1.
_FROM_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
#: Minus signs and dashes become hyphens, and a wide full stop a plain one. Byte-order marks are
#: dropped wherever they stand, because they recur where files were joined.
_TO_PLAIN_SIGNS = str.maketrans("−–‐‑﹣－．", "------.", "\ufeff")
_DOS_END_OF_FILE = "\x1a"

#: A spreadsheet's failed formula. It starts with #, but is a cell and never a comment.
SPREADSHEET_ERROR = r"#(?:N/A\b|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"
_COMMENT_LINE = re.compile(rf"""\s*(?!"?{SPREADSHEET_ERROR})(?:"?#|%|!|//|```)""")
#: A # after a blank or a digit.
_TRAILING_COMMENT = re.compile(rf"(?<=[\s\d])(?!{SPREADSHEET_ERROR})#")
_NUMBER = re.compile(
    r"""
    [-+]?
    (?: (?: \d+ (?:[.,]\d+|\.)? | [.,]\d+ )  # 1, 1.5, 1,5, 1. or .5,
        (?: [ed][-+]?\d+ )?                  # perhaps with an exponent
      | inf | infinity | nan
      | \d?\.\d+ [-+]\d{3}                   # Fortran drops the letter of a three-digit exponent
    )
    """,
    re.IGNORECASE | re.VERBOSE,
)
_MAGNITUDE = r"(?:[\d.]+(?:e[-+]?\d+)?|nan)"
#: A complex number as NumPy and pypower write it: (1.5-2e-3j) or 1.5+-2e-3j.
_COMPLEX = re.compile(
    rf"\(?(?P<real>[-+]?{_MAGNITUDE})\+?(?P<imaginary>[-+]{_MAGNITUDE})j\)?", re.IGNORECASE
)
#: An empty cell, dashes, or a word for "no value".
_MISSING = re.compile(r"|-+|n/?a|<na>|null|none|#n/a", re.IGNORECASE)
#: Quoted text, or else a word. A no-break space before three digits groups them, as in 1 234, and
#: does not end the word.
_QUOTED_OR_WORD = re.compile(r'"([^"]*)"(?!\S)|((?:\S|(?<=\d)[\xa0\u202f\u2009](?=\d{3}(?!\d)))+)')


def decode(raw: bytes) -> str:
    """The text, with plain minus signs and one kind of line end."""
    encoding = _wide_encoding(raw)
    text = raw.decode(encoding, "replace") if encoding else raw.decode("utf-8", "surrogateescape")
    if not text.isascii():
        text = text.translate(_FROM_WINDOWS_1252).translate(_TO_PLAIN_SIGNS)
        text = unicodedata.normalize("NFC", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix(_DOS_END_OF_FILE)


def _wide_encoding(raw: bytes) -> str | None:
    """The encoding, if it is UTF-16 or UTF-32."""
    # The json module answers with one of these two names only if it finds a byte-order mark.
    marked = json.detect_encoding(raw)
    if marked in ("utf-16", "utf-32"):
        return marked
    if len(raw) < 4:
        return None
    # With no such mark, UTF-16 shows in every other byte being zero.
    even, odd = raw[0:200:2], raw[1:200:2]
    excess_of_odd_zeros = odd.count(0) / len(odd) - even.count(0) / len(even)
    if excess_of_odd_zeros > 0.7:
        return "utf-16-le"
    if excess_of_odd_zeros < -0.7:
        return "utf-16-be"
    return None


def without_comment(line: str) -> str:
    """A line without its comment; empty if only blanks and separators are left."""
    if _COMMENT_LINE.match(line):
        return ""
    if "#" in line:
        for match in _TRAILING_COMMENT.finditer(line):
            is_in_quotes = line.count('"', 0, match.start()) % 2 == 1
            if not is_in_quotes:
                line = line[: match.start()].rstrip("\t")
                break
    return line if re.search(r'[^\s,;"]', line) else ""


def split_cells(line: str, separator: str | None) -> list[str]:
    """A line's cells, trimmed and unquoted. The separator None is any run of blanks."""
    if separator is None:
        if line.isascii() and '"' not in line:
            return line.split()
        return [word or quoted.strip() for quoted, word in _QUOTED_OR_WORD.findall(line)]
    cells = line.split(separator)
    if '"' in line:
        with contextlib.suppress(csv.Error):  # the quotes then stay, and make the cell text
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return (_NUMBER.fullmatch(cell) or _COMPLEX.fullmatch(cell)) is not None


def has_number(cells: Sequence[str]) -> bool:
    return any(map(is_number, cells))


def is_number_like(cell: str) -> bool:
    """Whether a cell starts as a number does, or is what programs print in place of one."""
    # Spreadsheets print #DIV/0! and the like, and Fortran fills a field that is too narrow with *.
    return re.match(r"[-+(.,]*\d|#|\*+$", cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def to_number(cell: str, decimal: str) -> float | None:
    """A cell's value: NaN if it is marked as missing, and None if it is text."""
    as_complex = _COMPLEX.fullmatch(cell)
    if as_complex:
        return _real_part(as_complex)
    other_mark = "," if decimal == "." else "."
    if not is_number(cell) or other_mark in cell:
        return math.nan if is_missing(cell) else None
    plain = cell.replace(",", ".").replace("d", "e").replace("D", "e")
    try:
        return float(plain)
    except ValueError:
        if not plain[-1].isdigit():
            return None
        mantissa, exponent = plain[:-4], plain[-4:]  # Fortran's 0.3-104
        return float(f"{mantissa}e{exponent}")


def _real_part(number: re.Match[str]) -> float | None:
    """The real part of a complex number, or None if its imaginary part is not negligible."""
    real = to_number(number["real"], ".")
    imaginary = to_number(number["imaginary"], ".")
    if real is None or imaginary is None or abs(imaginary) > NEGLIGIBLE_IMAGINARY * abs(real):
        return None
    return real


def sample_of(items: Sequence[_Item]) -> Sequence[_Item]:
    """A few dozen items, evenly spread and in order, with the last among them."""
    step = 1 + len(items) // 40
    backwards_from_last = items[::-step]
    return backwards_from_last[::-1]
