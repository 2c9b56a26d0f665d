"""`covlike calibrate`: write a calibration and a run file that uses it, and say what it gains."""

import argparse
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.yaml import yaml_dump

from covlike_cobaya.commands.calibrate_plot import draw
from covlike_cobaya.commands.calibrate_text import NO_FURTHER_CORRECTION, describe, summary
from covlike_cobaya.commands.plot_file import add_plot_arguments, check_plot_arguments, write_plot
from covlike_cobaya.commands.report import Report
from covlike_cobaya.commands.run_file import add_jobs_argument, load_run
from covlike_cobaya.core import save_calibration
from covlike_cobaya.diagnostics.calibration import CalibratedLikelihood, calibrate_run
from covlike_cobaya.diagnostics.calibration.blocks import choose_blocks
from covlike_cobaya.diagnostics.calibration.run_file import calibrated_info
from covlike_cobaya.errors import InputError
from covlike_cobaya.files import atomic_path, check_writable, free_name, refuse_to_overwrite
from covlike_cobaya.options import as_count

_TAG = re.compile(r"_calibrated(_\d+)?$")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "run_file",
        metavar="RUN.yaml",
        type=Path,
        help="a Cobaya run file that has simulations; it is not changed",
    )
    add(
        "--likelihood",
        action="append",
        metavar="NAME",
        help="calibrate only this likelihood; give the flag again for another (default: all that "
        "have simulations)",
    )
    add(
        "--output",
        type=Path,
        metavar="FILE",
        help="the name of the new run file. The calibration and a proposal matrix for the chain "
        "are saved beside it (default: RUN_calibrated.yaml, with a number added if that exists)",
    )
    add(
        "--export",
        type=Path,
        metavar="FILE",
        help="also save the calibrated covariance, after cuts, as text or .npy. Another sampler "
        "can use it in a plain Gaussian likelihood, with no Hartlap or other correction",
    )
    add(
        "--approximate",
        metavar="FILE",
        help="a rough covariance that you already have, such as an analytic one. It is used only "
        "if it suits the simulations better than the other ways to smooth, and may be wrong by "
        "any overall factor",
    )
    add(
        "--seed",
        default=0,
        metavar="N",
        help="the random seed that splits the simulations into folds (default: 0)",
    )
    add_jobs_argument(parser)
    force = "replace an earlier calibration's files. A chain that used them cannot be resumed"
    add_plot_arguments(parser, "RUN_calibrated.png", force)


@dataclass(frozen=True)
class _Files:
    """What goes with a new run file."""

    run: Path
    names: tuple[str, ...]

    @property
    def covmat(self) -> Path:
        return self.run.with_suffix(".covmat")

    @property
    def calibrations(self) -> dict[str, Path]:
        return _one_each(self.run.with_suffix(".npz"), self.names)

    @property
    def all(self) -> list[Path]:
        return [self.run, self.covmat, *self.calibrations.values()]


def run(args: argparse.Namespace) -> Report:
    info, seed = load_run(args.run_file), as_count(args.seed, "--seed", 0)
    names = tuple(choose_blocks(info, args.likelihood)[0])
    files = _Files(args.output or _default_name(args, names), names)
    exports = _one_each(args.export, names) if args.export else {}
    _check_targets(args, files, exports)
    result = calibrate_run(
        info, names=args.likelihood, approximate=args.approximate, seed=seed, jobs=args.jobs
    )
    _check_targets(args, files, exports)  # the work may have taken long

    for name, one in result.likelihoods.items():
        save_calibration(one.part, files.calibrations[name])
        if exports:
            _export(one, exports[name])
    with atomic_path(files.covmat) as scratch:
        np.savetxt(scratch, result.fit.covariance, header=" ".join(result.fit.names))
    new = calibrated_info(info, result, files.calibrations, files.covmat, _prefix(info, files.run))
    with atomic_path(files.run) as scratch:
        note = "# Written by `covlike calibrate`. Run it from the same folder as the original.\n"
        scratch.write_text(
            note + yaml_dump(new, default_flow_style=None, width=100), encoding="utf-8"
        )

    data = {
        "run_file": files.run,
        "covmat": files.covmat,
        **summary(result, files.calibrations, exports),
    }
    data["plot"], plot_line = write_plot(args, str(files.run.with_suffix("")), lambda: draw(result))
    return Report(describe(data, plot_line), data)


def _one_each(file: Path, names: tuple[str, ...]) -> dict[str, Path]:
    """``file`` for a single likelihood; for several, each with its name before the suffix."""
    if len(names) == 1:
        return {names[0]: file}
    found: dict[str, Path] = {}
    for name in names:
        word = re.sub(r"[^\w-]", "_", name)
        first = file.with_name(f"{file.stem}_{word}{file.suffix}")
        found[name] = free_name(first, lambda path: path in found.values())
    return found


def _default_name(args: argparse.Namespace, names: tuple[str, ...]) -> Path:
    def is_taken(path: Path) -> bool:
        exists = not args.force and any(file.exists() for file in _Files(path, names).all)
        return exists or path.resolve() == args.run_file.resolve()

    stem = _TAG.sub("", args.run_file.stem)
    return free_name(args.run_file.with_name(f"{stem}_calibrated.yaml"), is_taken)


def _check_targets(args: argparse.Namespace, files: _Files, exports: Mapping[str, Path]) -> None:
    if files.run.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"--output is {files.run}, but a run file's name must end in .yaml.")
    for file in exports.values():
        if file.suffix.lower() in (".npz", ".fits", ".h5", ".hdf5", ".csv"):
            raise InputError(f"--export writes plain text or .npy, not {file.suffix}. Rename it.")
    targets = [*files.all, *exports.values()]
    places = [path.resolve() for path in (args.run_file, *targets)]
    if len(set(places)) < len(places):
        raise InputError(
            "--output and --export must differ from each other and from the run file that is "
            "read, which is never replaced. Choose another name."
        )
    refuse_to_overwrite(targets, args.force)
    for target in targets:
        check_writable(target)
    check_plot_arguments(args)


def _prefix(info: Mapping[str, Any], run_file: Path) -> str:
    """The new chain's name, apart from the old one's and from the run's own files."""
    old, tag = str(info.get("output") or ""), _TAG.search(run_file.stem)
    if not old or old.endswith("/"):
        return f"{old or 'chains/'}{run_file.stem}"
    new = _TAG.sub("", old) + (tag[0] if tag else f"_{run_file.stem}")
    return new if new != old else f"{new}_new"


def _export(one: CalibratedLikelihood, target: Path) -> None:
    matrix, dataset = one.part.result.covariance, one.likelihood.dataset
    with atomic_path(target) as scratch, scratch.open("wb") as stream:
        if target.suffix.lower() == ".npy":
            np.save(stream, matrix)
        else:
            bins = " ".join(map(str, dataset.measurement.keep))
            which = "compressed points, from" if dataset.compression is not None else "points"
            header = f"{NO_FURTHER_CORRECTION}\nFor the {which} (uncut, counted from 0): {bins}"
            np.savetxt(stream, matrix, header=header)
