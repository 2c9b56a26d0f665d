"""A Cobaya chain on disk, read and written as plain text: nothing in it is imported or run."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from covlike_cobaya.diagnostics.reweighting.names import ChainName
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.files import Content
from covlike_cobaya.stats.arrays import Floats

#: Formatting many rows with one % operation is much faster than one row at a time.
_ROWS_AT_ONCE = 2000


@dataclass(frozen=True)
class _Tagged:
    """A YAML value with a tag, such as !!python/name, carried over unread."""

    node: yaml.Node


class _Loader(yaml.SafeLoader):
    """Reads any value that has a tag as `_Tagged`."""


class _Dumper(yaml.SafeDumper):
    """Writes a `_Tagged` value back as it was read."""


_Loader.add_multi_constructor("", lambda _loader, _tag, node: _Tagged(node))
_Dumper.add_representer(_Tagged, lambda _dumper, value: value.node)


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """A Cobaya chain, as `read_chain` gives it.

    Attributes
    ----------
    name : ChainName
        Its ``prefix`` is the run's ``output``.
    info : dict
        Its updated.yaml.
    columns : list of str
        The names in the files' header.
    tables : dict of arrays of shape (n_rows, n_columns)
        The rows of each file, by the file's number.
    """

    name: ChainName
    info: dict[str, Any]
    columns: list[str]
    tables: dict[str, Floats]

    @property
    def sampled(self) -> list[str]:
        """The names of the sampled parameters."""
        params = self.info["params"]
        return [
            name
            for name in self.columns
            if isinstance(params.get(name), dict) and "prior" in params[name]
        ]

    @property
    def samplers(self) -> dict[str, dict[str, Any]]:
        """The sampler's options, under its name."""
        blocks = self.info.get("sampler")
        if not isinstance(blocks, dict):
            return {}
        return {name: block if isinstance(block, dict) else {} for name, block in blocks.items()}

    def bounds(self, name: str) -> list[Any]:
        """The two ends of a sampled parameter's prior. One that its entry does not state is None.

        Parameters
        ----------
        name : str
            One of `sampled`.
        """
        prior = self.info["params"][name]["prior"]
        if not isinstance(prior, dict):  # Cobaya also takes a plain [min, max].
            return list(prior)
        if prior.get("dist", "uniform") != "uniform":
            return [prior.get("min"), prior.get("max")]
        low = prior.get("min", prior.get("loc", 0))
        return [low, prior.get("max", low + prior.get("scale", 1))]

    def period(self, name: str) -> float:
        """The period of a sampled parameter, or 0 if it has none.

        Parameters
        ----------
        name : str
            One of `sampled`.
        """
        if not self.info["params"][name].get("periodic") or None in self.bounds(name):
            return 0.0
        low, high = self.bounds(name)
        return high - low

    def require(self, columns: Sequence[str]) -> None:
        """Refuse a chain in which a column is missing, or not finite.

        Parameters
        ----------
        columns : sequence of str
            The names that are needed.
        """
        for name in columns:
            if name not in self.columns:
                stored = [column for column in self.columns if column.startswith("chi2")]
                raise InputError(
                    f"the chain has no column {name}, so it cannot be reweighted for this "
                    f"likelihood. Its chi2 columns are: {listing(stored, 30) or 'none'}. Cobaya's "
                    "post can recompute the likelihood instead."
                )
            self._check_values(name)

    def _check_values(self, column: str) -> None:
        for number, table in self.tables.items():
            values = table[:, self.columns.index(column)]
            is_bad = ~np.isfinite(values)
            if column == "weight":
                is_bad |= values < 0
            if is_bad.any():
                row = np.flatnonzero(is_bad)[0]
                raise InputError(
                    f"{self.name.sample_files()[number]}, row {row + 1}: {column} is "
                    f"{values[row]}. Delete the row."
                )


def read_chain(prefix: str | os.PathLike[str]) -> Chain:
    """Read a Cobaya chain, without importing any of its classes or running any of its code.

    Parameters
    ----------
    prefix : str or Path
        The run's ``output``, such as "chains/boss", or the name of one of its files.
    """
    name = ChainName.find(os.fspath(prefix))
    info = _read_info(name.file("updated.yaml"))
    name_pattern = _column_name_pattern(info)
    files = name.sample_files()
    first_file = next(iter(files.values()))
    columns: list[str] = []
    tables = {}
    for number, path in files.items():
        try:
            header, tables[number] = _read_table(path, name_pattern)
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot read {path} as a Cobaya chain in UTF-8: {error}.") from None
        if path == first_file:
            columns = header
        elif header != columns:
            raise InputError(
                f"{path} has other columns than {first_file}, so they are not of one run. Move the "
                "stray file away."
            )
    return Chain(name, info, columns, tables)


