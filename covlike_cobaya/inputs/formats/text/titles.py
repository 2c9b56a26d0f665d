"""Tell the titles and headers at the top of a text table from its first row of data.

To skip a damaged row as if it were a title would lose a bin or a mock without a word. So a line
that could be either is refused.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.text.cells import (
    has_number,
    is_missing,
    is_number,
    is_number_like,
    sample_of,
)
from covlike_cobaya.options import brief

#: The cells of one line.
_Row = list[str]


def count_titles(
    rows: Sequence[_Row], line_numbers: Sequence[int], separator: str | None, name: str
) -> int:
    """How many of ``rows`` stand above the data."""
    has_pandas_header = _starts_with_pandas_header(rows, separator)
    if has_pandas_header and rows[0][0] == "":
        return 1  # pandas gives its index an empty name, so there is no doubt
    start = _first_data_row(rows, line_numbers, name)
    if start == 0 and has_pandas_header:
        why = "counts from 0, as the column names of pandas do"
        raise _header_or_data_error(name, line_numbers[0], rows[0], why)
    if _gives_the_size(rows[start], rows[start + 1 :]):
        return start + 1
    return start


def counts_from_zero(row: _Row) -> bool:
    """Whether a row is 0, 1, 2, ..., perhaps after an empty cell, as pandas names its columns."""
    cells = row[1:] if row[0] == "" else row
    return cells == [str(i) for i in range(len(cells))]


def _starts_with_pandas_header(rows: Sequence[_Row], separator: str | None) -> bool:
    """Whether the first row counts from zero, and that is unlikely to be chance."""
    if len(rows) < 2 or not counts_from_zero(rows[0]):
        return False
    first, second = rows[0], rows[1]
    if first[0] == "" or len(first) > 4:
        return True
    # A short row is suspicious only above one that does not hold whole numbers too.
    fewest_cells = 3 if separator is None else 2
    return len(first) >= fewest_cells and any("." in cell or "," in cell for cell in second)


def _gives_the_size(row: _Row, below: Sequence[_Row]) -> bool:
    """Whether a row holds the size of the table below it, as Fortran programs like to write."""
    widths = {len(other) for other in below}
    if len(widths) != 1:
        return False
    n_rows, width = len(below), widths.pop()
    return len(row) < width and row in ([str(n_rows)], [str(n_rows), str(width)])


@dataclass(frozen=True)
class _TypicalRow:
    """What most rows of a table look like. Other lines are judged by it."""

    width: int
    #: The columns that hold a number in at least half of the rows.
    numeric_columns: list[int]

    def is_data(self, row: _Row) -> bool:
        """Whether a row is one of the data, even if some of its numbers are damaged or missing."""
        if len(row) != self.width:  # it may be a row of a triangle, or one that is too short
            filled = [cell for cell in row if cell]
            return bool(filled) and all(map(is_number, filled))
        cells = [row[column] for column in self.numeric_columns]
        return any(cells) and all(map(_stands_for_a_number, cells))

    def is_title(self, row: _Row) -> bool:
        """Whether a row is too unlike the data to be a damaged one, though it may hold numbers."""
        n_numbers = len([cell for cell in row if is_number(cell)])
        if n_numbers == 0:
            return _is_only_words(row)
        if is_number(row[0]):
            return False
        rows_have_labels = 0 not in self.numeric_columns
        if rows_have_labels and n_numbers == len(row) - 1:
            return False  # it is a label with the wrong count of numbers after it
        if n_numbers < len(self.numeric_columns) / 2:
            return True
        # Above a table with no text at all, it is enough that the line is mostly words.
        n_words = len(row) - n_numbers
        return len(self.numeric_columns) == self.width and n_words >= n_numbers + 2

    def has_label_but_no_number(self, row: _Row) -> bool:
        """Whether a row has its labels, and in place of each number nothing or ``about 1.5``."""
        if len(row) != self.width or len(self.numeric_columns) == self.width:
            return False
        for column, cell in enumerate(row):
            if column not in self.numeric_columns:
                if not cell:
                    return False
            elif cell and not has_number(cell.split()):
                return False
        return True


def _typical_row(rows: Sequence[_Row]) -> _TypicalRow | None:
    """None if the rows hold no numbers."""
    sample = [row for row in sample_of(rows) if has_number(row)]
    if not sample:
        return None
    # We count from the bottom, so that later rows win a tie. Titles stand at the top.
    [(width, _)] = Counter(len(row) for row in reversed(sample)).most_common(1)
    sample = [row for row in sample if len(row) == width]
    numeric_columns = []
    for column in range(width):
        numbers = [row[column] for row in sample if is_number(row[column])]
        if len(numbers) >= len(sample) / 2:
            numeric_columns.append(column)
    return _TypicalRow(width, numeric_columns)


def _first_data_row(rows: Sequence[_Row], line_numbers: Sequence[int], name: str) -> int:
    """The first row that looks like data. Refuses a line above it that may be a damaged row."""
    typical = _typical_row(rows)
    if typical is None:
        return 0
    start = next((i for i, row in enumerate(rows) if typical.is_data(row)), 0)
    if _ends_with_damaged_row(rows[:start], typical):
        why = "has a label but no plain number"
        raise _header_or_data_error(name, line_numbers[start - 1], rows[start - 1], why)
    # Whatever stands above a full line of names is a title. Below it, each line must show that.
    first_in_doubt = 0
    for i in range(start):
        if _is_only_words(rows[i]) and len(rows[i]) >= typical.width:
            first_in_doubt = i + 1
    for i in range(first_in_doubt, start):
        if not typical.is_title(rows[i]):
            raise _header_or_data_error(name, line_numbers[i], rows[i], "has both text and numbers")
    return start


def _ends_with_damaged_row(above: Sequence[_Row], typical: _TypicalRow) -> bool:
    """Whether the last line above the data has a label but no number, under a line of names."""
    full_rows = [row for row in above[:-1] if len(row) == typical.width and all(row)]
    if not full_rows or not _is_only_words(full_rows[-1]):
        return False
    return typical.has_label_but_no_number(above[-1])


def _stands_for_a_number(cell: str) -> bool:
    return is_number(cell) or is_number_like(cell) or is_missing(cell)


def _is_only_words(row: _Row) -> bool:
    return not has_number(row) and not is_number_like(row[0])


def _header_or_data_error(name: str, line: int, row: _Row, why: str) -> InputError:
    return InputError(
        f"{name}, line {line} ({brief(' '.join(row))}) {why}, so it may be a header or a row of "
        f"data. If it is a header or a title, add skip_rows: {line}; if it is data, mend it or "
        f"add skip_rows: {line - 1}."
    )
