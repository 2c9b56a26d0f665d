"""How a result is shown: as JSON for a script, and as text for a person.

Every command builds its text from the pieces below, so that all of them look alike.
"""

import json
import math
import re
import shlex
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from covlike_cobaya.stats.goodness import FitQuality

#: Prose is wrapped at this many columns. Tables, and commands to copy, are never wrapped.
WIDTH = 100
#: As the metadata of a dataclass's field: in JSON, the field's own keys stand in its place.
MERGED = {"merged": True}


@dataclass(frozen=True)
class Report:
    """What a command returns: ``text`` for people, and a dataclass ``result`` for ``--json``."""

    text: str
    result: object
    #: Why files could not be saved. They follow the report, and make the exit status 2.
    errors: Sequence[str] = ()

    def as_json(self) -> str:
        return json.dumps(plain(self.result), indent=2, allow_nan=False)


def plain(value: Any) -> Any:
    """The same value in the types that JSON has. A number that is not finite becomes None.

    A named tuple or a dataclass becomes a mapping of its fields, except those with ``repr=False``.
    A field named ``from_``, which avoids a word of Python's, gets the key ``from``.
    """
    if is_dataclass(value):
        return _plain_fields(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, Path):
        return str(value)
    return value


def _plain_fields(result: Any) -> dict[str, Any]:
    entries = {}
    for field in fields(result):
        if field.metadata == MERGED:
            entries.update(plain(getattr(result, field.name)))
        elif field.repr:
            entries[field.name.removesuffix("_")] = plain(getattr(result, field.name))
    return entries


def sections(*parts: str) -> str:
    """The parts with a blank line between them. An empty part is left out."""
    return "\n\n".join(part for part in parts if part)


def lines(*parts: str) -> str:
    """The parts one below the other. An empty part is left out."""
    return "\n".join(part for part in parts if part)


def heading(title: str) -> str:
    """A title, underlined."""
    return lines(title, "=" * min(len(title), WIDTH))


def paragraph(text: str) -> str:
    """Prose, wrapped."""
    return _wrap(text, indent="")


def statements(texts: Iterable[str]) -> str:
    """Each text on a new line. Where one is wrapped, the rest of it is indented."""
    return lines(*(_wrap(text, indent="    ") for text in texts))


def notes(texts: Iterable[str]) -> str:
    """Remarks that are worth knowing, but are no fault."""
    return statements(f"Note: {text}" for text in texts)


def warnings(texts: Iterable[str]) -> str:
    """Reasons to doubt a result, each in a section of its own."""
    return sections(*(statements([f"WARNING: {text}"]) for text in texts))


def _wrap(text: str, indent: str) -> str:
    # A file's name, and a command in backquotes, must stay in one piece so that it can be copied.
    # While we wrap, a character that no text holds stands in for the command's spaces.
    joined = re.sub(r"`[^`]+`", lambda match: match[0].replace(" ", "\0"), text)
    wrapped = textwrap.fill(
        joined, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return wrapped.replace("\0", " ")


def command(*words: str | Path) -> str:
    """A command that can be pasted into a shell, whatever its paths hold.

    Print it at the end of a line that is not wrapped, or put it in backquotes.
    """
    return shlex.join(_as_argument(word) for word in words)


def _as_argument(word: str | Path) -> str:
    looks_like_a_flag = isinstance(word, Path) and str(word).startswith("-")
    return f"./{word}" if looks_like_a_flag else str(word)


def outcome(passed: bool) -> str:
    """The words for how a test ended."""
    return "passed" if passed else "NOT PASSED"


def verdict(passed: bool) -> str:
    """The line that says whether a run, or an emulator, passed all its tests."""
    return f"Verdict: {outcome(passed)}."


def goodness_of_fit(fit: FitQuality) -> str:
    """The sentence in which check, calibrate and mocks all say whether the model fits."""
    test = "no exact test applies"
    if fit.p_value is not None:
        test = f"{fit.test} p = {fit.p_value:.3g}"
    return f"chi2 = {fit.chi2:.2f} for {fit.dof:g} degrees of freedom; {test}."


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns, the first to the left. Floats get four digits and None a dash."""
    cells = [list(header)]
    cells += [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligned = []
    for row in cells:
        padded = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        padded[0] = row[0].ljust(widths[0])
        aligned.append("  ".join(padded).rstrip())
    return "\n".join(aligned)


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.4g}"
    return str(value)


def number(value: float | None, spec: str) -> str | None:
    """A table's cell in a format such as ``.3f``. None stays None, which a table shows as ``-``."""
    return None if value is None else format(value, spec)


def sizes(**counts: int | None) -> str:
    """``n_sims = 100, n_data = 76``. A size that does not apply is left out."""
    return ", ".join(f"{name} = {count}" for name, count in counts.items() if count)


def with_error(value: float, error: float, decimals: int | None = None) -> str:
    """``1.003 +- 0.021``, with so many decimals, or by default to the error's second digit."""
    if decimals is not None:
        return f"{value:.{decimals}f} +- {error:.{decimals}f}"
    digits = rounded(value, error)
    text = f"{digits.value} +- {digits.error}"
    return f"({text})e{digits.power}" if digits.power else text


class Rounded(NamedTuple):
    """The digits of a value and of its error. Both are in units of ten to the ``power``."""

    value: str
    error: str
    power: int


def rounded(value: float, error: float) -> Rounded:
    """Round to the error's second digit. Very large and very small numbers get a power of ten."""
    size = max(abs(value), error) or 1.0
    power = 0 if 1e-4 <= size < 1e6 else math.floor(math.log10(size))
    unit = 10**power
    # An error of zero has no second digit, so we stop at about a millionth of the value.
    resolution = max(error / unit, size / unit * 1e-6)
    decimals = max(1 - math.floor(math.log10(resolution)), 0)
    return Rounded(f"{value / unit:.{decimals}f}", f"{error / unit:.{decimals}f}", power)