def _read_info(path: Path) -> dict[str, Any]:
    try:
        info = yaml.load(path.read_bytes(), _Loader)
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"cannot read {path}: {' '.join(str(error).split())}") from None
    is_whole = isinstance(info, dict) and info.get("likelihood") and "params" in info
    if is_whole:
        info["params"] = info["params"] or {}  # A null test has none.
    if not is_whole or not all(isinstance(info[key], dict) for key in ("likelihood", "params")):
        raise InputError(f"{path} lacks the likelihood and params blocks that Cobaya writes.")
    return info


def _column_name_pattern(info: Mapping[str, Any]) -> str:
    """A regular expression for one name in a header line.

    Spaces separate the names, but the name of a prior or a likelihood may hold spaces too. So those
    names are tried first, from the longest to the shortest.
    """
    priors = info["prior"] if isinstance(info.get("prior"), dict) else ()
    names = [f"minuslogprior__{name}" for name in priors]
    names += [f"chi2__{name}" for name in info["likelihood"]]
    with_spaces = sorted((name for name in names if " " in name), key=len, reverse=True)
    end_of_word, any_word = r"(?!\S)", r"\S+"
    return "|".join([*(re.escape(name) + end_of_word for name in with_spaces), any_word])


def _read_table(path: Path, name_pattern: str) -> tuple[list[str], Floats]:
    """The names of a file's columns, and its rows."""
    with path.open(encoding="utf-8-sig") as lines:
        names = _read_header(lines.readline(), name_pattern, path)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # NumPy warns of an empty file, which we refuse
                table = np.loadtxt(lines, ndmin=2)
        except ValueError:
            raise InputError(_first_fault(path, len(names))) from None
    if not len(table):
        raise InputError(f"{path} has no samples yet. Let the run go on, or move the file away.")
    # A line that was cut inside its last number still has all its columns. Only the missing line
    # break gives it away.
    if not _ends_in_line_break(path):
        raise InputError(_first_fault(path, len(names)))
    if table.shape[1] != len(names):
        raise InputError(
            f"{path} has rows of {table.shape[1]} values, but {len(names)} names in its header. "
            "A name with a space in it must be spelt as in the chain's updated.yaml."
        )
    return names, table


def _read_header(line: str, name_pattern: str, path: Path) -> list[str]:
    names = re.findall(name_pattern, line.lstrip("#"))
    if not line.startswith("#") or names[:2] != ["weight", "minuslogpost"]:
        raise InputError(
            f"{path} does not start with Cobaya's header line, '# weight minuslogpost ...'."
        )
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{path} has more than one column {listing(repeated)}.")
    return names


def _ends_in_line_break(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() in (b"\n", b"\r")


def _first_fault(path: Path, n_columns: int) -> str:
    """Go through a bad file line by line, and say what is wrong with the first bad one."""
    with path.open(encoding="utf-8-sig") as lines:
        for number, line in enumerate(lines, 1):
            words = line.partition("#")[0].split()
            has_end = line.endswith("\n")
            if not has_end or 0 < len(words) < n_columns:
                content = f"{len(words)} of {n_columns} values"
                if not has_end:
                    content += " and no end"
                return (
                    f"{path} is cut off in line {number}, which has {content}. If the run is still "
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


def chain_contents(
    name: ChainName,
    updated_info: Mapping[str, Any],
    input_info: Mapping[str, Any],
    columns: Sequence[str],
    tables: Mapping[str, Floats],
    changed: Collection[str],
) -> dict[Path, Content]:
    """What each file of a new chain holds.

    ``tables`` holds each file's rows by its number, and ``changed`` names the new columns.
    """
    samples: dict[Path, Content] = {
        name.file(f"{number}.txt"): partial(_write_table, columns, table, changed)
        for number, table in tables.items()
    }
    updated_file, input_file = name.file("updated.yaml"), name.file("input.yaml")
    # updated.yaml is what makes a set of files a chain, so it takes its name last.
    return samples | {input_file: _as_yaml(input_info), updated_file: _as_yaml(updated_info)}


def _as_yaml(info: Mapping[str, Any]) -> str:
    return yaml.dump(info, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _write_table(
    columns: Sequence[str], table: Floats, changed: Collection[str], path: Path
) -> None:
    titles, formats = [], []
    for name in columns:
        # With 15 digits, a column that we left alone comes back as it was written. The changed ones
        # need more than Cobaya's 8: it checks their sums on loading, and minuslogpost can be a
        # small difference of large terms.
        digits, least_width = (12, 19) if name in changed else (15, 15)
        width = max(len(name), least_width)
        titles.append(name.rjust(width))
        formats.append(f"%{width}.{digits}g")
    row_format = " ".join(formats) + "\n"
    with path.open("w", encoding="utf-8") as file:
        file.write("#" + " ".join(titles)[1:] + "\n")  # the # takes the place of a leading space
        for start in range(0, len(table), _ROWS_AT_ONCE):
            rows = table[start : start + _ROWS_AT_ONCE]
            file.write((row_format * len(rows)) % tuple(rows.ravel().tolist()))
