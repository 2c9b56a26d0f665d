"""SACC and two-point FITS: data vectors that bring their coordinates, tracers and covariance."""

import contextlib
import io
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs.formats.request import FileRequest, import_extra
from covlike_cobaya.inputs.limits import DATA_LIMIT
from covlike_cobaya.inputs.table import BinKind, Survey, Table, cell_text
from covlike_cobaya.stats.arrays import Floats

#: The rows of each 2PTDATA extension of a two-point file, by its name and in the file's order.
Spectra = Mapping[str, NDArray[Any]]


def read_sacc(request: FileRequest, container: str) -> Table:
    """A SACC file in the container ``fits`` or ``hdf5``, in the order of its own mean."""
    name = request.name
    sacc = import_extra("sacc", name)
    load = getattr(sacc.Sacc, f"load_{container}", None)
    if load is None:
        raise InputError(f'{name} is SACC in HDF5, which needs: pip install "sacc>=2.1"')
    # The library prints a remark on older files, which would spoil a command's JSON.
    with contextlib.redirect_stdout(io.StringIO()):
        content = load(str(request.file))
    bins = content.data
    if not bins:
        raise InputError(f"{name} is a SACC file with no data points.")
    DATA_LIMIT.check(len(bins), name)
    kinds = [(str(one.data_type), tuple(map(str, one.tracers))) for one in bins]

    def read_covariance() -> Table:
        return Table(f"{name} (its covariance)", np.asarray(content.covariance.dense), kinds=kinds)

    coordinates = _sacc_coordinates(bins)
    survey = Survey(
        coordinates=coordinates,
        x=_ell_or_theta(coordinates, len(bins)),
        covariance=read_covariance if content.has_covariance() else None,
    )
    return _survey_table(name, "SACC", _floats_or_nan(one.value for one in bins), kinds, survey)


def _sacc_coordinates(bins: Sequence[Any]) -> dict[str, Floats]:
    """Each tag that is a number in at least one bin."""
    tags = {tag for one in bins for tag, value in one.tags.items() if isinstance(value, Real)}
    return {tag: _floats_or_nan(one.tags.get(tag) for one in bins) for tag in sorted(tags)}


def _ell_or_theta(coordinates: Mapping[str, Floats], n_bins: int) -> Floats | None:
    """For each bin, whichever of the two it has."""
    absent = np.full(n_bins, np.nan)
    x = np.fmax(coordinates.get("ell", absent), coordinates.get("theta", absent))  # skips NaN
    return None if np.isnan(x).all() else x


def _floats_or_nan(values: Iterable[Any]) -> Floats:
    return np.array([float(value) if isinstance(value, Real) else np.nan for value in values])


def read_two_point(spectra: Spectra, hdus: Any, name: str) -> Table:
    """The 2PTDATA extensions of an open FITS file, joined in the file's order."""
    DATA_LIMIT.check(sum(map(len, spectra.values())), name)
    coordinates = _joined_columns(spectra)
    values = coordinates.pop("VALUE")
    read_covariance = None
    hdu = _find_covariance(hdus)
    if hdu is not None:
        # We copy the matrix while the file is open, but check it only if it is used.
        matrix = Table(f"{name} (its covariance)", np.array(hdu.data))
        read_covariance = partial(_two_point_covariance, matrix, hdu.header, spectra, name)
    kinds = [kind for extension, rows in spectra.items() for kind in kinds_in(extension, rows)]
    survey = Survey(coordinates, x=coordinates.get("ANG"), covariance=read_covariance)
    return _survey_table(name, "two-point FITS", values, kinds, survey)


def kinds_in(extension: str, rows: NDArray[Any]) -> list[BinKind]:
    """What each row of a 2PTDATA extension measures. Its tracers are two redshift bins."""
    pairs = zip(_column(rows, "BIN1"), _column(rows, "BIN2"), strict=True)
    return [(extension, (cell_text(first), cell_text(second))) for first, second in pairs]


def names_its_blocks(hdu: Any) -> bool:
    """Whether it is a matrix whose header says, by NAME_i and STRT_i, what its rows belong to."""
    return hdu.is_image and "NAME_0" in hdu.header and "STRT_0" in hdu.header


