"""What every format's reader returns: numbers as stored, and enough to name a bad one."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covlike_cobaya.errors import InputError, listing, suggestion
from covlike_cobaya.inputs.indices import as_list, parse_indices
from covlike_cobaya.inputs.limits import check_shape
from covlike_cobaya.options import brief
from covlike_cobaya.stats.arrays import Floats

#: What a bin of a SACC or two-point file measures: its data type and its tracers, such as
#: ``("cl_ee", ("source_0", "source_1"))``.
BinKind = tuple[str, tuple[str, ...]]

#: Digits with marks or blanks among them, such as 1.234,5 or 1'234.
_GROUPED_DIGITS = r"[-+]?\d[\d.,'’\s]*[.,'’\s]\d+([eE][-+]?\d+)?"
_IMAGINARY_ENDING = r"\dj\)?$"


class Header(NamedTuple):
    """One way to read a line as the names of the columns."""

    names: tuple[str, ...]
    #: Lower is likelier. If two headers of the same rank disagree, neither is believed.
    rank: int = 0
    #: What the user should be told if this header is used.
    warning: str = ""


@dataclass(frozen=True, eq=False)
class Survey:
    """What a SACC or two-point file knows of its bins, beside their values."""

    #: Each coordinate by its name. It is NaN in the bins that lack it.
    coordinates: Mapping[str, Floats]
    #: The coordinate that is used unless the user names another.
    x: Floats | None
    #: Reads the file's covariance, if it has one.
    covariance: Callable[[], "Table"] | None


@dataclass(frozen=True, eq=False)
class Table:
    """An array from one source.

    Some fields are functions, because they take time to work out and most files never need them.
    """

    #: The option and the file, to open a message with.
    name: str
    #: Of any real dtype and shape, and perhaps mapped from disk. Text is always two-dimensional.
    values: NDArray[Any]
    #: The possible names of the columns.
    headers: Callable[[], Sequence[Header]] = lambda: ()
    #: Each row's line number. Only a text file has this.
    lines: Callable[[], Sequence[int]] | None = None
    #: The cells as written, row by row, if they may not all be numbers.
    cells: Callable[[], Sequence[Sequence[str]]] | None = None
    #: The columns that hold text, each with the first row in which it does.
    text_columns: Mapping[int, int] = field(default_factory=dict)
    #: The columns that only label the rows. They are passed over unless asked for.
    label_columns: frozenset[int] = frozenset()
    #: After `pick`, the positions in the file of the columns that are left.
    picked_columns: tuple[int, ...] | None = None
    #: How many numbers each line holds, if that varies. ``values`` is then one long column.
    line_sizes: tuple[int, ...] | None = None
    #: Whether the text ends without a newline, in a number that may have been cut short.
    open_ended: bool = False
    #: Its key in a file that holds several arrays.
    key: str | None = None
    #: Whether it is a Fortran record, where it is usual to fill only one triangle of a matrix.
    fortran: bool = False
    #: What each row measures, in a SACC or two-point file.
    kinds: Sequence[BinKind] | None = None
    survey: Survey | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.values.shape[1] if self.values.ndim == 2 else 1

    @property
    def is_vector(self) -> bool:
        """Whether all the values lie along one axis."""
        return self.values.size == max(self.values.shape)

    def floats(self) -> Floats:
        """The values as a new array of doubles."""
        check_shape(self.values.shape, self.name)
        self.refuse_booleans()
        return np.array(self.values, dtype=float)

    def refuse_booleans(self) -> None:
        if self.values.dtype.kind == "b":
            raise InputError(f"{self.name} holds true and false where numbers are needed.")

    def pick(self, columns: Any = None, key: str = "columns") -> "Table":
        """The columns asked for, or all but the row labels. Refuses text among them.

        ``key`` is the key of the source under which the user gave ``columns``.
        """
        if columns is None and not self.text_columns and not self.label_columns:
            return self
        positions, warnings = self.find_columns(columns, key)
        text_cells = [(self.text_columns[p], p) for p in positions if p in self.text_columns]
        if text_cells:
            row, column = min(text_cells)
            raise self._not_a_number_error(row, column)
        values = self.values.reshape(len(self.values), -1)
        first, last = positions[0], positions[-1]
        # Neighbouring columns are taken as a slice, which copies nothing.
        are_neighbours = positions == list(range(first, last + 1))
        return replace(
            self,
            values=values[:, first : last + 1] if are_neighbours else values[:, positions],
            picked_columns=tuple(positions),
            warnings=self.warnings + warnings,
        )

    def find_columns(self, columns: Any, key: str = "columns") -> tuple[list[int], tuple[str, ...]]:
        """The positions that numbers, ranges and names stand for, and warnings about the names."""
        if columns is None:
            numeric = [p for p in range(self.width) if p not in self.label_columns]
            return numeric or list(range(self.width)), ()
        if self.values.ndim > 2:
            raise InputError(
                f"{self.name} has the shape {self.values.shape}; {key} applies only to a table."
            )
        what = f"{self.name}: {key}"
        items = as_list(columns)
        by_name, warnings = self._look_up([item for item in items if self._is_name(item)])
        positions: list[int] = []
        for item in items:
            if isinstance(item, str) and item in by_name:
                positions += by_name[item]
            else:
                positions += parse_indices(item, self.width, what, "columns").tolist()
        if not positions or len(set(positions)) < len(positions):
            raise InputError(
                f"{what} must name one or more columns, each once; got {brief(items)}."
            )
        return positions, warnings

    def vector_index(self, position: int) -> tuple[Any, ...]:
        """The index in ``values`` of a position in the vector that their columns make in turn."""
        return np.unravel_index(position, self.values.shape, order="F")

    def row_name(self, row: int) -> str:
        """Where a row stands, in the terms of the file."""
        if self.lines:
            return f"{self.name}, line {self.lines()[row]}"
        return f"{self.name}, row {row}"

    def cell_name(self, index: Sequence[int]) -> str:
        """Where ``values[index]`` stands, in the terms of the file."""
        index = [int(i) for i in index]
        if self.lines is None and self.picked_columns is None:
            return f"{self.name}, index {', '.join(map(str, index))}"
        if len(index) < 2 or self.line_sizes:
            return self.row_name(index[0])
        column = index[1] if self.picked_columns is None else self.picked_columns[index[1]]
        return f"{self.row_name(index[0])}, column {column}"

    def not_finite_error(self, index: Sequence[Any], other_remedies: str = "") -> InputError:
        """The refusal of ``values[index]``, which is NaN or infinite."""
        fault = "NaN or missing" if np.isnan(self.values[tuple(index)]) else "infinite"
        return InputError(
            f"{self.cell_name(index)} is {fault}; only finite numbers are allowed. "
            f"Mend it{other_remedies}."
        )

    def _not_a_number_error(self, row: int, column: int) -> InputError:
        cell = self.cells()[row][column] if self.cells else ""
        if re.search(_IMAGINARY_ENDING, cell):
            remedy = "Its imaginary part is not negligible: save the part that you fit."
        elif re.fullmatch(_GROUPED_DIGITS, cell):
            remedy = "Use one decimal mark throughout, and no thousands separators."
        else:
            remedy = "Mend it, or name the columns that hold numbers (columns)."
        return InputError(
            f"{self.row_name(row)}, column {column} holds {brief(cell)}, which is not a number. "
            f"{remedy}"
        )

    def _is_name(self, item: Any) -> bool:
        """Whether an item of ``columns`` is a name, and not a position or a range."""
        if not isinstance(item, str):
            return False
        if re.fullmatch(r"[\d:\s]+", item):
            # Digits in quotes are a name if the header has them, as it may the multipoles 0, 2, 4.
            return any(item in header.names for header in self.headers())
        return True

    def _look_up(self, names: list[str]) -> tuple[dict[str, list[int]], tuple[str, ...]]:
        """The columns of each name in the likeliest header that has them all, and its warning."""
        if not names:
            return {}, ()
        headers = sorted(self.headers(), key=lambda header: header.rank)
        complete = []
        for header in headers:
            columns = {name: find_name(name, header.names) for name in names}
            if all(columns.values()):
                complete.append((header, columns))
        if not complete:
            raise self._unknown_name_error(names, headers)
        best, best_columns = complete[0]
        disputed = any(
            header.rank == best.rank and columns != best_columns for header, columns in complete
        )
        # Only in a binary table may a name span several columns, as each cell may hold a vector.
        repeated = self.lines is not None and max(map(len, best_columns.values())) > 1
        if disputed or repeated:
            raise InputError(
                f"{self.name}: its header has {listing(names)} in more than one place. Give "
                "positions from 0 in place of names."
            )
        warnings = (f"{self.name}: {best.warning}",) if best.warning else ()
        return best_columns, warnings

    def _unknown_name_error(self, names: list[str], headers: list[Header]) -> InputError:
        if not headers and len(self.text_columns) == self.width:
            return InputError(
                f"{self.name} has no row of numbers, so {names[0]!r} cannot be found. If it holds "
                "only labels under a header, add skip_rows: 1."
            )
        if not headers:
            return InputError(
                f"{self.name} has no header with a name for each of its {self.width} columns, so "
                f"{names[0]!r} cannot be found. Give positions from 0."
            )

        def missing_from(header: Header) -> list[str]:
            return [name for name in names if not find_name(name, header.names)]

        closest = min(headers, key=lambda header: len(missing_from(header)))
        name = missing_from(closest)[0]
        return InputError(
            f"{self.name} has no column {name!r}.{suggestion(name, closest.names)} Its header "
            f"reads: {listing(dict.fromkeys(closest.names), 30)}. Use these, or positions from 0."
        )


def find_name(wanted: Any, names: Sequence[str]) -> list[int]:
    """Where exactly this name stands, or else where it does in another letter case."""

    def folded(text: str) -> str:
        return unicodedata.normalize("NFKC", text).strip().casefold()

    exact = [i for i, name in enumerate(names) if name == str(wanted)]
    return exact or [i for i, name in enumerate(names) if folded(name) == folded(str(wanted))]


def cell_text(cell: Any) -> str:
    """A value as a label: whole numbers have no decimal point, and a missing value is empty."""
    if cell is None:
        return ""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    if isinstance(cell, float | np.floating):
        if np.isnan(cell):
            return ""
        if float(cell).is_integer():
            return str(int(cell))
    return str(cell).strip()
