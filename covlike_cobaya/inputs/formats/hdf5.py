"""HDF5 files: a SACC data set, or one plain array."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.arrays import array_table, choose_key, import_extra
from covlike_cobaya.inputs.formats.surveys import read_sacc
from covlike_cobaya.inputs.limits import check_shape
from covlike_cobaya.inputs.table import Table


def read_hdf5(stream: BinaryIO, file: Path, name: str, key: Any) -> Table:
    """The dataset ``key``; with no key, the SACC data set or the only dataset."""
    h5py = import_extra("h5py", name)
    with h5py.File(stream, "r") as root:
        entries: list[str] = []
        root.visit(entries.append)
        datasets = {e: root[e] for e in entries if isinstance(root[e], h5py.Dataset)}
        if key is None and {"binning", "mean", "tracers"} <= set(root):
            raise InputError(
                f"{name} is in an old SACC format, which the sacc library "
                "no longer reads. Ask for a current SACC file, or read one plain array with key."
            )
        if key is None and any(_is_sacc(dataset) for dataset in datasets.values()):
            for dataset in datasets.values():
                check_shape((*(dataset.shape or ()), *_cell(dataset)), name)
            return read_sacc(file, name, "hdf5")
        key = choose_key(key, list(datasets), name)
        name, dataset = f"{name}[{key}]", datasets[key]
        check_shape((*(dataset.shape or ()), *_cell(dataset)), name)
        strings = h5py.check_string_dtype(dataset.dtype)
        return array_table(np.asarray(dataset.asstr()[()], str) if strings else dataset[()], name)


def _is_sacc(dataset: Any) -> bool:
    return dataset.name == "/sacc_hdf5_version" or "SACCTYPE" in dataset.attrs


def _cell(dataset: Any) -> tuple[int, ...]:
    """How many doubles one element is worth, where it is a record or a vector itself."""
    return (dataset.dtype.itemsize // 8,) if dataset.dtype.itemsize > 8 else ()
