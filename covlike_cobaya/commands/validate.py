"""covlike validate: an emulator's leave-one-out errors, beside those it states."""

import argparse
from pathlib import Path

from covlike_cobaya.commands.emulator_plots import validation_figure
from covlike_cobaya.commands.plot_file import check_plot_arguments
from covlike_cobaya.commands.plotting import save_figure
from covlike_cobaya.commands.report import Report, table
from covlike_cobaya.commands.train import describe, headline, warning_lines
from covlike_cobaya.commands.training_file import load_training_file, named_file
from covlike_cobaya.emulator import Emulator, validate
from covlike_cobaya.emulator.validation import HONEST_UP_TO
from covlike_cobaya.errors import listing

_COLUMNS = ("error", "noise", "stated", "constant", "z_modes", "z_dropped", "within_1_sigma")
_LEGEND = """\
Root mean squares over the left-out points: for the mean, in standard deviations of the data; for
the variance, as a fraction; for the correlation, about as a correlation coefficient.
  error     the point's own estimate less the emulator's; it includes the noise
  noise     the sampling noise of that estimate
  stated    the error that the emulator states
  constant  the error if nothing depended on the parameters
  z         the residuals over their expected size, along the modes and across them; ideally 1"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="EMULATOR.npz", help="the emulator, or its training file"
    )
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the errors, and the correlation parameters by mode (.png, .pdf or .svg)",
    )
    parser.add_argument("--no-progress", action="store_true", help="show no progress bar")
    parser.add_argument("--force", action="store_true", help="replace an existing plot")


def run(args: argparse.Namespace) -> Report:
    check_plot_arguments(args)
    file = args.file
    if file.suffix.lower() in (".yaml", ".yml"):
        file = named_file(load_training_file(file, "output"), "output")
    emulator = Emulator.load(file)
    results = validate(emulator, progress=not args.no_progress)
    parts = {part: result.summary() for part, result in results.items()}
    rows = [[part, *(_short(found[key]) for key in _COLUMNS)] for part, found in parts.items()]
    doubtful = [part for part, found in parts.items() if not found["honest"]]
    verdict = f"The stated error is honest: no z exceeds {HONEST_UP_TO}."
    if doubtful:
        verdict = (
            f"The stated error is TOO SMALL for the {listing(doubtful)}: z exceeds {HONEST_UP_TO}."
            "\nThat matters unless the error itself is negligible (below about 0.02). Add design "
            "points or modes,\nor narrow the ranges."
        )
    closing = "Add --plot FILE.png to see these by point, and the correlation parameters by mode."
    if args.plot:
        save_figure(validation_figure(emulator, results), args.plot)
        closing = f"The plot is {args.plot}"
    header = ["part", *(key.replace("_", " ") for key in _COLUMNS)]
    text = "\n\n".join([headline(emulator), table(header, rows), _LEGEND, verdict, closing])
    by_point = {part: {**parts[part], "error_by_point": results[part].error} for part in parts}
    data = {"emulator": file, **describe(emulator), "parts": by_point, "honest": not doubtful}
    return Report("\n".join([text, *warning_lines(emulator)]), {**data, "plot": args.plot})


def _short(value: float | None) -> str | None:
    return None if value is None else f"{value:#.3g}"
