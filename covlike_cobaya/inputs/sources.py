"""Sources: inline numbers, arrays, file names, mappings and lists of them, checked and opened."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.formats.arrays import array_table
from covlike_cobaya.inputs.formats.detect import read_file
from covlike_cobaya.inputs.formats.request import TEXT_KEYS, FileRequest
from covlike_cobaya.inputs.formats.text.reading import uneven_lines_error
from covlike_cobaya.inputs.indices import as_list, is_sequence
from covlike_cobaya.inputs.limits import ROW_LIMIT, Limit
from covlike_cobaya.inputs.paths import Folder, find_files, is_glob, names_a_file
from covlike_cobaya.inputs.table import Table
from covlike_cobaya.options import as_count, as_mapping, as_text, brief

#: The keys that mean nothing for inline values.
_FILE_KEYS = ("key", *TEXT_KEYS)
#: The keys of every source. An option may allow more.
_KEYS = ("file", "values", "columns", *_FILE_KEYS)


@dataclass(frozen=True, eq=False)
class Source:
    """One source that is not a list of others."""

    #: Its name in messages, such as ``data[1]``.
    what: str
    #: Its keys. A bare file name stands under ``file``, and bare numbers under ``values``.
    options: Mapping[str, Any]
    #: The folder of relative file names.
    path: Folder
    #: On the rows of each of its tables.
    limit: Limit = ROW_LIMIT

    def files(self) -> list[Path]:
        """Its files, with globs spelt out. Inline values have none."""
        names = as_list(self.options.get("file", []))
        return [file for name in names for file in find_files(name, self.what, self.path)]

    def has_many_files(self) -> bool:
        """Whether ``file`` is a list or a glob, even if that comes to only one file."""
        if "file" not in self.options:
            return False
        name = self.options["file"]
        return is_sequence(name) or not names_a_file(name, self.path)

    def has_many_keys(self) -> bool:
        """Whether ``key`` is a glob."""
        return is_glob(self.options.get("key"))

    def open_all(self, file: Path | None = None, *, covariance: bool = False) -> list[Table]:
        """The whole tables in ``file``, or in its only file: several if ``key`` is a glob.

        Only a ``covariance`` may have lines of unequal length.
        """
        if "values" in self.options:
            return [array_table(_inline_array(self.options["values"], self.what), self.what)]
        if file is None:
            file = self._only_file()
        request = FileRequest(
            file=file,
            name=f"{self.what}: {file}",
            limit=self.limit,
            covariance=covariance,
            key=self.options.get("key"),
            decimal=self.options.get("decimal"),
            skip_rows=self.options.get("skip_rows"),
        )
        tables = read_file(request)
        for table in tables:
            self._check_table(table, covariance)
        return tables

    def open(self, file: Path | None = None, *, covariance: bool = False) -> Table:
        """As `open_all`, where there must be one table."""
        tables = self.open_all(file, covariance=covariance)
        if len(tables) > 1:
            raise InputError(
                f"{self.what} must be one array, but the key {self.options['key']} matches "
                f"{len(tables)}, starting with {tables[0].name}. To join arrays, list them."
            )
        return tables[0]

    def read(self, file: Path | None = None) -> Table:
        """As `open`, with only the columns asked for."""
        return self.open(file).pick(self.options.get("columns"))

    def _only_file(self) -> Path:
        files = self.files()
        if len(files) > 1:
            raise InputError(
                f"{self.what} must be one file, but {self.options['file']} matches {len(files)}: "
                f"{listing([file.name for file in files], 4)}. To join files, list them."
            )
        return files[0]

    def _check_table(self, table: Table, covariance: bool) -> None:
        picks_columns = "columns" in self.options
        if table.line_sizes and table.lines and (picks_columns or not covariance):
            # Such a table has one row for each number, so we look up the first of each line.
            first_rows = np.cumsum([0, *table.line_sizes[:-1]])
            lines = np.array(table.lines())[first_rows]
            raise uneven_lines_error(table.name, table.line_sizes, lines.tolist())
        if table.survey and picks_columns:
            raise InputError(
                f"{table.name} is read whole, so columns does not apply. Cut it with select, "
                "or read one of its tables with key."
            )
        self.limit.check(len(table.values), table.name)


def is_list_of_sources(source: Any) -> bool:
    """Whether this is a list of sources, and not a list of numbers."""
    return isinstance(source, list | tuple) and any(map(_is_name_or_mapping, source))


def parse_sources(
    source: Any, what: str, path: Folder, extra_keys: Collection[str] = ()
) -> list[Source]:
    """Each source of an option that may list several, with its keys checked."""
    if not is_list_of_sources(source):
        return [parse_source(source, what, path, extra_keys)]
    for item in source:
        if not _is_name_or_mapping(item) and not is_sequence(item):
            first_name = next(filter(_is_name_or_mapping, source))
            raise InputError(
                f"{what} mixes {brief(item)} with {brief(first_name)}. A list holds either "
                "numbers, or file names and mappings."
            )
    return [parse_source(item, f"{what}[{i}]", path, extra_keys) for i, item in enumerate(source)]


def parse_source(source: Any, what: str, path: Folder, extra_keys: Collection[str] = ()) -> Source:
    """One source that is not a list of others. It may have ``extra_keys`` beside the usual ones."""
    if source is None:
        raise InputError(f"{what} is missing. Give a file name, a mapping or a list of numbers.")
    if not isinstance(source, Mapping):
        key = "file" if _is_name_or_mapping(source) else "values"
        return Source(what, {key: source}, path)
    options = as_mapping(source, what, (*_KEYS, *extra_keys))
    if options.get("stack") is False:
        del options["stack"]
    _check_one_origin(options, what, may_stack="stack" in extra_keys)
    return Source(what, options | _checked_file_keys(options, what), path)


def _check_one_origin(options: Mapping[str, Any], what: str, may_stack: bool) -> None:
    """Refuse a source unless exactly one of its keys says where the numbers are."""
    origins = [key for key in ("file", "values", "stack") if key in options]
    if options.get("stack") is True:
        origins.remove("stack")  # it names nothing, and says that the files beside it are batches
    if len(origins) != 1:
        choices = "'file', 'values' and 'stack'" if may_stack else "'file' and 'values'"
        raise InputError(f"{what} needs exactly one of the keys {choices}.")
    if is_sequence(options.get("file")) and len(options["file"]) == 0:
        raise InputError(f"{what}.file is an empty list. Name a file.")


def _checked_file_keys(options: Mapping[str, Any], what: str) -> dict[str, Any]:
    """The values of ``key``, ``decimal`` and ``skip_rows``, as far as they are given."""
    given = {key: options[key] for key in _FILE_KEYS if key in options}
    if given and "values" in options:
        raise InputError(f"{what}.{next(iter(given))} applies to a file, not to values. Remove it.")
    if isinstance(given.get("key"), str):
        given["key"] = as_text(given["key"], f"{what}.key")
    elif "key" in given:  # the number of a FITS extension
        given["key"] = as_count(given["key"], f"{what}.key", minimum=0)
    decimal = given.get("decimal", ".")
    if not isinstance(decimal, str) or decimal not in (".", ","):
        raise InputError(f'{what}.decimal must be "." or ","; got {brief(decimal)}.')
    if "skip_rows" in given:
        given["skip_rows"] = as_count(given["skip_rows"], f"{what}.skip_rows", minimum=0)
    return given


def _is_name_or_mapping(item: Any) -> bool:
    if not isinstance(item, str):
        return isinstance(item, os.PathLike | Mapping)
    # YAML 1.1 leaves a number such as 1e3 a string, and that is no file name.
    try:
        float(item)
    except ValueError:
        return True
    return False


def _inline_array(values: Any, what: str) -> np.ndarray:
    """Inline values as an array. It may be the user's own, so nothing may write to it."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iuf":
        return np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        sizes = dict.fromkeys(len(row) if is_sequence(row) else 1 for row in values)
        raise InputError(
            f"{what} has rows of unequal length ({listing(sizes)}). Make it rectangular; to join "
            "inline parts, write each as {values: [...]}."
        ) from None
    if array.dtype.kind not in "OU":  # neither Python objects nor strings
        return array
    try:
        return array.astype(float)
    except (ValueError, TypeError, OverflowError):
        if array.dtype.kind == "U":
            return array  # strings may be labels
        raise InputError(
            f"{what} must be numbers, a file name or a mapping; got {brief(values)}."
        ) from None
