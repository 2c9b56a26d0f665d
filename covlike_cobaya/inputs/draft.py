"""Sources, cuts and the measurement, for clean files."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.paths import find_files
from covlike_cobaya.options import as_count, as_mapping

KEYS = ("file", "columns", "x", "key", "realizations", "inverse", "hartlap_applied")


def _is_list(source: Any) -> bool:
    kinds = str | os.PathLike | Mapping
    return isinstance(source, list | tuple) and any(isinstance(s, kinds) for s in source)


def _spec(source: Any, what: str) -> dict[str, Any]:
    if isinstance(source, str | os.PathLike):
        return {"file": source}
    if isinstance(source, Mapping):
        return as_mapping(source, what, KEYS, ["file"])
    return {"values": source}


def expand_files(source: Any, what: str, path: Any = None) -> list[Any]:
    if _is_list(source):
        return [one for part in source for one in expand_files(part, what, path)]
    spec = _spec(source, what)
    if "file" not in spec:
        return [source]
    return [{**spec, "file": str(f.absolute())} for f in find_files(spec["file"], what, path)[0]]


def _raw(spec: Any, what: str, path: Any, dtype: Any = float) -> Any:
    try:
        if "values" in spec:
            return np.array(spec["values"], dtype=dtype)
        file = find_files(spec["file"], what, path)[0][0]
        if file.suffix == ".npy":
            return np.load(file).astype(dtype)
        if file.suffix == ".npz":
            with np.load(file) as archive:
                return archive[spec.get("key", archive.files[0])].astype(dtype)
        return np.loadtxt(file, ndmin=2, dtype=dtype)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{what}: {error}") from error


def read_array(source: Any, what: str, path: Any = None) -> Any:
    spec = _spec(source, what)
    array = _raw(spec, what, path)
    return array[:, np.atleast_1d(spec["columns"])] if "columns" in spec else array


def read_matrix(source: Any, what: str, path: Any = None) -> Any:
    if _is_list(source):
        return np.vstack([read_matrix(part, what, path) for part in source])
    return np.atleast_2d(read_array(source, what, path))


def read_vector(source: Any, what: str, path: Any = None) -> Any:
    if _is_list(source):
        return np.concatenate([read_vector(part, what, path) for part in source])
    return read_array(source, what, path).T.ravel()


def read_labels(source: Any, what: str, path: Any = None) -> list[str]:
    if isinstance(source, list | tuple | np.ndarray):
        return [str(label) for label in source]
    spec = _spec(source, what)
    array = _raw(spec, what, path, str)
    return list(map(str, array[:, spec["columns"]] if "columns" in spec else array.ravel()))


def parse_indices(spec: Any, size: int, what: str) -> Any:
    found: list[int] = []
    for item in spec if isinstance(spec, list | tuple | np.ndarray | range) else [spec]:
        if isinstance(item, str) and ":" in item:
            start, stop = item.split(":")
            found.extend(range(int(start or 0), int(stop or size)))
        else:
            found.append(as_count(item, what, 0))
    if found and max(found) >= size:
        raise InputError(f"{what} reaches {max(found)}, but there are {size} points.")
    return np.array(found, dtype=np.intp)


def select_indices(
    select: Any, size: int, path: Any = None, x: Any = None, block_sizes: Any = None
) -> Any:
    cuts = as_mapping(select or {}, "select", ("x_min", "x_max", "indices", "mask"))
    keep = np.ones(size, dtype=bool)
    for key, test in ("x_min", np.greater_equal), ("x_max", np.less_equal):
        if key in cuts:
            limit = np.array(cuts[key], dtype=float)
            keep &= test(x, np.repeat(limit, block_sizes) if limit.ndim else limit)
    if "indices" in cuts:
        keep &= np.isin(np.arange(size), parse_indices(cuts["indices"], size, "select.indices"))
    if "mask" in cuts:
        keep &= read_vector(cuts["mask"], "select.mask", path) != 0
    return np.flatnonzero(keep)


@dataclass(frozen=True, eq=False)
class Simulations:
    table: Any

    def values(self) -> Any:
        return self.table.copy()

    def name(self, i: int) -> str:
        return f"row {i}"


@dataclass(frozen=True, eq=False)
class Measurement:
    data: Any
    keep: Any
    n_uncut: int
    x: Any
    block_sizes: tuple[int, ...]
    covariance: Any
    n_sims: int | None
    simulations: Simulations | None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_covariance(source: Any, what: str, measurement: Measurement, path: Any = None) -> Any:
    matrix = read_matrix(source, what, path)
    keep = measurement.keep
    return matrix if len(matrix) == len(keep) else matrix[np.ix_(keep, keep)]


def _table(source: Any, size: int, path: Any) -> Any:
    files = expand_files(source, "simulations", path)
    if len(files) > 1:
        return np.array([read_vector(file, "simulations") for file in files])
    table = read_matrix(source, "simulations", path)
    return table.T if table.shape[1] != size == table.shape[0] else table


def load_measurement(
    *,
    data: Any,
    simulations: Any = None,
    covariance: Any = None,
    n_sims: Any = None,
    select: Any = None,
    path: Any = None,
    need_covariance: bool = True,
) -> Measurement:
    vector = read_vector(data, "data", path)
    size, sizes, xs = len(vector), [], []
    for part in data if _is_list(data) else [data]:
        spec = _spec(part, "data")
        count = np.size(spec.get("columns", 0))
        sizes += [len(read_vector(part, "data", path)) // count] * count
        if "x" in spec:
            xs += [_raw(spec, "data", path)[:, spec["x"]]] * count
    x = np.concatenate(xs) if xs else None
    keep = select_indices(select, size, path, x, sizes)
    n_sims = None if n_sims is None else as_count(n_sims, "n_sims", 2)
    matrix = sims = None
    if need_covariance and (simulations is None) == (covariance is None):
        raise InputError("give either simulations or covariance.")
    if simulations is not None:
        parts = simulations if _is_list(simulations) else [simulations]
        sims = Simulations(np.hstack([_table(p, size, path) for p in parts])[:n_sims, keep])
        n_sims, matrix = len(sims.table), np.atleast_2d(np.cov(sims.table.T))
    elif covariance is not None:
        matrix, spec = read_matrix(covariance, "covariance", path), _spec(covariance, "covariance")
        matrix = np.linalg.inv(matrix) if spec.get("inverse") else matrix
        if spec.get("hartlap_applied") and n_sims:
            matrix = matrix * (n_sims - size - 2) / (n_sims - 1)
        matrix = matrix[np.ix_(keep, keep)]
    return Measurement(vector[keep], keep, size, x, tuple(sizes), matrix, n_sims, sims)
