"""covlike train: from a training file to an emulator's file."""

import argparse
import warnings
from pathlib import Path
from typing import Any

from covlike_cobaya.commands.report import Report, table
from covlike_cobaya.commands.training_file import load_training_file, named_file
from covlike_cobaya.emulator import Emulator, TrainingWarning, train
from covlike_cobaya.errors import InputError
from covlike_cobaya.files import check_writable, refuse_to_overwrite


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
    parser.add_argument("--force", action="store_true", help="replace an existing output")


def run(args: argparse.Namespace) -> Report:
    required = ["parameters", "design"] + ([] if args.output else ["output"])
    options = load_training_file(args.file, *required)
    target = args.output or named_file(options, "output")
    options.pop("output", None)
    refuse_to_overwrite([target], args.force)
    if target.suffix != ".npz" or target.is_dir():
        raise InputError(f"output must be a file name that ends in .npz; got {target}.")
    check_writable(target)
    if args.best_fit:
        options["calibration"] = "best_fit"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TrainingWarning)  # they end the report
        emulator = train(**options, progress=not args.no_progress)
    emulator.save(target.absolute(), force=args.force)
    chains = emulator.record["chains"]
    data = {
        "output": target,
        **describe(emulator),
        "converged": all(chain["converged"] for chain in chains) if chains else None,
        "chains": chains,
    }
    lines = [headline(emulator)]
    if chains:
        keys = ("part", "mode", "steps", "length", "r_hat")
        rows = [[*(c[key] for key in keys), "yes" if c["converged"] else "NO"] for c in chains]
        header = ["chain", "mode", "steps", "autocorrelation times", "R-hat", "converged"]
        lines += ["", table(header, rows)]
    lines += ["", f"Wrote {target}. Test it with: covlike validate {target}"]
    return Report("\n".join([*lines, *warning_lines(emulator)]), data)


def describe(emulator: Emulator) -> dict[str, Any]:
    """The keys that train and validate both report."""
    return {
        "parameters": emulator.parameters,
        "n_points": len(emulator.design),
        "n_data": len(emulator.bands),
        "covariance_model": emulator.model.name,
        **{key: emulator.record.get(key) for key in ("method", "calibration", "scaling")},
        "n_modes": emulator.n_modes,
        "pooling": emulator.record.get("pooling"),
        "warnings": emulator.warnings,
    }


def headline(emulator: Emulator) -> str:
    facts, n_sims = describe(emulator), emulator.runs.n_sims
    counts = " to ".join(f"{n:.0f}" for n in sorted({n_sims.min(), n_sims.max()}))
    runs = f"{counts} realisation{'s' * bool(n_sims.max() > 1)} each"
    runs = "exact moments" if emulator.runs.exact else runs
    modes = list(emulator.n_modes.items())[: 1 if emulator.mean_only else None]
    lines = [
        f"{facts['n_points']} design points with {runs}, and {facts['n_data']} bands.",
        ", ".join(f"{key}: {facts[key]}" for key in ("covariance_model", "method", "calibration"))
        + ".",
        "Modes (the shapes that vary over the design): "
        f"{', '.join(f'{part} {count}' for part, count in modes)}.",
    ]
    if pooling := facts["pooling"]:
        what = "Noise of the means" if emulator.mean_only else "Covariance averaged over the design"
        lines.append(f"{what}: {pooling['estimate']}; scaled by {pooling['scale']:.2f}.")
    return "\n".join(lines)


def warning_lines(emulator: Emulator) -> list[str]:
    return [f"\nWARNING: {warning}" for warning in emulator.warnings]
