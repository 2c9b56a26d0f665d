"""What separates the cells of a line, and what separates a number from its decimals.

A comma may do either, or set thousands apart. The separator None stands for any run of blanks.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.text.cells import has_number, is_number, sample_of, split_cells
from covlike_cobaya.options import brief

#: In the order in which they are tried.
_SEPARATORS = (";", ",", "\t", None)
#: A header is sought among this many lines at the top.
_TOP_LINES = 10
#: So many numbers with the same decimal mark settle it, and the rest are not looked at.
_ENOUGH_NUMBERS = 1000

#: 1,234,567.8 or 1.234.567,8.
_WITH_THOUSANDS = re.compile(r"[-+]?\d{1,3}((,\d{3})+(\.\d*)?|(\.\d{3})+,\d*)")
#: 1 234 567.8.
_WITH_SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}(\s\d{3})+([.,]\d+)?")
#: 1,234 or 1.234: a fraction to some, and thousands to others.
_FRACTION_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_DECIMAL_COMMA = r"[-+]?\d+(?:,\d+(?:[eEdD][-+]?\d+)?)?"
#: A line such as "1,5, 2,5".
_LIST_WITH_DECIMAL_COMMAS = re.compile(
    rf"\s*{_WITH_DECIMAL_COMMA}(?:,\s+{_WITH_DECIMAL_COMMA})*\s*"
)
_COMMA_AMONG_DIGITS = re.compile(r"\d,\d")
_COMMA_BEFORE_THREE_DIGITS = re.compile(r"(?<=\d),(?=\d{3}(?!\d))")


def find_separator(lines: Sequence[str], decimal: str | None) -> str | None:
    """The separator that most lines use between numbers. ``decimal`` is the user's key."""
    headers = [line for line in lines[:_TOP_LINES] if not has_number(re.split(r"[\s,;]", line))]
    sample = sample_of(lines)
    votes: Counter[str | None] = Counter()
    for line in sample:
        for separator in _SEPARATORS:
            if _separates_numbers(separator, line, decimal, headers):
                votes[separator] += 1
                break
    if votes:
        [(winner, _)] = votes.most_common(1)
        return winner
    # The file holds only labels, so we take a separator that stands in every line.
    for separator in _SEPARATORS:
        if separator is not None and all(separator in line for line in sample):
            return separator
    return None


def _separates_numbers(
    separator: str | None, line: str, decimal: str | None, headers: Sequence[str]
) -> bool:
    """Whether cutting a line here gives at least one number, and leaves no numbers together."""
    if separator is not None:
        if separator not in line:
            return False
        if separator == decimal and '"' not in line:  # only quotes could tell the two uses apart
            return False
    cells = split_cells(line, separator)
    if separator == ";":
        # A semicolon has no other use. Thousands count here, to be refused with a clear message.
        return has_number(cells) or any(map(_WITH_THOUSANDS.fullmatch, cells))
    if not has_number(cells):
        return False
    if not any(_holds_several_values(cell, separator) for cell in cells):
        return True
    # Those cells may still be labels such as "bin 1 2", if blanks cannot be the separator.
    if _header_rules_out_blanks(line, separator, headers):
        return True
    return separator == "," and any(map(_is_glued_by_comma, split_cells(line, None)))


def _holds_several_values(cell: str, separator: str | None) -> bool:
    """Whether a cell holds several values, as ``5 2`` does when ``1,5 2,5`` is cut at commas."""
    words = cell.split()
    if len(words) < 2:
        return False
    if separator == "\t" and _WITH_SPACED_THOUSANDS.fullmatch(cell):
        return False  # it may be one number, so it must be refused and not split
    are_numbers = [is_number(word) for word in words]
    side_by_side = any(left and right for left, right in itertools.pairwise(are_numbers))
    at_both_ends = are_numbers[0] and are_numbers[-1]
    beside_a_tab = "\t" in cell and any(are_numbers)
    return side_by_side or at_both_ends or beside_a_tab


