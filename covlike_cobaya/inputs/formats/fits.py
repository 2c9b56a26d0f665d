"""FITS files: a SACC data set, a two-point file, or one plain image or table."""

import io
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.arrays import array_table, choose_key, import_extra
from covlike_cobaya.inputs.formats.surveys import read_sacc, read_two_point
from covlike_cobaya.inputs.limits import check_complete, check_shape
from covlike_cobaya.inputs.table import Table


def read_fits(stream: BinaryIO, file: Path, name: str, key: Any) -> Table:
    """The extension ``key``; with no key, the SACC or two-point data, or the only extension."""
    fits = import_extra("astropy.io.fits", name)
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    # Astropy only warns of a truncated file; we refuse it.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with fits.open(stream, memmap=False) as hdus:
            for hdu in hdus:
                axes = range(1, hdu.header.get("NAXIS", 0) + 1)
                if hdu.is_image:
                    check_shape([hdu.header[f"NAXIS{axis}"] for axis in axes], name)
                check_complete(hdu.fileinfo()["datLoc"] + hdu.size, size, name)
            last = hdus[-1].fileinfo()
            stream.seek(last["datLoc"] + last["datSpan"])
            if stream.read(8).strip(b"\0"):  # a header that Astropy has given up on
                raise InputError(
                    f"{name} is truncated or damaged after extension {len(hdus) - 1}. Copy or "
                    "write it again."
                )
            if key is None and any("SACCTYPE" in hdu.header for hdu in hdus):
                return read_sacc(file, name, "fits")
            if key is None and any(hdu.header.get("2PTDATA") for hdu in hdus):
                return read_two_point(hdus, name)
            hdu, label = _extension(hdus, key, name)
            return array_table(_array(hdu), f"{name}[{label}]")


def _extension(hdus: Any, key: Any, name: str) -> tuple[Any, str]:
    filled = [(hdu, hdu.name or str(i)) for i, hdu in enumerate(hdus) if hdu.size]
    if isinstance(key, int):
        if key >= len(hdus) or not hdus[key].size:
            numbers = [i for i, hdu in enumerate(hdus) if hdu.size]
            raise InputError(f"{name} has no data in extension {key}; it has in {numbers}.")
        return hdus[key], str(key)
    labels = [label for _, label in filled]
    return filled[labels.index(choose_key(key, labels, name))]


def _array(hdu: Any) -> NDArray[Any]:
    if hdu.is_image:
        return np.asarray(hdu.data)
    # Column by column, since only that applies a table's scaling and decodes its booleans.
    columns = {column: np.asarray(hdu.data[column]) for column in hdu.columns.names}
    array = np.empty(len(hdu.data), [(k, v.dtype, v.shape[1:]) for k, v in columns.items()])
    for column, values in columns.items():
        array[column] = values
    return array
