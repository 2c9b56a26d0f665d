"""File names as users write them: relative to ``path``, with ``~``, variables and globs."""

import glob
import os
import re
from pathlib import Path
from typing import Any

from covlike_cobaya.errors import InputError, suggestion
from covlike_cobaya.options import brief

Folder = str | os.PathLike[str] | None

_VARIABLE = re.compile(r"\$(\w+)|\$\{(\w+)\}")


def resolve_path(name: str | os.PathLike[str], path: Folder = None) -> Path:
    """``name`` in the folder ``path`` (default: the working directory), with both expanded."""
    file = _expanded(name, "a file name")
    return file if path is None or file.is_absolute() else _expanded(path, "path") / file


def find_files(name: Any, what: str, path: Folder) -> tuple[list[Path], bool]:
    """The files that a name or a glob stands for, in natural order, and whether it is a glob."""
    try:
        file = resolve_path(name, path)
    except InputError as error:
        raise InputError(f"{what}: {error}") from error
    if os.path.isfile(file):  # noqa: PTH113 (Path.is_file raises on some names)
        return [file], False
    pattern = _expanded(name, "a file name")
    if not re.search(r"[*?]|\[.+\]", str(pattern)):
        raise InputError(f"{what}: {_why_absent(file, path)}")
    # Only the name is a pattern: the folder may have brackets of its own.
    folder = Path() if path is None else _expanded(path, "path")
    matches = glob.glob(str(Path(glob.escape(str(folder))) / pattern), recursive=True)  # noqa: PTH207
    # A broken link stays in, to be named when it is read.
    files = [Path(match) for match in sorted(matches, key=_natural) if not Path(match).is_dir()]
    if not files:
        raise InputError(f"{what}: no file matches {file}. {_where_we_looked(file, path)}")
    return files, True


def _expanded(name: Any, what: str) -> Path:
    text = os.fspath(name) if isinstance(name, str | os.PathLike) else None
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise InputError(f"{what} must be text; got {brief(name)}.")

    def value(match: re.Match[str]) -> str:
        variable = match[1] or match[2]
        if os.environ.get(variable):
            return os.environ[variable]
        if os.path.lexists(text):
            return match[0]
        raise InputError(
            f"{text} uses the environment variable {variable}, which is not set. Set it, or write "
            "the folder out."
        )

    return Path(os.path.expanduser(_VARIABLE.sub(value, text)))  # noqa: PTH111 (never raises)


def _natural(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts 2 before 10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def _why_absent(file: Path, path: Folder) -> str:
    if os.path.isdir(file):  # noqa: PTH112
        return f"{file} is a folder. Name a file in it, or its files with a glob: {file / '*.txt'}."
    try:
        close = suggestion(file.name, [other.name for other in file.parent.iterdir()][:2000])
    except OSError:
        close = ""
    return f"the file {file} does not exist.{close} {_where_we_looked(file, path)}"


def _where_we_looked(file: Path, path: Folder) -> str:
    if file.is_absolute():
        return "Check the name" + ("." if path is None else " and the option path.")
    return (
        f"Relative names start from the working directory, {Path.cwd()}, or from the option path."
    )
