"""A Cobaya chain on disk, read and written as plain text: nothing in it is imported or run."""

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from covlike_cobaya.errors import InputError, listing, suggestion
from covlike_cobaya.files import atomic_path
from covlike_cobaya.stats.arrays import Floats

_ROWS_AT_ONCE = 2000


@dataclass(frozen=True)
class _Tagged:
    """A YAML value with a tag, such as !!python/name, carried over unread."""

    node: yaml.Node


class _Loader(yaml.SafeLoader):
    pass


class _Dumper(yaml.SafeDumper):
    pass


_Loader.add_multi_constructor("", lambda _loader, _tag, node: _Tagged(node))
_Dumper.add_representer(_Tagged, lambda _dumper, value: value.node)


@dataclass(frozen=True)
class ChainName:
    """An ``output`` prefix, as Cobaya reads it: one that ends in a slash is a whole folder."""

    prefix: str

    @classmethod
    def find(cls, text: str) -> "ChainName":
        """The chain that a prefix, or the name of one of its files, stands for."""
        text = os.path.expanduser(text)  # noqa: PTH111 (Path would drop a last slash)
        ending = r"(\.|(?<=/))(updated\.yaml|input\.yaml|\d+\.txt)$"
        for prefix in (text, re.sub(ending, "", text), text + os.sep):
            if os.path.isfile(cls(prefix).file("updated.yaml")):  # noqa: PTH113 (never raises)
                return cls(prefix)
        wanted = cls(text).file("updated.yaml")
        near = [str(p).removesuffix(".updated.yaml") for p in cls(text)._all(r".*\.updated\.yaml")]
        raise InputError(
            f"there is no chain {text}: {wanted} does not exist.{suggestion(text, near)} "
            "CHAIN is the output prefix of a Cobaya run, such as chains/boss."
        )

    @property
    def stem(self) -> str:
        return os.path.split(self.prefix)[1]

    def file(self, ending: str) -> Path:
        return Path(f"{self.prefix}.{ending}" if self.stem else f"{self.prefix}{ending}")

    def sample_files(self) -> dict[str, Path]:
        """The files of samples, by their numbers."""
        start = re.escape(self.stem)
        for pattern in [rf"{start}\.\d+", rf"{start}_\d+"] if start else [r"\d+"]:
            if files := self._all(pattern + r"\.txt"):
                numbers = [re.findall(r"\d+", path.name)[-1] for path in files]
                return dict(sorted(zip(numbers, files, strict=True), key=lambda n: int(n[0])))
        if files := self._all(start + r"\.txt"):
            return {"1": files[0]}
        raise InputError(f"the chain has no samples: {self.file('1.txt')} does not exist.")

    def loadable_files(self) -> list[Path]:
        """Every file that Cobaya or GetDist would take for a part of this chain, YAML first."""
        start = re.escape(self.stem)
        other = r"\.(input\.yaml|updated\.dill_pickle|paramnames|ranges|properties\.ini)"
        return self._all(start + r"\.updated\.yaml") + self._all(
            rf"{start}(([._]\d+)?\.txt|{other})"
        )

    def _all(self, pattern: str) -> list[Path]:
        try:
            entries = sorted(self.file("x").parent.iterdir())
        except OSError:
            return []
        return [path for path in entries if re.fullmatch(pattern, path.name)]


def read_info(name: ChainName) -> dict[str, Any]:
    """The chain's updated.yaml."""
    path = name.file("updated.yaml")
    try:
        info = yaml.load(path.read_bytes(), _Loader)
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"cannot read {path}: {' '.join(str(error).split())}") from None
    blocks = [info.get(key) for key in ("likelihood", "params")] if isinstance(info, dict) else []
    if not blocks or not all(block and isinstance(block, dict) for block in blocks):
        raise InputError(f"{path} lacks the likelihood and params blocks that Cobaya writes.")
    return info


def read_samples(paths: Collection[Path], needed: Sequence[str]) -> tuple[list[str], list[Floats]]:
    """The column names, and each file's rows. The ``needed`` columns must be there, and finite."""
    columns: list[str] = []
    tables = []
    for path in paths:
        try:
            names, table = _read_table(path)
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot read {path} as a Cobaya chain in UTF-8: {error}.") from None
        if columns and names != columns:
            raise InputError(
                f"{path} has other columns than {next(iter(paths))}, so they are not of one run. "
                "Move the stray file away."
            )
        columns = names
        for name in needed:
            if name not in names:
                stored = [column for column in names if column.startswith("chi2")]
                raise InputError(
                    f"{path} has no column {name}, so the chain cannot be reweighted for this "
                    f"likelihood. Its chi2 columns are: {listing(stored, 30) or 'none'}. Cobaya's "
                    "post can recompute the likelihood instead."
                )
            values = table[:, names.index(name)]
            bad = ~np.isfinite(values) | ((values < 0) & (name == "weight"))
            if bad.any():
                row = int(bad.argmax())
                raise InputError(f"{path}, row {row + 1}: {name} is {values[row]}. Delete the row.")
        tables.append(table)
    return columns, tables


