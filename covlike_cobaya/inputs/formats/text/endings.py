"""Text that ends in a number with no newline: was the file cut short within that number?"""

import re
from collections.abc import Sequence
from dataclasses import replace

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.text.cells import split_cells, without_comment
from covlike_cobaya.inputs.table import Table

#: The last number is compared with those that end about this many lines above it.
_LINES_COMPARED = 20
_ENDS_IN_A_NUMBER = re.compile(r"[\d.eEdD+-]$")
_UP_TO_DECIMAL_MARK = re.compile(r"^[-+]?\d*[.,]?")
_HIDE_DIGITS_AND_SIGNS = str.maketrans("123456789-", "000000000+")
#: Formats that are too long for all lines to share by chance: 4 to 12 decimals, or 4 or more and
#: an exponent. More decimals with no exponent may be a float printed in full, whose length varies.
_SURELY_FIXED_FORMAT = re.compile(r"0{4,12}|0{4,}\D\+0+")


def check_ending(table: Table, last_lines: Sequence[str], separator: str | None) -> Table:
    """Judge a table's last number by those that end the lines above it.

    It is refused if it is surely cut short. If we cannot tell, the table is marked ``open_ended``.
    """
    last_line = last_lines[-1]
    if not _ENDS_IN_A_NUMBER.search(last_line) or without_comment(last_line) != last_line:
        return table
    texts = [without_comment(line) for line in last_lines]
    last_cells = [split_cells(text, separator)[-1] for text in texts if text.strip()]
    *other_formats, last_format = map(_number_format, last_cells[-_LINES_COMPARED:])
    if len(other_formats) >= 3 and len(set(other_formats)) == 1:
        usual_format = other_formats[0]
        # Whole numbers have the empty format, which says nothing of how long they should be.
        if usual_format != "" and last_format == usual_format:
            return table
        if usual_format.startswith(last_format) and _SURELY_FIXED_FORMAT.fullmatch(usual_format):
            raise InputError(
                f"{table.row_name(len(table.values) - 1)} ends in {last_cells[-1]!r}, short of "
                f"the digits of {last_cells[-2]!r} above it and with no newline: the file seems "
                "truncated. Copy or write it again; if it is whole, end it with a newline."
            )
    return replace(table, open_ended=True)


def _number_format(cell: str) -> str:
    """What follows the decimal mark, with the digits hidden: 1.25e-03 gives 00e+00."""
    pattern = _UP_TO_DECIMAL_MARK.sub("", cell).translate(_HIDE_DIGITS_AND_SIGNS)
    # An exponent grows a third digit from 1e100 on, in the same format.
    return pattern.replace("+000", "+00")
