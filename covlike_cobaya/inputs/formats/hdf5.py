"""HDF5 files: a SACC data set, or plain arrays."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.formats.arrays import array_table
from covlike_cobaya.inputs.formats.request import FileRequest, choose_keys, import_extra
from covlike_cobaya.inputs.formats.surveys import read_sacc
from covlike_cobaya.inputs.limits import VALUE_LIMIT, Limit, check_shape
from covlike_cobaya.inputs.table import Table

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: From 128 MB on, we check that a dataset was written before we spend the memory on it.
_LARGE_BYTES = 2**27


def is_hdf5(stream: BinaryIO) -> bool:
    """Whether it has the signature: at its start, or after a user block of 512 × 2ⁿ bytes."""
    offset = 0
    while True:
        stream.seek(offset)
        found = stream.read(len(_SIGNATURE))
        if found == _SIGNATURE:
            return True
        if not found:
            return False
        offset = max(512, 2 * offset)


def read_hdf5(stream: BinaryIO, request: FileRequest) -> list[Table]:
    """The datasets that the key names; with no key, the SACC data set or the only dataset."""
    h5py = import_extra("h5py", request.name)
    with h5py.File(stream, "r") as root:
        datasets = dict(_walk(root, parents=()))
        key = request.key
        if key is None and _is_sacc(root, datasets, request.name):
            for dataset in datasets.values():
                _check_size(dataset, request.name, VALUE_LIMIT)
            return [read_sacc(request, "hdf5")]
        if key is None and len(set(datasets.values())) == 1:
            key = next(iter(datasets))  # any other names are links to the same dataset
        chosen = choose_keys(key, list(datasets), request.name)
        return [_read_dataset(datasets[each], each, request) for each in chosen]


def _walk(group: Any, parents: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """Every dataset under each of its names, links followed unless they go round in a circle."""
    visited = (group, *parents)
    for key in group:
        is_link_to_other_file = hasattr(group.get(key, getlink=True), "filename")
        if is_link_to_other_file:
            continue
        entry = group.get(key)
        is_dataset, is_group = hasattr(entry, "shape"), hasattr(entry, "keys")
        if is_dataset:
            yield key, entry
        elif is_group and entry not in visited:
            for inner_key, dataset in _walk(entry, parents=visited):
                yield f"{key}/{inner_key}", dataset


def _is_sacc(root: Any, datasets: Mapping[str, Any], name: str) -> bool:
    """Whether the file is a SACC data set. Refuses one that is too old to read."""
    if {"binning", "mean", "tracers"} <= set(root):
        raise InputError(
            f"{name} is in an old SACC format, which the sacc library no longer reads. "
            "Ask for a current SACC file, or read one plain array with key."
        )
    if "sacc_hdf5_version" in root:
        return True
    return any("SACCTYPE" in dataset.attrs for dataset in datasets.values())


def _read_dataset(dataset: Any, key: str, request: FileRequest) -> Table:
    h5py = import_extra("h5py", request.name)
    name = f"{request.name}[{key}]"
    _check_size(dataset, name, request.limit)
    if dataset.is_virtual or (dataset.size and dataset.id.get_storage_size() == 0):
        raise InputError(
            f"{name} has no values in this file: it was never written, or is a virtual "
            "dataset. Write it again, or name the files that hold its parts."
        )
    if h5py.check_string_dtype(dataset.dtype):
        return array_table(np.asarray(dataset.asstr()[()], str), name, key)
    return array_table(dataset[()], name, key)


def _check_size(dataset: Any, name: str, limit: Limit) -> None:
    check_shape(dataset.shape or (), name, limit)
    # One element may be a record or a vector, so we count the size in doubles too.
    VALUE_LIMIT.check(dataset.nbytes // 8, name)
    if dataset.nbytes < _LARGE_BYTES or not dataset.chunks:
        return
    # HDF5 invents the values of the chunks that were never written. We ask for 1 % of them.
    n_written = dataset.id.get_num_chunks() * math.prod(dataset.chunks)
    if 100 * n_written < dataset.size:
        raise InputError(
            f"{name} claims the shape {dataset.shape}, but the file holds next to none of those "
            "values. Write it again."
        )
