"""`covlike check`: whether the error bars of a run can be trusted."""

import argparse
from dataclasses import dataclass, field
from pathlib import Path

from covlike_cobaya.commands.arguments import (
    add_cache_argument,
    add_force_argument,
    add_jobs_argument,
    add_plot_arguments,
)
from covlike_cobaya.commands.check.text import report_text
from covlike_cobaya.commands.outputs import Outputs
from covlike_cobaya.commands.plots.check import draw
from covlike_cobaya.commands.report import MERGED, Report, sections
from covlike_cobaya.commands.run_file import load_run
from covlike_cobaya.diagnostics.check import RunCheck, check_run
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.options import as_count
from covlike_cobaya.stats import ONE_SIGMA
from covlike_cobaya.stats.coverage import as_probability


@dataclass(frozen=True)
class CheckResult:
    """What `covlike check` reports. The fields are the keys of its JSON."""

    check: RunCheck = field(metadata=MERGED)
    plot: Path | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "run_file", type=Path, metavar="RUN.yaml", help="the file that you give to cobaya-run"
    )
    parser.add_argument(
        "--level",
        default=ONE_SIGMA,
        help="which error bars to test, as a probability: 0.95 tests the 95%% intervals (default: "
        "0.6827, which is 1 sigma)",
    )
    parser.add_argument(
        "--measure-at",
        metavar="N",
        help="to measure coverage, the simulations are split in two: N make the covariance, and "
        "the others are fitted as if they were data (default: nine in ten make the covariance)",
    )
    parser.add_argument(
        "--splits",
        metavar="N",
        help="how many such splits to draw; more measure the coverage better (default: 300, fewer "
        "for large matrices)",
    )
    parser.add_argument(
        "--seed",
        default=0,
        help="the random seed of the starting point and the splits (default: 0)",
    )
    add_jobs_argument(parser)
    add_cache_argument(parser)
    add_plot_arguments(parser, "RUN_check.png")
    add_force_argument(parser, "replace an existing plot")


def run(args: argparse.Namespace) -> Report:
    level = as_probability(args.level, "--level")
    measure_at = _count_if_given(args.measure_at, "--measure-at")
    n_splits = _count_if_given(args.splits, "--splits")
    seed = as_count(args.seed, "--seed", minimum=0)
    outputs = Outputs(args.force)
    default_plot = Path(f"{args.run_file.stem}_check.png")
    outputs.claim_plot(args.plot, wanted=not args.no_plot, default=default_plot)

    with Evaluator(load_run(args.run_file), args.jobs, cache=args.cache) as evaluator:
        check = check_run(evaluator, level, measure_at, n_splits, seed)
    plot = outputs.write_plot(lambda: draw(check))
    return Report(sections(report_text(check), plot.line), CheckResult(check, plot.file))


def _count_if_given(value: str | None, flag: str) -> int | None:
    return None if value is None else as_count(value, flag, minimum=2)
