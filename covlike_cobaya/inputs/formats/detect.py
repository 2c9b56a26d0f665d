"""Tell a file's format from its first bytes, never from its name, and call its reader."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.fits import read_fits
from covlike_cobaya.inputs.formats.hdf5 import read_hdf5
from covlike_cobaya.inputs.formats.numpy_files import read_npy, read_npz
from covlike_cobaya.inputs.formats.text import read_text
from covlike_cobaya.inputs.limits import MAX_VALUES, check_limit
from covlike_cobaya.inputs.table import Table

TEXT_KEYS = ("decimal", "skip_rows")

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
#: Each reader takes the open file, its path, its name for messages, and the option ``key``.
_READERS: dict[bytes, Callable[[BinaryIO, Path, str, Any], Table]] = {
    b"\x93NUMPY": read_npy,
    b"PK\x03\x04": read_npz,
    b"SIMPLE  =": read_fits,
    b"\x89HDF\r\n\x1a\n": read_hdf5,
}
_PICKLE = re.compile(rb"\x80[\x02-\x05]|\(?[dl]p\d\n|c[\w.]+\n_\w+\n")


def read_file(file: Path, name: str, options: Mapping[str, Any]) -> Table:
    """The table in ``file``. ``options`` is its source's mapping; ``name`` opens any message."""
    try:
        with file.open("rb") as stream:
            return _read(stream, file, name, options)
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{name} does not fit in this machine's memory.") from error
    except Exception as error:  # the libraries raise all kinds for a damaged file
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{name} cannot be read: {error.strerror}.") from error
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{name} cannot be read, and may be damaged or truncated ({type(error).__name__}: "
            f"{cause}). Copy or write it again."
        ) from error


def _read(stream: BinaryIO, file: Path, name: str, options: Mapping[str, Any]) -> Table:
    start = _first_bytes(stream)
    for magic, unpack in _UNPACKERS.items():
        if start.startswith(magic):
            stream = _unpacked(unpack(stream), name)
            start = _first_bytes(stream)
            break
    if _PICKLE.match(start):
        raise InputError(
            f"{name} is a pickle, which can run code when read, and so is never opened. Save the "
            "array with numpy.save."
        )
    for magic, reader in _READERS.items():
        if start.startswith(magic):
            if unused := [key for key in TEXT_KEYS if key in options]:
                raise InputError(f"{name} is not text, so {unused[0]} does not apply. Remove it.")
            return reader(stream, file, name, options.get("key"))
    if "key" in options:
        raise InputError(
            f"{name} is not an npz, HDF5 or FITS file, so it has no key {options['key']!r}. The "
            "columns of a text file are chosen with columns."
        )
    return read_text(stream.read(), name, options.get("decimal"), options.get("skip_rows"))


def _first_bytes(stream: BinaryIO) -> bytes:
    start = stream.read(64)
    stream.seek(0)
    return start


def _unpacked(packed: BinaryIO, name: str) -> io.BytesIO:
    result = io.BytesIO()
    with packed:
        while chunk := packed.read(1 << 20):
            result.write(chunk)
            check_limit(result.tell(), 8 * MAX_VALUES, "bytes or more when unpacked", name)
    result.seek(0)
    return result
