"""`covlike validate`: an emulator's errors on unseen simulations, beside those that it states."""

import argparse
from dataclasses import dataclass, field
from pathlib import Path

from covlike_cobaya.commands import report
from covlike_cobaya.commands.arguments import add_force_argument
from covlike_cobaya.commands.emulator_facts import EmulatorFacts, describe_emulator
from covlike_cobaya.commands.outputs import Outputs
from covlike_cobaya.commands.plots.emulator import draw_validation
from covlike_cobaya.commands.report import MERGED, Report
from covlike_cobaya.commands.training_file import load_training_file, named_file
from covlike_cobaya.emulator import Emulator, HeldOut, validate
from covlike_cobaya.emulator.validation import HONEST_UP_TO
from covlike_cobaya.stats.arrays import Floats

#: The entries of `PartValidation.summary` that the table shows.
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


@dataclass(frozen=True, eq=False)
class PartScores:
    """How well the mean, the variance or the correlation is predicted."""

    summary: dict[str, float | bool | None] = field(metadata=MERGED)
    error_by_point: Floats


@dataclass(frozen=True)
class HeldOutScores:
    """A `HeldOut`, with the standard errors of its figures."""

    scores: HeldOut = field(metadata=MERGED)
    chi2_noise: float
    scatter_noise: float


@dataclass(frozen=True)
class ValidateResult:
    """What `covlike validate` reports. The fields are the keys of its JSON."""

    emulator: Path
    facts: EmulatorFacts = field(metadata=MERGED)
    parts: dict[str, PartScores]
    held_out: HeldOutScores | None
    doubts: list[str]
    honest: bool
    plot: Path | None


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
    add_force_argument(parser, "replace an existing plot")


def run(args: argparse.Namespace) -> Report:
    outputs = Outputs(args.force)
    outputs.claim_plot(args.plot)
    file = args.file
    if file.suffix.lower() in (".yaml", ".yml"):
        file = named_file(load_training_file(file, "output"), "output")
    emulator = Emulator.load(file)

    validation = validate(emulator, progress=not args.no_progress)
    plot = outputs.write_plot(lambda: draw_validation(emulator, validation))

    scores, held_out = validation.held_out, None
    if scores is not None:
        held_out = HeldOutScores(scores, scores.chi2_noise, scores.scatter_noise)
    result = ValidateResult(
        emulator=file,
        facts=EmulatorFacts.of(emulator),
        parts={name: PartScores(part.summary(), part.error) for name, part in validation.items()},
        held_out=held_out,
        doubts=validation.doubts,
        honest=validation.honest,
        plot=plot.file,
    )
    text = report.sections(
        describe_emulator(emulator),
        _parts_table(result),
        _LEGEND,
        _held_out_text(scores),
        report.statements([report.verdict(result.honest), *_reasons(result)]),
        _plot_line(plot.file, asked_for=args.plot is not None),
        report.warnings(emulator.warnings),
    )
    return Report(text, result)


def _parts_table(result: ValidateResult) -> str:
    header = ["part", *(key.replace("_", " ") for key in _COLUMNS)]
    rows = []
    for name, part in result.parts.items():
        rows.append([name, *(report.number(part.summary[key], "#.3g") for key in _COLUMNS)])
    return report.table(header, rows)


def _held_out_text(scores: HeldOut | None) -> str:
    if scores is None:
        return report.paragraph(
            "No realisations were scored: this file keeps none, or too few. So an error that all "
            "the points share would go unseen. To test for it, train from simulations with this "
            "release."
        )
    chi2 = report.with_error(scores.chi2, scores.chi2_noise, decimals=2)
    scatter = "-"
    if scores.scatter is not None:
        scatter = report.with_error(scores.scatter, scores.scatter_noise, decimals=2)
    return report.lines(
        "The emulator was trained again without some points and seeds, and tested on those.",
        f"That took {scores.n_realizations} realisations, worth {scores.n_independent:.0f} "
        "independent ones:",
        f"  χ² per band          {chi2}  ideally 1",
        f"  scatter / error bar  {scatter}  ideally 1; for the best-measured mix of parameters",
        f"  mean ln L            {scores.log_density:.2f}  higher is better",
    )


def _reasons(result: ValidateResult) -> list[str]:
    """The sentences that explain the verdict."""
    if result.doubts:
        return result.doubts
    if not result.honest:
        return [
            "These tests found no fault, but the error bars are in doubt: see the warning below."
        ]
    honest = f"The stated error is honest: no z exceeds {HONEST_UP_TO}"
    if result.held_out is not None:
        honest += ", and the held-out realisations agree"
    return [f"{honest}."]


def _plot_line(plot: Path | None, asked_for: bool) -> str:
    if not asked_for:
        return "Add --plot FILE.png to see the predicted vectors beside the simulated ones."
    return f"The plot is {plot}" if plot else ""
