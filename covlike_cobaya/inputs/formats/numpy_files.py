"""NumPy's npy and npz files. Sizes are checked before any data is touched."""

import io
import math
import zipfile
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.arrays import array_table
from covlike_cobaya.inputs.formats.request import FileRequest, choose_keys, size_of
from covlike_cobaya.inputs.limits import Limit, check_complete, check_shape
from covlike_cobaya.inputs.table import Table

#: From 4 MB on, an npy file is mapped and not read, so that simulations may exceed the memory.
_MAP_FROM_BYTES = 2**22


def read_npy(stream: BinaryIO, request: FileRequest) -> list[Table]:
    """The array in an npy file."""
    request.refuse_key("is an npy file")
    name = request.name
    size = size_of(stream)
    was_unpacked = isinstance(stream, io.BytesIO)
    mapped = size >= _MAP_FROM_BYTES and not was_unpacked
    end_of_array = _check_header(stream, size, name, request.limit, mapped)
    stream.seek(end_of_array)
    if stream.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
        raise InputError(
            f"{name} holds several arrays, saved one after another. Stack them and save them once."
        )
    if mapped:
        return [array_table(np.asarray(np.load(request.file, mmap_mode="r")), name)]
    stream.seek(0)
    return [array_table(npy.read_array(stream, allow_pickle=False), name)]


def read_npz(stream: BinaryIO, request: FileRequest) -> list[Table]:
    """The arrays of an npz file that the key names."""
    tables = []
    with zipfile.ZipFile(stream) as archive:
        members = {
            member.filename.removesuffix(".npy"): member
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        if not members:
            raise InputError(
                f"{request.name} is a zip archive or a spreadsheet, not an npz file. Unpack it, "
                "or export it as CSV."
            )
        for key in choose_keys(request.key, list(members), request.name):
            name = f"{request.name}[{key}]"
            with archive.open(members[key]) as member:
                _check_header(member, members[key].file_size, name, request.limit, mapped=False)
                member.seek(0)
                tables.append(array_table(npy.read_array(member, allow_pickle=False), name, key))
    return tables


def _check_header(stream: IO[bytes], size: int, name: str, limit: Limit, mapped: bool) -> int:
    """Refuse objects, and sizes beyond the limit or the file. Returns where the array ends."""
    if npy.read_magic(stream) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(stream)
    else:
        shape, _, dtype = npy.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} is an object array, stored as a pickle, which can run code when read and so "
            "is never opened. Save it as a rectangular array of floats."
        )
    end = stream.tell() + math.prod(shape) * dtype.itemsize
    # A mapped array may pass the limit on values, but only if the file really holds it.
    check_shape(shape, name, limit, mapped=mapped and end <= size)
    check_complete(end, size, name)
    return end
