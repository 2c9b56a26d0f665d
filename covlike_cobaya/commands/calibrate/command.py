"""`covlike calibrate`: write a calibration and a run file that uses it, and say what it gains."""

import argparse
import sys
from pathlib import Path

from covlike_cobaya.commands.arguments import (
    add_cache_argument,
    add_force_argument,
    add_jobs_argument,
    add_plot_arguments,
)
from covlike_cobaya.commands.calibrate.files import Claims
from covlike_cobaya.commands.calibrate.result import CalibrateResult
from covlike_cobaya.commands.calibrate.text import findings, report_text
from covlike_cobaya.commands.calibrate.trial import try_run_file
from covlike_cobaya.commands.calibrate.yaml_text import RunText
from covlike_cobaya.commands.outputs import Outputs
from covlike_cobaya.commands.plots.calibrate import draw
from covlike_cobaya.commands.report import Report
from covlike_cobaya.commands.run_file import load_run
from covlike_cobaya.diagnostics.calibration import calibrate_run
from covlike_cobaya.diagnostics.calibration.blocks import choose_blocks
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.options import as_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "run_file",
        metavar="RUN.yaml",
        type=Path,
        help="a Cobaya run file that has simulations; it is not changed",
    )
    parser.add_argument(
        "--likelihood",
        action="append",
        metavar="NAME",
        help="calibrate only this likelihood; give the flag again for another (default: all that "
        "have simulations)",
    )
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help="the name of the new run file. The calibration and a proposal matrix for the chain "
        "are saved beside it (default: RUN_calibrated.yaml, with a number added if that exists)",
    )
    parser.add_argument(
        "--export",
        type=Path,
        metavar="FILE",
        help="also save the calibrated covariance, after cuts, as text or .npy. Another sampler "
        "can use it in a plain Gaussian likelihood, with no Hartlap or other correction",
    )
    parser.add_argument(
        "--approximate",
        metavar="FILE",
        help="a rough covariance that you already have, such as an analytic one. It is used only "
        "if it suits the simulations better than the other ways to smooth, and may be wrong by "
        "any overall factor",
    )
    parser.add_argument(
        "--seed",
        default=0,
        metavar="N",
        help="the random seed that splits the simulations into folds (default: 0)",
    )
    add_jobs_argument(parser)
    add_cache_argument(parser)
    add_plot_arguments(parser, "RUN_calibrated.png")
    add_force_argument(
        parser, "replace an earlier calibration's files. A chain that used them cannot be resumed"
    )


def run(args: argparse.Namespace) -> Report:
    info = load_run(args.run_file)
    seed = as_count(args.seed, "--seed", minimum=0)
    blocks, _ = choose_blocks(info, args.likelihood)
    outputs = Outputs(args.force)
    original = RunText.read(args.run_file, info)
    claims = Claims(outputs, original, list(blocks), args.output, args.export)
    outputs.claim_plot(args.plot, wanted=not args.no_plot)

    calibrated = calibrate_run(
        info,
        names=args.likelihood,
        approximate=args.approximate,
        seed=seed,
        jobs=args.jobs,
        cache=args.cache,
    )
    files = claims.save(calibrated)
    exports = {name: claims.export(name, each) for name, each in calibrated.likelihoods.items()}
    default_plot = files.run.with_suffix(".png") if files else None
    plot = outputs.write_plot(lambda: draw(calibrated), default_plot)
    result = CalibrateResult.of(calibrated, files, exports, plot.file)
    if files:
        try:
            result.warnings.extend(try_run_file(files.run, files.new_info(calibrated), info))
        except InputError as error:
            print(findings(result, calibrated), end="\n\n", file=sys.stderr)
            raise InputError(
                f"the calibration is finished and saved in {listing(files.calibrations.values())}. "
                f"But correct the new run file {files.run} before you use it, as {error}"
            ) from error
    return Report(report_text(result, calibrated, plot.line), result, outputs.errors)