def in_order_of_spectra(matrix: Table, header: Any, spectra: Spectra) -> Table:
    """Such a matrix with its rows named, and put in the order of the file's extensions."""
    blocks = _rows_by_extension(matrix, header)
    known_kinds = {name.upper(): kinds_in(name, rows) for name, rows in spectra.items()}
    # Blocks whose extension is not in this file come last, and we do not know their tracers.
    extensions = [name for name in known_kinds if name in blocks]
    extensions += [name for name in blocks if name not in known_kinds]
    kinds: list[BinKind] = []
    for extension in extensions:
        size = len(blocks[extension])
        known = known_kinds.get(extension, [])
        kinds += known if len(known) == size else [(extension, ())] * size

    order = np.concatenate([blocks[extension] for extension in extensions]).astype(np.intp)
    warnings: tuple[str, ...] = ()
    if (np.diff(order) != 1).any():
        as_stored = sorted(blocks, key=lambda extension: blocks[extension].start)
        warnings = (
            f"{matrix.name} is stored in the order {listing(as_stored)}, but is read in the order "
            f"of its file's extensions: {listing(extensions)}. Check that the data are in that "
            "order; if not, reorder it with indices.",
        )
    values = matrix.values[np.ix_(order, order)]
    return replace(matrix, values=values, kinds=kinds, warnings=warnings)


def _find_covariance(hdus: Any) -> Any:
    """The extension that holds a two-point file's covariance, or None."""
    matrices = [hdu for hdu in hdus if hdu.header.get("COVDATA")]
    if not matrices:
        matrices = [hdu for hdu in hdus if names_its_blocks(hdu)]
    if len(matrices) > 1:
        matrices = [hdu for hdu in matrices if hdu.name.upper() == "COVMAT"]
    return matrices[0] if matrices else None


def _two_point_covariance(matrix: Table, header: Any, spectra: Spectra, name: str) -> Table:
    """The file's own covariance, which must have a row for each bin of the file and no more."""
    blocks = _rows_by_extension(matrix, header)
    lengths = {extension.upper(): len(rows) for extension, rows in spectra.items()}
    for extension in [*lengths, *blocks]:
        n_rows = len(blocks.get(extension, ()))
        n_bins = lengths.get(extension, 0)
        if n_rows != n_bins:
            raise InputError(
                f"{name}: its covariance has {n_rows} rows for {extension}, which has {n_bins} "
                "points. The file may be truncated; if it is not, give the option covariance."
            )
    return in_order_of_spectra(matrix, header, spectra)


def _rows_by_extension(matrix: Table, header: Any) -> dict[str, range]:
    """The rows of the matrix that belong to each extension, by its name in capitals."""
    if matrix.values.ndim != 2 or len(matrix.values) != matrix.width:
        raise InputError(f"{matrix.name} has the shape {matrix.values.shape}; it must be square.")
    starts = {}
    for i in itertools.count():
        if f"NAME_{i}" not in header:
            break
        extension = header[f"NAME_{i}"].upper()
        starts[extension] = header[f"STRT_{i}"]
    # Each block ends where the next one starts. One that starts beyond the matrix is empty.
    edges = sorted([*starts.values(), matrix.width])
    stop_after = dict(itertools.pairwise(edges))
    return {name: range(start, stop_after.get(start, 0)) for name, start in starts.items()}


def _joined_columns(spectra: Spectra) -> dict[str, Floats]:
    """Each column that any extension has, through all of them, by its name in capitals."""
    names = [field.upper() for rows in spectra.values() for field in rows.dtype.names or ()]
    return {
        name: np.concatenate([_column(rows, name) for rows in spectra.values()])
        for name in dict.fromkeys(names)
    }


def _column(rows: NDArray[Any], name: str) -> Floats:
    """The column of this name, if it has one number in each row; otherwise NaN."""
    for field in rows.dtype.names or ():
        if field.upper() == name and rows[field].ndim == 1 and rows[field].dtype.kind in "iuf":
            return rows[field].astype(float)
    return np.full(len(rows), np.nan)


def _survey_table(
    name: str, format_name: str, values: Floats, kinds: list[BinKind], survey: Survey
) -> Table:
    counts = Counter(data_type for data_type, _ in kinds)
    data_types = listing(f"{data_type} ({count})" for data_type, count in counts.items())
    note = f"{name} is a {format_name} file with the data types {data_types}."
    return Table(name, values, kinds=kinds, survey=survey, notes=(note,))
