"""NumPy's npy and npz files. Each header is checked before its data is touched."""

import io
import math
import zipfile
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.arrays import array_table, choose_key
from covlike_cobaya.inputs.limits import check_complete, check_shape
from covlike_cobaya.inputs.table import Table

#: Larger npy files are mapped, not read, so that simulations may exceed the memory.
MAP_FROM_BYTES = 1 << 22


def read_npy(stream: BinaryIO, file: Path, name: str, key: Any) -> Table:
    """The array in an npy file."""
    if key is not None:
        raise InputError(f"{name} is an npy file: it holds one array, with no key. Remove key.")
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    mapped = size >= MAP_FROM_BYTES and not isinstance(stream, io.BytesIO)
    stream.seek(_check_header(stream, size, name, mapped))
    if stream.read(6) == npy.MAGIC_PREFIX:
        raise InputError(
            f"{name} holds several arrays, saved one after another. Stack them and save them once."
        )
    if mapped:
        return array_table(np.asarray(np.load(file, mmap_mode="r", allow_pickle=False)), name)
    stream.seek(0)
    return array_table(npy.read_array(stream, allow_pickle=False), name)


def read_npz(stream: BinaryIO, file: Path, name: str, key: Any) -> Table:
    """One array of an npz file."""
    with zipfile.ZipFile(stream) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if not members:
            raise InputError(
                f"{name} is a zip archive or a spreadsheet, not an npz file. Unpack it, or export "
                "it as CSV."
            )
        key = choose_key(key, list(members), name)
        name = f"{name}[{key}]"
        with archive.open(members[key]) as member:
            _check_header(member, members[key].file_size, name, mapped=False)
        with archive.open(members[key]) as member:
            return array_table(npy.read_array(member, allow_pickle=False), name)


def _check_header(stream: IO[bytes], size: int, name: str, mapped: bool) -> int:
    """Refuse objects, and sizes beyond the limit or the file. Returns where the data ends."""
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} is an object array, stored as a pickle, which can run code when read and so "
            "is never opened. Save it as a rectangular array of floats."
        )
    end = stream.tell() + math.prod(shape) * dtype.itemsize
    if not mapped or end > size:
        check_shape(shape, name)
    check_complete(end, size, name)
    return end