def _header_rules_out_blanks(line: str, separator: str | None, headers: Sequence[str]) -> bool:
    """Whether a header has as many cells as the line by this separator, but not by blanks."""
    n_cells = len(split_cells(line, separator))
    n_words = len(split_cells(line, None))
    return any(
        len(split_cells(header, separator)) == n_cells and len(split_cells(header, None)) != n_words
        for header in headers
    )


def _is_glued_by_comma(word: str) -> bool:
    """Whether a word such as ``0.5,bin`` is a number and its neighbour, with a comma between."""
    pieces = word.split(",")
    if len(pieces) == 1 or is_number(word) or _WITH_THOUSANDS.fullmatch(word):
        return False
    numbers = [piece for piece in pieces if is_number(piece)]
    if len(pieces) > 2 or "" in pieces:
        return bool(numbers)
    # Bare digits beside a single comma may be half of a damaged number with a decimal comma.
    return any(not number.isdigit() for number in numbers)


def refuse_unclear_commas(
    lines: Sequence[str], header: list[str], separator: str | None, name: str, first_line: int
) -> None:
    """Refuse commas that seem to separate columns, but may be part of the numbers."""
    if separator != ",":
        return
    example = next((line for line in lines if _COMMA_AMONG_DIGITS.search(line)), None)
    width = len(split_cells(lines[0], ","))
    if example is None or len(header) == width:  # a name for each column settles it
        return
    without_thousands = _COMMA_BEFORE_THREE_DIGITS.sub("", lines[0])
    if 1 < len(header) < width and len(split_cells(without_thousands, ",")) == len(header):
        raise InputError(
            f"{name}, line {first_line} has {width} columns under {len(header)} names, as if "
            "commas also set thousands apart. Save it without thousands separators."
        )
    if all(map(_may_be_one_number, lines)) or all(map(_LIST_WITH_DECIMAL_COMMAS.fullmatch, lines)):
        raise InputError(
            f"{name}: the comma in {brief(example.strip())} may be a decimal comma or "
            'separate columns. Add decimal: "," for the first, or decimal: "." for the second.'
        )


def _may_be_one_number(line: str) -> bool:
    return line.count(",") <= 1 and "." not in line and '"' not in line


def find_decimal_mark(
    rows: list[list[str]], line_numbers: list[int], separator: str | None, name: str
) -> str:
    """The mark that most numbers use, counting only those in which it cannot set thousands off."""
    # Files with semicolons often come from countries where a full stop sets thousands apart.
    full_stop_may_group = separator == ";"
    if not full_stop_may_group and not any("," in "".join(row) for row in rows):
        return "."
    counts, unclear = _count_marks(rows, line_numbers)
    if counts[","] > counts["."]:
        return ","
    if counts["."] > 0:
        return "."
    doubtful_marks = [",", "."] if full_stop_may_group else [","]
    for mark in doubtful_marks:
        if mark in unclear:
            line, cell = unclear[mark]
            raise InputError(
                f"{name}, line {line}: {cell} may have a decimal mark or a thousands separator, "
                f'and no other number tells. If it is a decimal mark, add decimal: "{mark}"; if '
                "not, save the file without thousands separators."
            )
    return "."


def _count_marks(
    rows: list[list[str]], line_numbers: list[int]
) -> tuple[dict[str, int], dict[str, tuple[int, str]]]:
    """For each mark: how often it is surely a decimal mark, and its first unclear line and cell."""
    counts = {".": 0, ",": 0}
    unclear: dict[str, tuple[int, str]] = {}
    for line, row in zip(line_numbers, rows, strict=True):
        for cell in row:
            mark = "," if "," in cell else "."
            if mark not in cell or not is_number(cell):
                continue
            if _FRACTION_OR_THOUSANDS.fullmatch(cell):
                unclear.setdefault(mark, (line, cell))
            else:
                counts[mark] += 1
        if max(counts.values()) > _ENOUGH_NUMBERS:
            break
    return counts, unclear
