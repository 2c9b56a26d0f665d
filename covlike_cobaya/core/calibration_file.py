"""The calibration file: an .npz of plain arrays, laid out as docs/reference/calibration.md says.

Every later release must open a file of an earlier format, and give the same ln L from it. Formats
1 and 2 have one layout. But the matrix of format 1 is honest for one fit only, and format 2 needs
no Jacobian.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from covlike_cobaya import __version__
from covlike_cobaya.core.calibrated import (
    CalibratedCovariance,
    calibration_rows,
    obtain_for_any_model,
)
from covlike_cobaya.core.calibration_origin import Origin, how_to_calibrate
from covlike_cobaya.core.covariance import Covariance
from covlike_cobaya.core.dataset import Dataset, Options, read_dataset, read_further_covariance
from covlike_cobaya.errors import InputError
from covlike_cobaya.files import atomic_path
from covlike_cobaya.inputs import resolve_path
from covlike_cobaya.stats import Calibration

FORMAT_VERSION = 2
#: The arrays' shapes, in data points, parameters and simulations: the result, then the arguments.
_RESULT = {
    "covariance": "dd",
    "parameter_covariance": "pp",
    "held_out_shifts": "sp",
    "held_out_chi2": "s",
    "sample_parameter_covariance": "pp",
}
_ARGUMENTS = {"jacobian": "dp", "known_covariance": "dd", "approximate": "dd", "x": "d"}
_OPTIONAL = ("sample_parameter_covariance", "jacobian", "known_covariance", "approximate", "x")


def save_calibration(part: CalibratedCovariance, target: str | Path) -> None:
    """Write a calibration, for the option ``calibration`` of the class Calibrated.

    Parameters
    ----------
    part : CalibratedCovariance
        What to write.
    target : str or Path
        The file, which is replaced if it exists.
    """
    values = {**vars(part.result), **part.arguments}
    arrays = {key: values[key] for key in (*_RESULT, *_ARGUMENTS) if values.get(key) is not None}
    record = {
        "covlike_cobaya": __version__,
        "result": {key: value for key, value in vars(part.result).items() if key not in _RESULT},
        "arguments": {key: value for key, value in part.arguments.items() if key not in _ARGUMENTS},
        "best_fit": part.best_fit,
        "origin": asdict(part.origin),
    }
    version = 1 if part.one_fit_only else FORMAT_VERSION
    # To an open file, as NumPy would add .npz to any other name.
    with atomic_path(Path(target)) as scratch, scratch.open("wb") as stream:
        np.savez(stream, format_version=version, record=json.dumps(record), **arrays)


def load_calibration(file: str | Path) -> CalibratedCovariance:
    """Read a file that `covlike calibrate` wrote, or that was kept with a chain.

    Parameters
    ----------
    file : str or Path
        The .npz file.

    Returns
    -------
    CalibratedCovariance
    """
    if not Path(file).is_file():
        raise InputError(
            f"the calibration file {file} does not exist. A relative name starts from the option "
            f"path, or else from the working directory. {how_to_calibrate()}"
        )
    return read_calibration_file(file, how_to_calibrate())


def read_calibration_file(file: str | Path, if_damaged: str) -> CalibratedCovariance:
    """`load_calibration` for a file that exists, with the remedy to give if it is damaged."""
    try:
        with Path(file).open("rb") as stream, np.lib.npyio.NpzFile(stream) as archive:
            version = int(archive["format_version"])
            if version <= FORMAT_VERSION:
                return _from_archive(archive, version)
    except PermissionError as error:
        raise InputError(f"cannot read the calibration file {file}: {error.strerror}.") from error
    except Exception as error:  # a flipped bit can make zipfile or NumPy raise nearly anything
        raise InputError(
            f"{file} is damaged, or is not a calibration file ({error}). {if_damaged}"
        ) from error
    raise InputError(
        f"{file} has the calibration format {version}, which is newer than this release reads "
        f"(format {FORMAT_VERSION}). Upgrade covlike-cobaya."
    )


def _from_archive(archive: Mapping[str, Any], version: int) -> CalibratedCovariance:
    record = json.loads(str(archive["record"]))
    arrays: dict[str, Any] = {}
    sizes: dict[str, int] = {}
    for key, axes in (_RESULT | _ARGUMENTS).items():
        arrays[key] = array = None if key in _OPTIONAL and key not in archive else archive[key]
        if array is not None:
            shape = tuple(map(sizes.setdefault, axes, array.shape))
            if array.ndim != len(axes) or array.shape != shape or not np.isfinite(array).all():
                raise ValueError(f"its array {key} has the wrong shape, or is not finite")
    origin = record["origin"]
    return CalibratedCovariance(
        Calibration(**{key: arrays[key] for key in _RESULT}, **record["result"]),
        {key: arrays[key] for key in _ARGUMENTS} | record["arguments"],
        record["best_fit"],
        Origin(origin["fingerprint"], origin["inputs"], origin["free"], tuple(origin["others"])),
        one_fit_only=version == 1,
    )


def read_calibrated(options: Options) -> tuple[Dataset, Covariance, None]:
    """The basis of the class Calibrated. From Python, ``calibration`` may be the part itself."""
    given, approximate, path = (options.get(key) for key in ("calibration", "approximate", "path"))
    if given is None:
        dataset = read_dataset(options)
        if approximate is not None:
            approximate = read_further_covariance(approximate, "approximate", dataset, path)
        return dataset, obtain_for_any_model(options, dataset, approximate), None
    if approximate is not None:
        raise InputError(
            "approximate helps to make a calibration, but the option calibration gives one that is "
            "already made. Remove one of the two."
        )
    if not isinstance(given, CalibratedCovariance):
        try:
            file = resolve_path(given, path)
        except InputError as error:
            raise InputError(f"calibration: {error}") from error
        given = load_calibration(file)
    dataset = read_dataset(options)
    calibration_rows(dataset)
    return dataset, given, None