def _read_table(path: Path) -> tuple[list[str], Floats]:
    with path.open(encoding="utf-8-sig") as lines:
        header = lines.readline()
        names = header.lstrip("#").split()
        if not header.startswith("#") or names[:2] != ["weight", "minuslogpost"]:
            raise InputError(
                f"{path} does not start with Cobaya's header line, '# weight minuslogpost ...'."
            )
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"{path} has more than one column {listing(twice)}.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of an empty file, which is refused below
                table = np.loadtxt(lines, ndmin=2)
        except ValueError:
            raise InputError(_first_fault(path, len(names))) from None
    with path.open("rb") as raw:
        raw.seek(-1, os.SEEK_END)
        # Cobaya ends every line, and a line cut inside its last number has all its columns.
        ended = raw.read() in b"\r\n"
    if not len(table):
        raise InputError(f"{path} has no samples yet. Let the run go on, or move the file away.")
    if not ended:
        raise InputError(_first_fault(path, len(names)))
    if table.shape[1] != len(names):
        raise InputError(
            f"{path} has rows of {table.shape[1]} values, but {len(names)} names in its header. "
            "A likelihood's name with a space does that: rename it there and in the YAML."
        )
    return names, table


def _first_fault(path: Path, n_columns: int) -> str:
    with path.open(encoding="utf-8-sig") as lines:
        for number, line in enumerate(lines, 1):
            words = line.partition("#")[0].split()
            if not line.endswith("\n") or 0 < len(words) < n_columns:
                size = f"{len(words)} of {n_columns} values" + " and no end" * (line[-1] != "\n")
                return (
                    f"{path} is cut off in line {number}, which has {size}. If the run is still "
                    "going, try again; if it was killed, delete that incomplete line. If the "
                    "line is whole, it needs a line break at its end."
                )
            if len(words) > n_columns:
                return (
                    f"{path}, line {number} has {len(words)} values, but the header names "
                    f"{n_columns}. A run resumed after a cut line does that: delete the line."
                )
            try:
                np.array(words, dtype=float)
            except ValueError as error:
                return f"{path}, line {number}: {error}. Mend or delete that line."
    return f"{path} is not a table of numbers."


def write_chain(
    name: ChainName,
    infos: Mapping[str, Mapping[str, Any]],
    columns: Sequence[str],
    tables: Mapping[str, Floats],
    changed: Collection[str],
) -> list[Path]:
    """Write every file or none, in place of whatever chain had this name.

    ``infos`` maps "updated" and "input" to their content, and ``tables`` file numbers to rows.
    """
    infos_at = {name.file(f"{kind}.yaml"): infos[kind] for kind in ("updated", "input")}
    tables_at = {name.file(f"{number}.txt"): table for number, table in tables.items()}
    replacing = False
    try:
        # Files take their names in reverse order, so updated.yaml, which makes a chain, is last.
        with ExitStack() as stack:
            for path, info in infos_at.items():
                text = yaml.dump(info, None, _Dumper, sort_keys=False, allow_unicode=True)
                stack.enter_context(atomic_path(path)).write_text(text, encoding="utf-8")
            for path, table in tables_at.items():
                _write_table(stack.enter_context(atomic_path(path)), columns, table, changed)
            replacing = True
            for path in name.loadable_files():
                path.unlink()
    except BaseException:
        for path in [*infos_at, *tables_at] * replacing:
            if path.is_file():
                path.unlink()
        raise
    return [*tables_at, *infos_at]


def _write_table(
    path: Path, columns: Sequence[str], table: Floats, changed: Collection[str]
) -> None:
    # 15 digits give back the others as they were written. Ours get more than Cobaya's 8, as it
    # checks their sums on loading, and minuslogpost can be a small difference.
    widths = [max(len(name), 19 if name in changed else 15) for name in columns]
    digits = [12 if name in changed else 15 for name in columns]
    line = " ".join(f"%{w}.{d}g" for w, d in zip(widths, digits, strict=True)) + "\n"
    with path.open("w", encoding="utf-8") as out:
        out.write("#" + " ".join(map(str.rjust, columns, widths))[1:] + "\n")
        for rows in np.array_split(table, math.ceil(len(table) / _ROWS_AT_ONCE)):
            out.write(line * len(rows) % tuple(rows.ravel().tolist()))
