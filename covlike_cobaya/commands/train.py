"""`covlike train`: from a training file to an emulator's file."""

import argparse
import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from covlike_cobaya.commands import report
from covlike_cobaya.commands.arguments import add_force_argument
from covlike_cobaya.commands.emulator_facts import EmulatorFacts, describe_emulator
from covlike_cobaya.commands.outputs import FileSet, Outputs
from covlike_cobaya.commands.report import MERGED, Report
from covlike_cobaya.commands.training_file import load_training_file, named_file
from covlike_cobaya.emulator import TrainingWarning, train
from covlike_cobaya.errors import InputError


@dataclass(frozen=True)
class TrainResult:
    """What `covlike train` reports. The fields are the keys of its JSON."""

    #: None if the emulator could not be saved.
    output: Path | None
    facts: EmulatorFacts = field(metadata=MERGED)
    #: Whether every chain over the hyperparameters converged. None if they were not sampled.
    converged: bool | None
    #: The emulator's record of each chain.
    chains: list[dict[str, Any]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        metavar="TRAIN.yaml",
        help="a YAML file that names the parameters, the design and the simulations",
    )
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help="where to save the emulator (default: the output in TRAIN.yaml)",
    )
    parser.add_argument(
        "--best-fit",
        action="store_true",
        help="train faster, for a first look. The emulator's smoothness is fitted once instead of "
        "being sampled, so its stated error may be too small",
    )
    parser.add_argument("--no-progress", action="store_true", help="show no progress bars")
    add_force_argument(parser, "replace an existing output")


def run(args: argparse.Namespace) -> Report:
    required = ["parameters", "design"]
    if args.output is None:
        required.append("output")
    options = load_training_file(args.file, *required)
    target = args.output or named_file(options, "output")
    if target.suffix != ".npz" or os.path.isdir(target):  # noqa: PTH112 (never raises)
        raise InputError(f"output must be a file name that ends in .npz; got {target}.")
    outputs = Outputs(args.force)
    claim = outputs.claim_set(FileSet(target))

    options.pop("output", None)
    if args.best_fit:
        options["calibration"] = "best_fit"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TrainingWarning)  # The report ends with them.
        emulator = train(**options, progress=not args.no_progress)
    file = outputs.save(claim, lambda name: {name: lambda path: emulator.save(path.absolute())})

    chains = emulator.record["chains"]
    result = TrainResult(file, EmulatorFacts.of(emulator), emulator.converged, chains)
    text = report.sections(
        describe_emulator(emulator),
        _chains_table(chains),
        _next_step(file) if file else "",
        report.warnings(emulator.warnings),
    )
    return Report(text, result, outputs.errors)


def _next_step(file: Path) -> str:
    return f"Wrote {file}. Test it with: {report.command('covlike', 'validate', file)}"


def _chains_table(chains: list[dict[str, Any]]) -> str:
    if not chains:
        return ""
    header = ["chain", "mode", "steps", "autocorrelation times", "R-hat", "converged"]
    rows = []
    for chain in chains:
        figures = [chain[key] for key in ("part", "mode", "steps", "length", "r_hat")]
        rows.append([*figures, "yes" if chain["converged"] else "NO"])
    return report.table(header, rows)
