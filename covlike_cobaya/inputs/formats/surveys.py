"""SACC and two-point FITS: data vectors that bring their coordinates, tracers and covariance."""

import contextlib
import io
import itertools
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.formats.arrays import import_extra
from covlike_cobaya.inputs.limits import MAX_DATA, check_limit
from covlike_cobaya.inputs.table import Survey, Table
from covlike_cobaya.stats.arrays import Floats


def read_sacc(file: Path, name: str, container: str) -> Table:
    """A SACC file in the container ``fits`` or ``hdf5``, in the order of its own mean."""
    sacc = import_extra("sacc", name)
    if not hasattr(sacc.Sacc, f"load_{container}"):
        raise InputError(f'{name} is SACC in HDF5, which needs: pip install "sacc>=2.1"')
    # The library prints a remark on older files, which would spoil a command's JSON.
    with contextlib.redirect_stdout(io.StringIO()):
        content = getattr(sacc.Sacc, f"load_{container}")(str(file))
    points = content.data
    if not points:
        raise InputError(f"{name} is a SACC file with no data points.")
    check_limit(len(points), MAX_DATA, "data points", name)
    tags = {tag for point in points for tag, value in point.tags.items() if isinstance(value, Real)}
    coordinates = {tag: _floats(point.tags.get(tag) for point in points) for tag in sorted(tags)}
    x = np.full(len(points), np.nan)
    for tag in tags & {"ell", "theta"}:
        x = np.fmax(x, coordinates[tag])
    survey = Survey(
        [(str(point.data_type), tuple(map(str, point.tracers))) for point in points],
        coordinates,
        None if np.isnan(x).all() else x,
        (lambda: content.covariance.dense) if content.has_covariance() else None,
    )
    return _table(name, "SACC", _floats(point.value for point in points), survey)


def read_two_point(hdus: Any, name: str) -> Table:
    """The 2PTDATA extensions of an open FITS file, joined in the file's order."""
    spectra = [hdu for hdu in hdus if hdu.header.get("2PTDATA")]
    check_limit(sum(len(hdu.data) for hdu in spectra), MAX_DATA, "data points", name)
    kinds = [
        (hdu.name, (str(first), str(second)))
        for hdu in spectra
        for first, second in zip(hdu.data["BIN1"], hdu.data["BIN2"], strict=True)
    ]
    columns = dict.fromkeys(column.upper() for hdu in spectra for column in hdu.columns.names)
    coordinates = {c: np.concatenate([_column(hdu, c) for hdu in spectra]) for c in columns}
    matrices = [hdu for hdu in hdus if hdu.header.get("COVDATA")]
    if len(matrices) > 1:
        matrices = [hdu for hdu in matrices if hdu.name.upper() == "COVMAT"]
    covariance = None
    if matrices:
        header, matrix = matrices[0].header, np.array(matrices[0].data, dtype=float)
        lengths = [(hdu.name.upper(), len(hdu.data)) for hdu in spectra]
        covariance = lambda: _in_file_order(matrix, header, lengths, name)  # noqa: E731
    survey = Survey(kinds, coordinates, coordinates.get("ANG"), covariance)
    return _table(name, "two-point FITS", coordinates.pop("VALUE"), survey)


def _in_file_order(
    matrix: Floats, header: Any, lengths: list[tuple[str, int]], name: str
) -> Floats:
    """The covariance of the extensions, whose rows its header places by NAME_i and STRT_i."""
    if matrix.ndim != 2 or len(matrix) != len(matrix.T):
        raise InputError(f"{name}: its covariance has the shape {matrix.shape}; it must be square.")
    count = next(i for i in itertools.count() if f"NAME_{i}" not in header)
    starts = {header[f"NAME_{i}"].upper(): header[f"STRT_{i}"] for i in range(count)}
    edges = sorted([*starts.values(), len(matrix)])
    sizes = {start: stop - start for start, stop in itertools.pairwise(edges)}
    absent = [(extension, 0) for extension in starts if extension not in dict(lengths)]
    for extension, length in lengths + absent:
        if (rows := sizes.get(starts.get(extension), 0)) != length:
            raise InputError(
                f"{name}: its covariance has {rows} rows for {extension}, which has {length} "
                "points. The file may be truncated; if it is not, give the option covariance."
            )
    order = np.concatenate([starts[extension] + np.arange(n) for extension, n in lengths])
    return matrix[np.ix_(order, order)]


def _column(hdu: Any, column: str) -> Floats:
    """A column with one number a row; NaN in an extension that has none such."""
    if column in map(str.upper, hdu.columns.names):
        values = hdu.data[column]
        if values.ndim == 1 and values.dtype.kind in "iuf":
            return np.array(values, dtype=float)
    return np.full(len(hdu.data), np.nan)


def _floats(values: Iterable[Any]) -> Floats:
    return np.array([float(value) if isinstance(value, Real) else np.nan for value in values])


def _table(name: str, format_name: str, values: Floats, survey: Survey) -> Table:
    types = [data_type for data_type, _ in survey.kinds]
    counts = listing(f"{t} ({types.count(t)})" for t in dict.fromkeys(types))
    note = f"{name} is a {format_name} file with the data types {counts}."
    return Table(name, values, survey=survey, notes=(note,))
