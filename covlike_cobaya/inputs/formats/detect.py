"""Tell a file's format from its first bytes, never from its name, and call its reader."""

import re
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.compressed import unpack
from covlike_cobaya.inputs.formats.fits import read_fits
from covlike_cobaya.inputs.formats.fortran import is_fortran, read_fortran
from covlike_cobaya.inputs.formats.hdf5 import is_hdf5, read_hdf5
from covlike_cobaya.inputs.formats.numpy_files import read_npy, read_npz
from covlike_cobaya.inputs.formats.request import FileRequest, first_bytes
from covlike_cobaya.inputs.formats.text.reading import read_text
from covlike_cobaya.inputs.formats.text.sections import choose_sections
from covlike_cobaya.inputs.table import Table

_Reader = Callable[[BinaryIO, FileRequest], list[Table]]

#: The reader of each binary format that always starts with the same bytes.
_READERS: dict[bytes, _Reader] = {
    b"\x93NUMPY": read_npy,
    b"PK\x03\x04": read_npz,
    b"SIMPLE  =": read_fits,
}


class _Unsupported(NamedTuple):
    """A format that we recognise only to tell the user how to convert it."""

    #: A regular expression for its first bytes.
    pattern: bytes
    description: str
    loader: str


_UNSUPPORTED = [
    _Unsupported(
        rb"\x80[\x02-\x05]|\(?[dl]p\d\n|c[\w.]+\n_\w+\n",
        "a pickle, which can run code when read, and so is never opened",
        "pickle.load, if you trust it",
    ),
    _Unsupported(rb"MATLAB \d", "a MATLAB file", "scipy.io.loadmat"),
    _Unsupported(
        rb"""(\xef\xbb\xbf)?\s*(\{\s*"[^"]*"\s*:|\[\s*[\[{]|\[\s*[-+.\de]+,)""", "JSON", "json.load"
    ),
    _Unsupported(rb"PAR1", "a Parquet file", "pandas.read_parquet"),
    _Unsupported(rb"\xd0\xcf\x11\xe0", "an Excel workbook", "pandas.read_excel"),
    _Unsupported(rb"#ASDF ", "an ASDF file", "asdf.open"),
    _Unsupported(rb"SR\x00\x04", "an IDL save file", "scipy.io.readsav"),
]
#: One quick test for all of them, since there may be thousands of files.
_ANY_UNSUPPORTED = re.compile(b"|".join(unsupported.pattern for unsupported in _UNSUPPORTED))


def read_file(request: FileRequest) -> list[Table]:
    """The tables of a file that ``request.key`` names: one, unless the key is a glob."""
    name = request.name
    try:
        with request.file.open("rb") as stream:
            return _read_stream(stream, request)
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


def _read_stream(stream: BinaryIO, request: FileRequest) -> list[Table]:
    start = first_bytes(stream)
    unpacked = unpack(stream, start, request, binary_starts=tuple(_READERS))
    if unpacked is not None:
        stream = unpacked
        start = first_bytes(stream)
    reader = _binary_reader(stream, start)
    stream.seek(0)
    if reader is not None:
        request.refuse_text_keys()
        return reader(stream, request)
    _refuse_unsupported(start, request.name)
    sections = choose_sections(stream.read(), start, request)
    return [read_text(raw, name, request.decimal, request.skip_rows) for name, raw in sections]


def _binary_reader(stream: BinaryIO, start: bytes) -> _Reader | None:
    for signature, reader in _READERS.items():
        if start.startswith(signature):
            return reader
    # A Fortran record starts with its length, which has a zero byte. Most text is spared the test.
    if b"\0" in start and is_fortran(stream):
        return read_fortran
    if is_hdf5(stream):
        return read_hdf5
    return None


def _refuse_unsupported(start: bytes, name: str) -> None:
    if not _ANY_UNSUPPORTED.match(start):
        return
    found = next(each for each in _UNSUPPORTED if re.match(each.pattern, start))
    raise InputError(
        f"{name} is {found.description}. That format is not read: load it in Python "
        f"({found.loader}), and save the array with numpy.save."
    )
