"""Find the rows of data among the lines of a text file, and cut them into cells."""

import re
from dataclasses import dataclass

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.text.cells import (
    has_number,
    is_number,
    split_cells,
    without_comment,
)
from covlike_cobaya.inputs.formats.text.separators import (
    find_decimal_mark,
    find_separator,
    refuse_unclear_commas,
)
from covlike_cobaya.inputs.formats.text.titles import count_titles

_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1a]")
_SUMMARY_LABEL = re.compile(r"(grand )?totals?:?|sum|mean|average|median|std|stdev", re.IGNORECASE)


@dataclass(frozen=True)
class TextRows:
    """The rows of data in a text file, not yet turned into numbers."""

    cells: list[list[str]]
    #: Each row's line in the file, from 1.
    line_numbers: list[int]
    #: The titles and comments above the first row.
    lines_above: list[str]
    separator: str | None
    decimal: str
    #: Whether the first column only numbers the rows, under an empty name, as from pandas or R.
    has_index_column: bool


def find_rows(lines: list[str], name: str, decimal: str | None, skip_rows: int | None) -> TextRows:
    """Cut ``lines`` into cells and set the titles apart: those within ``skip_rows``, if given."""
    line_numbers, texts = _lines_with_content(lines, skip_rows or 0, name)
    separator, rows = _split_lines(texts, decimal)
    n_titles = count_titles(rows, line_numbers, separator, name) if skip_rows is None else 0
    header: list[str] = []
    start = n_titles
    if n_titles > 0:
        header = rows[n_titles - 1]
        _refuse_run_on_quote(texts[n_titles - 1 : n_titles + 1], line_numbers[n_titles - 1], name)
        # Dashes under the names underline them, or say that the columns have no units.
        if start + 1 < len(rows) and re.fullmatch("-{2,}", "".join(rows[start])):
            start += 1
    rows, line_numbers, texts = rows[start:], line_numbers[start:], texts[start:]

    if decimal is None:
        refuse_unclear_commas(texts, header, separator, name, line_numbers[0])
    if separator is not None:
        rows = _without_empty_columns(rows, header, separator)
    _refuse_summary_row(rows, line_numbers[-1], name)
    return TextRows(
        cells=rows,
        line_numbers=line_numbers,
        lines_above=lines[: line_numbers[0] - 1],
        separator=separator,
        decimal=decimal or find_decimal_mark(rows, line_numbers, separator, name),
        has_index_column=_has_index_column(rows, header),
    )


def _lines_with_content(lines: list[str], n_skipped: int, name: str) -> tuple[list[int], list[str]]:
    """The number and the text of each line that holds more than blanks and a comment."""
    line_numbers, texts = [], []
    for number, line in enumerate(lines[n_skipped:], start=n_skipped + 1):
        text = without_comment(line)
        if text:
            line_numbers.append(number)
            texts.append(text)
    if not texts:
        raise InputError(f"{name} is empty: it has no line of data. Copy or write it again.")
    # A title may hold a stray control character, so we also ask how the last line starts.
    if _CONTROL_CHARACTER.search(texts[0]) and not is_number(texts[-1].lstrip()[0]):
        raise InputError(
            f"{name} is neither text nor an npy, npz, FITS or HDF5 file. Save it as one of these."
        )
    return line_numbers, texts


def _split_lines(texts: list[str], decimal: str | None) -> tuple[str | None, list[list[str]]]:
    """The separator, and the cells of each line."""
    separator = find_separator(texts, decimal)
    rows = [split_cells(text, separator) for text in texts]
    if separator == "\t" and len({len(row) for row in rows if has_number(row)}) > 1:
        # The rows have unequal numbers of tabs, so those only align the columns, as blanks do.
        return None, [split_cells(text, None) for text in texts]
    return separator, rows


def _refuse_run_on_quote(header_and_next: list[str], line: int, name: str) -> None:
    """Refuse what seems to be a header, but is the start of a row with a line break in a cell."""
    if all(text.count('"') % 2 == 1 for text in header_and_next):
        raise InputError(
            f"{name}, line {line} has a quoted cell that runs on into the next line. "
            "Put it on one line."
        )


def _refuse_summary_row(rows: list[list[str]], line: int, name: str) -> None:
    """Refuse a spreadsheet's row of totals, which would pass for one more bin or mock."""
    label = rows[-1][0]
    if _SUMMARY_LABEL.fullmatch(label) and has_number(rows[-1]) and len(rows) > 2:
        raise InputError(
            f"{name}, line {line} is labelled {label!r}, so it seems to sum up the rows above it. "
            "Put a # before it; if it is a row like the others, change its label."
        )


def _without_empty_columns(
    rows: list[list[str]], header: list[str], separator: str
) -> list[list[str]]:
    """Drop what trailing separators leave, and the gaps that tabs leave when they align."""
    has_names = len(header) == len(rows[0])
    width = max(map(_filled_length, rows))
    rows = [row[:width] for row in rows]
    if separator != "\t" or any(len(row) != width for row in rows):
        return rows
    # An empty column with a name is no gap. It is a column whose values are all missing.
    used = [i for i in range(width) if any(row[i] for row in rows) or (has_names and header[i])]
    if len(used) == width:
        return rows
    return [[row[i] for i in used] for row in rows]


def _filled_length(row: list[str]) -> int:
    """The length of a row without the empty cells at its end, but at least 1."""
    length = len(row)
    while length > 1 and row[length - 1] == "":
        length -= 1
    return length


def _has_index_column(rows: list[list[str]], header: list[str]) -> bool:
    if not header or header[0] != "":
        return False
    first_index = 1 if rows[0][0] == "1" else 0  # R counts from 1, and pandas from 0
    return all(row[0] == str(index) for index, row in enumerate(rows, start=first_index))
