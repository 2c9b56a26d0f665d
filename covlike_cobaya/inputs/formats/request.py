"""What the readers of all formats share: the request, choosing by key, and optional libraries."""

import fnmatch
import importlib
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

from covlike_cobaya.errors import InputError, listing, suggestion
from covlike_cobaya.inputs.limits import Limit
from covlike_cobaya.inputs.paths import natural_order
from covlike_cobaya.inputs.table import find_name

#: The keys of a source that apply only to text.
TEXT_KEYS = ("decimal", "skip_rows")


@dataclass(frozen=True)
class FileRequest:
    """What a reader is asked for."""

    file: Path
    #: The option and the file, to open a message with.
    name: str
    #: On the number of rows.
    limit: Limit
    #: Whether a covariance is wanted, from a file that may hold data too.
    covariance: bool
    #: The source's keys of these names.
    key: str | int | None
    decimal: str | None
    skip_rows: int | None

    def refuse_key(self, why: str) -> None:
        """Refuse ``key`` for a format that holds only one table."""
        if self.key is not None:
            raise InputError(
                f"{self.name} {why}, so it has no key {self.key!r}. Remove key; the columns of a "
                "table are chosen with columns."
            )

    def refuse_text_keys(self) -> None:
        """Refuse ``decimal`` and ``skip_rows`` for a binary format."""
        for key in TEXT_KEYS:
            if getattr(self, key) is not None:
                raise InputError(f"{self.name} is not text, so {key} does not apply. Remove it.")


def choose_keys(key: Any, keys: Sequence[str], name: str) -> list[str]:
    """Those of a file's ``keys`` that a key or a glob names; with None, the only one there is."""
    if not keys:
        raise InputError(f"{name} holds no array.")
    if key is None:
        if len(keys) > 1:
            raise InputError(
                f"{name} holds several arrays: {listing(keys, 20)}. Choose one with key, as in "
                f"{{file: ..., key: {keys[0]}}}."
            )
        return list(keys)
    wanted = str(key).strip("/")
    named = [keys[i] for i in find_name(wanted, keys)]
    if len(named) == 1:
        return named
    if not named:
        matches = [candidate for candidate in keys if _matches_glob(candidate, wanted)]
        # FITS extensions may share a name, and then the name does not say which is meant.
        if matches and len(set(matches)) == len(matches):
            return sorted(matches, key=natural_order)
    how_many = "more than one" if named else "no"
    raise InputError(
        f"{name} has {how_many} key {key!r}.{suggestion(key, keys)} It holds: {listing(keys, 20)}."
    )


def _matches_glob(key: str, pattern: str) -> bool:
    # As among files, a * does not reach across a /.
    same_depth = key.count("/") == pattern.count("/")
    return same_depth and fnmatch.fnmatchcase(key.lower(), pattern.lower())


def first_bytes(stream: BinaryIO) -> bytes:
    """Enough of a stream's start to tell its format by. The stream is then rewound."""
    start = stream.read(512)
    stream.seek(0)
    return start


def size_of(stream: BinaryIO) -> int:
    """A stream's length in bytes. The stream is then rewound."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    return size


def import_extra(module: str, name: str) -> ModuleType:
    """Import a library of the extra ``formats``, only now that the file ``name`` needs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.split(".")[0]
        raise InputError(
            f"{name} needs the library {library}, which cannot be imported ({error}). "
            'Install it with: pip install "covlike-cobaya[formats]"'
        ) from error
