"""covlike validate: an emulator's errors on simulations it has not seen, beside those it states."""

import argparse
from pathlib import Path

from covlike_cobaya.commands.emulator_plots import validation_figure
from covlike_cobaya.commands.plot_file import check_plot_arguments
from covlike_cobaya.commands.plotting import save_figure
from covlike_cobaya.commands.report import Report, table
from covlike_cobaya.commands.train import describe, headline, warning_lines
from covlike_cobaya.commands.training_file import load_training_file, named_file
from covlike_cobaya.emulator import Emulator, HeldOut, Validation, validate
from covlike_cobaya.emulator.validation import HONEST_UP_TO

_COLUMNS = ("error", "noise", "stated", "constant", "z_modes", "z_dropped", "within_1_sigma")
_LEGEND = """\
Each design point was left out in turn, and predicted from the others. The table gives root mean
squares over the points. The mean's errors are in standard deviations of the data, the variance's
are fractions of it, and the correlation's are roughly errors in a correlation coefficient.
  error           how far the prediction is from that point's simulations, whose noise it includes
  noise           the part of that error which comes from having few simulations at the point
  stated          the error that the emulator claims for itself
  constant        the error that you would get with no emulator, by ignoring the parameters
  z modes         the error over its expected size, in the shapes that are emulated; ideally 1
  z dropped       the same in all other shapes
  within 1 sigma  the share of the modes' errors that are below their expected size; ideally 0.68"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="EMULATOR.npz", help="the emulator, or its training file"
    )
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="plot the predictions beside the simulations, the errors, and how smoothly the "
        "emulator depends on each parameter (.png, .pdf or .svg)",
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
    closing = "Add --plot FILE.png to see the predicted vectors beside the simulated ones."
    if args.plot:
        save_figure(validation_figure(emulator, results), args.plot)
        closing = f"The plot is {args.plot}"
    header = ["part", *(key.replace("_", " ") for key in _COLUMNS)]
    sections = table(header, rows), _LEGEND, _held_out(results.held_out), _verdict(results)
    text = "\n\n".join([headline(emulator), *sections, closing])
    held = results.held_out
    data = {
        "emulator": file,
        **describe(emulator),
        "parts": {part: {**parts[part], "error_by_point": results[part].error} for part in parts},
        "held_out": held
        and {**vars(held), "chi2_noise": held.chi2_noise, "scatter_noise": held.scatter_noise},
        "doubts": results.doubts,
        "honest": results.honest,
        "plot": args.plot,
    }
    return Report("\n".join([text, *warning_lines(emulator)]), data)


def _held_out(found: HeldOut | None) -> str:
    if found is None:
        return (
            "No realisations were scored: this file keeps none, or too few. So an error that all "
            "the points\nshare would go unseen. To test for it, train from simulations with this "
            "release."
        )
    scatter = "-" if found.scatter is None else f"{found.scatter:.2f} ± {found.scatter_noise:.2f}"
    return (
        "The emulator was trained again without some points and seeds, and tested on those.\n"
        f"That took {found.n_realizations} realisations, worth {found.n_independent:.0f} "
        "independent ones:\n"
        f"  χ² per band          {found.chi2:.2f} ± {found.chi2_noise:.2f}  ideally 1\n"
        f"  scatter / error bar  {scatter}  ideally 1; for the best-measured mix of parameters\n"
        f"  mean ln L            {found.log_density:.2f}  higher is better"
    )


def _verdict(results: Validation) -> str:
    if results.doubts:
        return "\n".join(results.doubts)
    if not results.honest:
        return "These tests found no fault, but the error bars are in doubt: see the warning below."
    tested = ", and the held-out realisations agree" if results.held_out else ""
    return f"The stated error is honest: no z exceeds {HONEST_UP_TO}{tested}."


def _short(value: float | None) -> str | None:
    return None if value is None else f"{value:#.3g}"
