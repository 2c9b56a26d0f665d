"""The calibration file: an .npz of plain arrays, laid out as docs/reference/calibration.md says.

Every later release must open a file of an earlier format, and give the same ln L from it. All
formats have one layout. But the matrix of format 1 is honest for one fit only, format 2 needs no
Jacobian, and format 3 adds the probes.
"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from covlike_cobaya import __version__
from covlike_cobaya.archive import Archive, Shape, read_archive, write_archive
from covlike_cobaya.core.covariances.base import Covariance
from covlike_cobaya.core.covariances.calibrated import (
    CalibratedCovariance,
    obtain_for_any_model,
    require_simulations,
)
from covlike_cobaya.core.covariances.calibration_origin import Origin, Probe, how_to_calibrate
from covlike_cobaya.core.dataset import Dataset, Options, read_dataset, read_further_covariance
from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import resolve_path
from covlike_cobaya.stats import Calibration

FORMAT_VERSION = 3
#: The arrays of the result and of the arguments, with their shapes. All else is in ``record``.
_RESULT: dict[str, Shape] = {
    "covariance": ("n_data", "n_data"),
    "parameter_covariance": ("n_params", "n_params"),
    "held_out_shifts": ("n_sims", "n_params"),
    "held_out_chi2": ("n_sims",),
    "sample_parameter_covariance": ("n_params", "n_params"),
}
_ARGUMENTS: dict[str, Shape] = {
    "jacobian": ("n_data", "n_params"),
    "known_covariance": ("n_data", "n_data"),
    "approximate": ("n_data", "n_data"),
    "x": ("n_data",),
}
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
    write_archive(Path(target), version, {"record": json.dumps(record), **arrays}, compress=False)


def load_calibration(file: str | Path) -> CalibratedCovariance:
    """Read a file that `covlike calibrate` wrote, or that was kept with a chain.

    Parameters
    ----------
    file : str or Path
        The .npz file.
    """
    if not Path(file).is_file():
        raise InputError(
            f"the calibration file {file} does not exist. A relative name is looked for in the "
            f"option path, and then in the working directory. {how_to_calibrate()}"
        )
    return read_calibration_file(file, how_to_calibrate())


def read_calibration_file(file: str | Path, if_damaged: str) -> CalibratedCovariance:
    """`load_calibration` for a file that exists, with the remedy to give if it is damaged."""
    return read_archive(
        file,
        _from_archive,
        kind="calibration",
        newest_version=FORMAT_VERSION,
        if_damaged=if_damaged,
    )


def _from_archive(archive: Archive) -> CalibratedCovariance:
    record = json.loads(archive.text("record"))
    arrays: dict[str, Any] = {}
    for key, shape in (_RESULT | _ARGUMENTS).items():
        left_out = key in _OPTIONAL and key not in archive
        arrays[key] = None if left_out else archive.numbers(key, shape)
    origin = record["origin"]
    others = tuple(origin["others"])
    probes = tuple(Probe(**probe) for probe in origin.get("probes", ()))
    return CalibratedCovariance(
        Calibration(**{key: arrays[key] for key in _RESULT}, **record["result"]),
        {key: arrays[key] for key in _ARGUMENTS} | record["arguments"],
        record["best_fit"],
        Origin(origin["fingerprint"], origin["inputs"], origin["free"], others, probes),
        one_fit_only=archive.version == 1,
    )


def read_calibrated(options: Options) -> tuple[Dataset, Covariance, None]:
    """The data set and the covariance of the class Calibrated."""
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
    stored = read_calibration_option(given, path)
    dataset = read_dataset(options)
    require_simulations(dataset.simulations is not None, dataset.measurement.resampling)
    return dataset, stored, None


def read_calibration_option(given: Any, path: Any) -> CalibratedCovariance:
    """What the option ``calibration`` names. From Python, it may be the covariance itself."""
    if isinstance(given, CalibratedCovariance):
        return given
    try:
        file = resolve_path(given, path)
        # The data's folder may be far from the run file, beside which the calibration is saved.
        if not file.exists() and resolve_path(given).exists():
            file = resolve_path(given)
    except InputError as error:
        raise InputError(f"calibration: {error}") from error
    return load_calibration(file)
