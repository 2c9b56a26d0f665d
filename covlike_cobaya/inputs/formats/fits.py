"""FITS files: a SACC data set, a two-point file, or plain images and tables.

Astropy calls each extension of a file an HDU, for "header and data unit".
"""

import warnings
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats import surveys
from covlike_cobaya.inputs.formats.arrays import array_table
from covlike_cobaya.inputs.formats.request import FileRequest, choose_keys, import_extra, size_of
from covlike_cobaya.inputs.limits import check_complete, check_shape
from covlike_cobaya.inputs.table import Table


def read_fits(stream: BinaryIO, request: FileRequest) -> list[Table]:
    """The extensions that the key names; with no key, SACC or two-point data, or the only one."""
    fits = import_extra("astropy.io.fits", request.name)
    size = size_of(stream)
    # Astropy only warns of a truncated file. We refuse it, with a message of our own.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with fits.open(stream, memmap=False) as hdus:
            _check_whole(hdus, stream, size, request.name)
            return _read_hdus(hdus, request)


def _check_whole(hdus: Any, stream: BinaryIO, size: int, name: str) -> None:
    """Refuse a file that is too large, truncated or damaged, before any data is read."""
    end = 0
    for hdu in hdus:
        check_shape(_claimed_shape(hdu), name)
        place = hdu.fileinfo()
        start, padded_length = place["datLoc"], place["datSpan"]
        # A compressed image takes less room in the file than its size says.
        check_complete(start + min(hdu.size, padded_length), size, name)
        end = start + padded_length
    # Anything but padding after the last extension is a header that Astropy has given up on.
    stream.seek(end)
    if stream.read(8).strip(b"\0"):
        raise InputError(
            f"{name} is truncated or damaged after extension {len(hdus) - 1}. Copy or "
            "write it again."
        )


def _read_hdus(hdus: Any, request: FileRequest) -> list[Table]:
    name = request.name
    if request.key is None and any("SACCTYPE" in hdu.header for hdu in hdus):
        return [surveys.read_sacc(request, "fits")]
    two_point_hdus = [hdu for hdu in hdus if hdu.header.get("2PTDATA")]
    spectra = {hdu.name: _read_array(hdu, name, request) for hdu in two_point_hdus}
    if request.key is None and spectra:
        if len(spectra) < len(two_point_hdus):
            raise InputError(f"{name} has two-point extensions of one name. Rename them.")
        return [surveys.read_two_point(spectra, hdus, name)]
    chosen = _choose_extensions(hdus, request.key, name)
    return [_read_extension(hdu, key, spectra, request) for key, hdu in chosen]


def _choose_extensions(hdus: Any, key: Any, name: str) -> list[tuple[str, Any]]:
    """The extensions that a number, a name or a glob stands for, each with its own key."""
    with_data = {number: hdu for number, hdu in enumerate(hdus) if hdu.size}
    if isinstance(key, int):
        if key not in with_data:
            raise InputError(f"{name} has no data in extension {key}; it has in {list(with_data)}.")
        return [(str(key), with_data[key])]
    keys = [hdu.name or str(number) for number, hdu in with_data.items()]
    by_key = dict(zip(keys, with_data.values(), strict=True))
    return [(chosen, by_key[chosen]) for chosen in choose_keys(key, keys, name)]


def _read_extension(hdu: Any, key: str, spectra: surveys.Spectra, request: FileRequest) -> Table:
    """One extension. In a two-point file, it also says what each of its rows measures."""
    name = f"{request.name}[{key}]"
    table = array_table(_read_array(hdu, name, request), name, key)
    if hdu.name in spectra:
        return replace(table, kinds=surveys.kinds_in(hdu.name, spectra[hdu.name]))
    if request.covariance and surveys.names_its_blocks(hdu):
        return surveys.in_order_of_spectra(table, hdu.header, spectra)
    return table


def _claimed_shape(hdu: Any) -> list[int]:
    """The shape of an image, or the number of rows of a table, as the header gives it."""
    header = hdu.header
    if not hdu.is_image:
        return [header.get("NAXIS2", 0)]
    # FITS counts axes from 1, in the opposite order to NumPy.
    return [header.get(f"NAXIS{axis}", 0) for axis in range(header.get("NAXIS", 0), 0, -1)]


def _read_array(hdu: Any, name: str, request: FileRequest) -> NDArray[Any]:
    """An image as a plain array, or a table as an array with named fields."""
    check_shape(_claimed_shape(hdu), name, request.limit)
    if hdu.is_image:
        return np.asarray(hdu.data)
    # Astropy applies a table's scaling, and decodes its booleans, only for one column at a time.
    columns = {column.name: _read_column(hdu, column) for column in hdu.columns}
    fields = [(field, values.dtype, values.shape[1:]) for field, values in columns.items()]
    array = np.empty(len(hdu.data), fields)
    for field, values in columns.items():
        array[field] = values
    return array


def _read_column(hdu: Any, column: Any) -> NDArray[Any]:
    """A column of a table, with NaN where it holds the header's mark for a missing value."""
    values = np.asarray(hdu.data[column.name])
    if column.null in (None, "") or values.dtype.kind not in "iuf":
        return values
    # The mark, TNULL, applies to the values as stored: before scaling, and perhaps as text.
    stored = np.asarray(hdu.data)[column.name]
    if stored.dtype.kind == "S":
        is_missing = np.char.strip(stored) == str(column.null).strip().encode()
    else:
        is_missing = stored == column.null
    return np.where(is_missing, np.nan, values)
