"""One unformatted Fortran record of doubles: its length in bytes, the numbers, the length again."""

from dataclasses import replace
from typing import BinaryIO

import numpy as np

from covlike_cobaya.inputs.formats.arrays import array_table
from covlike_cobaya.inputs.formats.request import FileRequest, size_of
from covlike_cobaya.inputs.limits import check_shape
from covlike_cobaya.inputs.table import Table

_MARKER_BYTES = 4
_DOUBLE_BYTES = 8


def is_fortran(stream: BinaryIO) -> bool:
    """Whether the stream is one such record, in either byte order."""
    length = size_of(stream) - 2 * _MARKER_BYTES
    if length <= 0 or length % _DOUBLE_BYTES != 0:
        return False
    opening = stream.read(_MARKER_BYTES)
    stream.seek(_MARKER_BYTES + length)
    closing = stream.read(_MARKER_BYTES)
    claimed_lengths = int.from_bytes(opening, "little"), int.from_bytes(opening, "big")
    return opening == closing and length in claimed_lengths


def read_fortran(stream: BinaryIO, request: FileRequest) -> list[Table]:
    """The doubles of the record, as a vector."""
    request.refuse_key("is a Fortran record")
    length = size_of(stream) - 2 * _MARKER_BYTES
    check_shape([length // _DOUBLE_BYTES], request.name, request.limit)
    is_little_endian = int.from_bytes(stream.read(_MARKER_BYTES), "little") == length
    values = np.frombuffer(stream.read(length), "<f8" if is_little_endian else ">f8")
    note = f"{request.name} is read as one Fortran record of double-precision numbers."
    return [replace(array_table(values, request.name), fortran=True, notes=(note,))]
