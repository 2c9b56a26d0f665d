"""The emulator's file: an .npz of plain arrays, laid out as docs/reference/emulator.md describes.

Every later release must open a file of format 1 or 2 and predict the same from it. A change to the
arrays, or to what is computed from them, needs a new format number.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from covlike_cobaya.archive import Archive, Shape, read_archive, write_archive
from covlike_cobaya.emulator.covariance import COVARIANCE_MODELS, CovarianceModel
from covlike_cobaya.emulator.design import Box
from covlike_cobaya.emulator.gaussian_process import Hyperparameters, Processes
from covlike_cobaya.emulator.surface import COVARIANCE_PARTS, Surface
from covlike_cobaya.emulator.training.options import METHODS, SCALINGS
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats, Indices

if TYPE_CHECKING:
    from covlike_cobaya.emulator.emulator import Emulator

FORMAT_VERSION = 2


def write_emulator(target: Path, emulator: "Emulator") -> None:
    """Write the newest format. The same emulator gives the same bytes."""
    arrays: dict[str, Any] = {
        "parameters": emulator.box.names,
        "ranges": emulator.box.ranges,
        "design": emulator.design,
        "bands": emulator.bands,
        "n_uncut": emulator.n_uncut,
        "covariance_model": emulator.model.name,
        "pooled_factor": emulator.model.factor,
        "record": json.dumps(emulator.record, sort_keys=True),
    }
    for part, surface in emulator.surfaces.items():
        arrays |= _surface_arrays(part, surface)
    for part, deviates in emulator.deviates.items():
        arrays[f"{part}_deviates"] = deviates
    arrays |= _training_set_arrays(emulator.runs)
    # The bytes would otherwise depend on how each array happens to lie in memory.
    in_c_order = {key: np.array(value, order="C") for key, value in arrays.items()}
    write_archive(target, FORMAT_VERSION, in_c_order, compress=True)


def _surface_arrays(part: str, surface: Surface) -> dict[str, Any]:
    processes = surface.processes
    return {
        f"{part}_center": surface.center,
        f"{part}_modes": surface.modes,
        f"{part}_truncation": surface.truncation,
        f"{part}_weights": processes.weights,
        f"{part}_noise": processes.noise,
        f"{part}_noise_correlation": processes.noise_correlation,
        f"{part}_amplitude": processes.hyper.amplitude,
        f"{part}_decay": processes.hyper.decay,
        f"{part}_nugget": processes.hyper.nugget,
    }


def _training_set_arrays(training_set: TrainingSet) -> dict[str, Any]:
    n_points, n_data = training_set.means.shape
    if training_set.simulations:
        n_kept = [len(table) for table in training_set.simulations]
        all_rows = np.vstack(training_set.simulations, dtype=float)
    else:
        n_kept = [0] * n_points
        all_rows = np.empty((0, n_data))
    return {
        "runs_means": training_set.means,
        "runs_covariances": training_set.covariances,
        "runs_n_sims": training_set.n_sims,
        "runs_pairing": training_set.pairing,
        "runs_kept": n_kept,
        "runs_realizations": all_rows,
        "runs_fiducial": training_set.fiducial.reshape(-1, n_data),
    }


def read_emulator_fields(file: Path) -> dict[str, Any]:
    """The fields of the `Emulator` in a file, with every array checked."""
    if not file.is_file():
        raise InputError(
            f"the emulator file {file} does not exist. Check its name, or make it: covlike train."
        )
    return read_archive(
        file,
        _read_fields,
        kind="emulator",
        newest_version=FORMAT_VERSION,
        if_damaged="Copy it again, or make it anew with covlike train.",
    )


def _read_fields(archive: Archive) -> dict[str, Any]:
    names = archive.text("parameters", ("n_params",))
    ranges = archive.floats("ranges", ("n_params", 2))
    box = Box.from_option(dict(zip(names, ranges, strict=True)))
    design = archive.floats("design", ("n_points", "n_params"))
    box.check_design(design)
    bands, n_uncut = _read_bands(archive)
    model = _read_covariance_model(archive)

    deviates = {
        part: archive.floats(f"{part}_deviates", ("n_draws", f"{part} modes"))
        for part in COVARIANCE_PARTS
    }
    sizes = {"mean": len(bands), "variance": len(bands), "correlation": model.n_phi}
    surfaces = {
        part: _read_surface(archive, part, size, box.to_unit(design))
        for part, size in sizes.items()
    }
    # Best-fit hyperparameters are stored as a single draw.
    n_draws = archive.lengths["n_draws"]
    if n_draws == 0 or archive.lengths["n_hyper_draws"] not in (1, n_draws):
        raise ValueError("the numbers of draws disagree")

    return {
        "box": box,
        "design": design,
        "bands": bands,
        "n_uncut": n_uncut,
        "model": model,
        "surfaces": surfaces,
        "deviates": deviates,
        "runs": _read_training_set(archive, model.name),
        "record": _read_record(archive),
    }


def _read_bands(archive: Archive) -> tuple[Indices, int]:
    """The indices of the trained bins, and how many the simulations had before they were cut."""
    bands = archive.integers("bands", ("n_data",), at_least=0).astype(np.intp)
    n_uncut = int(archive.integers("n_uncut", ()))
    if bands.size == 0 or (np.diff(bands) <= 0).any() or bands[-1] >= n_uncut:
        raise ValueError("bands must rise, and stay below n_uncut")
    return bands, n_uncut


def _read_covariance_model(archive: Archive) -> CovarianceModel:
    name = archive.text("covariance_model")
    if name not in COVARIANCE_MODELS:
        raise ValueError(f"covariance_model is {name!r}")
    if COVARIANCE_MODELS[name].diagonal:
        factor = archive.floats("pooled_factor", ("n_data",))
        lower = np.diag(factor)
    else:
        factor = lower = archive.floats("pooled_factor", ("n_data", "n_data"))
    if (lower.diagonal() <= 0).any() or np.triu(lower, 1).any():
        raise ValueError("pooled_factor is not a Cholesky factor")
    return COVARIANCE_MODELS[name](factor)


def _read_surface(archive: Archive, part: str, size: int, points: Floats) -> Surface:
    n_modes = f"{part} modes"
    hyper = Hyperparameters(
        amplitude=archive.floats(f"{part}_amplitude", ("n_hyper_draws", n_modes), above=0),
        decay=archive.floats(f"{part}_decay", ("n_hyper_draws", n_modes, "n_params"), at_least=0),
        nugget=archive.floats(f"{part}_nugget", ("n_hyper_draws", n_modes), above=0),
    )
    processes = Processes(
        points=points,
        weights=archive.floats(f"{part}_weights", (n_modes, "n_points")),
        noise=archive.floats(f"{part}_noise", (n_modes, "n_points"), at_least=0),
        noise_correlation=archive.floats(f"{part}_noise_correlation", ("n_points", "n_points")),
        hyper=hyper,
    )
    # The first prediction factorises the matrices, so a damaged one fails here and not in a chain.
    processes.predict(points[0])
    return Surface(
        center=archive.floats(f"{part}_center", (size,)),
        modes=archive.floats(f"{part}_modes", (n_modes, size)),
        truncation=float(archive.floats(f"{part}_truncation", (), at_least=0)),
        processes=processes,
    )


def _read_training_set(archive: Archive, covariance_model: str) -> TrainingSet:
    covariances_shape: Shape = ("n_points", "n_data")
    if covariance_model == "cholesky":
        covariances_shape = ("n_points", "n_data", "n_data")
    moments = TrainingSet(
        means=archive.floats("runs_means", ("n_points", "n_data")),
        covariances=archive.floats("runs_covariances", covariances_shape),
        # Exact moments count as infinitely many mocks.
        n_sims=archive.floats("runs_n_sims", ("n_points",), above=0, finite=False),
        pairing=archive.floats("runs_pairing", ("n_points", "n_points")),
    )
    if archive.version == 1:  # Format 1 kept no mocks.
        return moments

    n_kept = archive.integers("runs_kept", ("n_points",), at_least=0)
    all_rows = archive.floats("runs_realizations", (int(n_kept.sum()), "n_data"))
    simulations: tuple[Floats, ...] = ()
    if n_kept.any():
        if (n_kept == 0).any() or (n_kept > moments.n_sims).any():
            raise ValueError("runs_kept disagrees with runs_n_sims")
        simulations = tuple(np.split(all_rows, n_kept.cumsum()[:-1]))
    fiducial = archive.floats("runs_fiducial", ("n_fiducial", "n_data"))
    return replace(moments, simulations=simulations, fiducial=fiducial)


def _read_record(archive: Archive) -> Mapping[str, Any]:
    record = json.loads(archive.text("record"))
    if (
        record.get("method") not in METHODS
        or record.get("scaling") not in SCALINGS
        or not isinstance(record.get("warnings"), list)
    ):
        raise ValueError("record lacks the method, scaling or warnings")
    return record
