"""Turn text into a table: quickly if it is clean, and otherwise cell by cell."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from covlike_cobaya.errors import InputError, counted
from covlike_cobaya.inputs.formats.text.cells import decode, is_number_like, to_number
from covlike_cobaya.inputs.formats.text.endings import check_ending
from covlike_cobaya.inputs.formats.text.fast import read_if_clean
from covlike_cobaya.inputs.formats.text.headers import find_headers
from covlike_cobaya.inputs.formats.text.rows import TextRows, find_rows
from covlike_cobaya.inputs.table import Table
from covlike_cobaya.stats.arrays import Floats

#: The ending of a file is judged from this many lines.
_LAST_LINES = 200


def read_text(raw: bytes, name: str, decimal: str | None, skip_rows: int | None) -> Table:
    """The table in these bytes. ``decimal`` and ``skip_rows`` are found unless given."""
    if decimal is None and skip_rows is None:
        table = read_if_clean(raw, name)
        if table is not None:
            return table
    return read_carefully(raw, name, decimal, skip_rows)


def read_carefully(raw: bytes, name: str, decimal: str | None, skip_rows: int | None) -> Table:
    """As `read_text`, but always cell by cell."""
    lines = decode(raw).split("\n")
    rows = find_rows(lines, name, decimal, skip_rows)
    is_rectangular = len({len(row) for row in rows.cells}) == 1
    table = _rectangular_table(rows, name) if is_rectangular else _one_long_column(rows, name)
    from_first_row = lines[len(rows.lines_above) :]
    return check_ending(table, from_first_row[-_LAST_LINES:], rows.separator)


def uneven_lines_error(name: str, sizes: Sequence[int], line_numbers: Sequence[int]) -> InputError:
    """The refusal of a table whose lines hold ``sizes`` cells, which are not all equal."""
    counts = Counter(sizes)
    # The longer wins a tie, since lines lose cells more often than they gain them.
    usual = max(counts, key=lambda size: (counts[size], size))
    odd_row = next(row for row, size in enumerate(sizes) if size != usual)
    odd_size = sizes[odd_row]
    remedy = "Look for a missing value, a thousands separator or text that needs quotes."
    if odd_row == len(sizes) - 1 and odd_size < usual:
        remedy = "The file seems truncated: copy or write it again."
    elif odd_row == 0:
        remedy += f" If it is a title, add skip_rows: {line_numbers[0]}."
    columns = counted(odd_size, "column")
    return InputError(
        f"{name}, line {line_numbers[odd_row]} has {columns} where other lines have {usual}. "
        f"{remedy}"
    )


def _rectangular_table(rows: TextRows, name: str) -> Table:
    width = len(rows.cells[0])
    values = np.empty((len(rows.cells), width))
    text_columns: dict[int, int] = {}
    for i, row in enumerate(rows.cells):
        values[i], columns_with_text = _parse_row(row, rows.decimal)
        for column in columns_with_text:
            text_columns.setdefault(column, i)
    label_columns = {column for column in text_columns if _holds_labels(rows, values, column)}
    if rows.has_index_column:
        label_columns.add(0)
    return Table(
        name,
        values,
        headers=lambda: find_headers(rows.lines_above, rows.separator, width),
        lines=lambda: rows.line_numbers,
        cells=lambda: rows.cells,
        text_columns=text_columns,
        label_columns=frozenset(label_columns),
    )


def _holds_labels(rows: TextRows, values: Floats, column: int) -> bool:
    """Whether a column holds labels, and not numbers that we could not read."""
    if not np.isnan(values[:, column]).all():
        return False
    number_like = [row[column] for row in rows.cells if is_number_like(row[column])]
    return len(number_like) < len(values) / 2


def _one_long_column(rows: TextRows, name: str) -> Table:
    """The numbers of lines of unequal length, which only the reader of a covariance accepts."""
    sizes = tuple(len(row) for row in rows.cells)
    numbers = []
    for row in rows.cells:
        values, columns_with_text = _parse_row(row, rows.decimal)
        if columns_with_text:
            raise uneven_lines_error(name, sizes, rows.line_numbers)
        numbers += values
    return Table(
        name,
        np.array(numbers)[:, None],
        lines=lambda: np.repeat(rows.line_numbers, sizes).tolist(),
        line_sizes=sizes,
    )


def _parse_row(row: list[str], decimal: str) -> tuple[list[float], list[int]]:
    """A row's values, with NaN where there is none, and the columns that hold text."""
    # Python's float is much faster than to_number. But it would accept 1_000, and a full stop in
    # a file with decimal commas.
    all_cells = "".join(row)
    if "_" not in all_cells and (decimal == "." or "." not in all_cells):
        try:
            return [float(cell.replace(decimal, ".").replace("D", "e")) for cell in row], []
        except ValueError:
            pass
    values = [to_number(cell, decimal) for cell in row]
    columns_with_text = [column for column, value in enumerate(values) if value is None]
    return [np.nan if value is None else value for value in values], columns_with_text
