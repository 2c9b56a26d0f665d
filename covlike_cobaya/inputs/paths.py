"""File names as users write them: relative to ``path``, with ``~``, variables and globs."""

# We use os.path here because pathlib raises on some names, such as very long ones, and tidies
# others before we have looked at them.
# ruff: noqa: PTH111, PTH112, PTH113, PTH117, PTH118, PTH207

import glob
import os
import re
from pathlib import Path
from typing import Any

from covlike_cobaya.errors import InputError, suggestion
from covlike_cobaya.options import brief

Folder = str | os.PathLike[str] | None

#: $NAME or ${NAME}.
_VARIABLE = re.compile(r"\$(\w+)|\$\{(\w+)\}")
#: Only so many files of a folder are searched for a name like a misspelt one.
_MOST_NEIGHBOURS = 2000


def resolve_path(name: str | os.PathLike[str], path: Folder = None) -> Path:
    """Find a file as the options do, with ``~`` and environment variables expanded.

    Parameters
    ----------
    name : str or Path
        The file's name. A part of it that exists as written is not expanded.
    path : str or Path, optional
        The folder of relative names; by default the working directory.

    Returns
    -------
    Path
        It need not exist.
    """
    is_absolute = isinstance(name, str | os.PathLike) and os.path.isabs(name)
    folder = "" if path is None or is_absolute else _expand(path, "path", folder="")
    return Path(_expand(name, "a file name", folder))


def find_files(name: Any, what: str, path: Folder) -> list[Path]:
    """The files that a name or a glob stands for, in natural order. There is at least one."""
    try:
        file = resolve_path(name, path)
    except InputError as error:
        raise InputError(f"{what}: {error}") from error
    if os.path.isfile(file):
        return [file]
    # The folders that exist are taken as written, even if their names have brackets.
    folder = next((parent for parent in file.parents if os.path.isdir(parent)), Path())
    pattern = str(file.relative_to(folder))
    if not is_glob(pattern):
        raise InputError(f"{what}: {_why_absent(file, path)}")
    matches = glob.glob(str(Path(glob.escape(str(folder)), pattern)), recursive=True)
    # Only folders are dropped. A broken link stays in, so that reading it fails with its name.
    files = [Path(m) for m in sorted(matches, key=natural_order) if not os.path.isdir(m)]
    if not files:
        raise InputError(f"{what}: no file matches {file}. {_where_we_looked(file, path)}")
    return files


def names_a_file(name: Any, path: Folder) -> bool:
    """Whether a file has this very name. It is then no glob, whatever characters it has."""
    return os.path.isfile(resolve_path(name, path))


def is_glob(name: Any) -> bool:
    """Whether a file name or a key is a pattern."""
    return isinstance(name, str) and re.search(r"[*?]|\[.+\]", name) is not None


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts 2 before 10."""
    pieces = re.split(r"([0-9]+)", name)  # text and digits in turn, starting with text
    return [int(piece) if i % 2 == 1 else piece for i, piece in enumerate(pieces)], name


def _expand(name: Any, what: str, folder: str) -> str:
    """``name`` in ``folder``. A part that exists as written is never taken for a variable."""
    text = os.fspath(name) if isinstance(name, str | os.PathLike) else None
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise InputError(f"{what} must be text; got {brief(name)}.")
    parts = text.split("/")
    for i, part in enumerate(parts):
        if "$" not in part:
            continue
        parent = _join(folder, [*parts[:i], ""])  # the empty part ends it with a slash
        exists = os.path.lexists(parent + part) or glob.glob(glob.escape(parent) + part)
        if not exists:
            parts[i] = _VARIABLE.sub(lambda match: _variable(match[1] or match[2], text), part)
    return _join(folder, parts)


def _join(folder: str, parts: list[str]) -> str:
    return os.path.join(folder, os.path.expanduser("/".join(parts)))


def _variable(variable: str, used_in: str) -> str:
    value = os.environ.get(variable)
    if not value:
        raise InputError(
            f"{used_in} uses the environment variable {variable}, which is not set. Set it, or "
            "write the folder out."
        )
    return value


def _why_absent(file: Path, path: Folder) -> str:
    if os.path.isdir(file):
        return f"{file} is a folder. Name a file in it, or its files with a glob: {file / '*.txt'}."
    try:
        neighbours = [other.name for other in file.parent.iterdir()]
    except OSError:
        neighbours = []
    did_you_mean = suggestion(file.name, neighbours[:_MOST_NEIGHBOURS])
    return f"the file {file} does not exist.{did_you_mean} {_where_we_looked(file, path)}"


def _where_we_looked(file: Path, path: Folder) -> str:
    if not file.is_absolute():
        return (
            f"Relative names start from the working directory, {Path.cwd()}, or from the option "
            "path."
        )
    return "Check the name." if path is None else "Check the name and the option path."
