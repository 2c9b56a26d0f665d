"""`covlike check`: whether the error bars of a run can be trusted."""

import argparse
from pathlib import Path

from covlike_cobaya.commands.check_plot import draw
from covlike_cobaya.commands.check_text import report_text
from covlike_cobaya.commands.plot_file import add_plot_arguments, check_plot_arguments, write_plot
from covlike_cobaya.commands.report import Report, plain
from covlike_cobaya.commands.run_file import add_jobs_argument, load_run
from covlike_cobaya.diagnostics.check import check_run
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.options import as_count
from covlike_cobaya.stats import ONE_SIGMA
from covlike_cobaya.stats.coverage import as_probability


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run_file", type=Path, metavar="RUN.yaml", help="the file that you give to cobaya-run")
    add(
        "--level",
        default=ONE_SIGMA,
        help="which error bars to test, as a probability: 0.95 tests the 95%% intervals (default: "
        "0.6827, which is 1 sigma)",
    )
    add(
        "--measure-at",
        metavar="N",
        help="to measure coverage, the simulations are split in two: N make the covariance, and "
        "the others are fitted as if they were data (default: nine in ten make the covariance)",
    )
    add(
        "--splits",
        metavar="N",
        help="how many such splits to draw; more measure the coverage better (default: 300, fewer "
        "for large matrices)",
    )
    add(
        "--seed",
        default=0,
        help="the random seed of the starting point and the splits (default: 0)",
    )
    add_jobs_argument(parser)
    add_plot_arguments(parser, "RUN_check.png")


def run(args: argparse.Namespace) -> Report:
    settings = (
        as_probability(args.level, "--level"),
        None if args.measure_at is None else as_count(args.measure_at, "--measure-at", 2),
        None if args.splits is None else as_count(args.splits, "--splits", 2),
        as_count(args.seed, "--seed", 0),
    )
    check_plot_arguments(args)
    with Evaluator(load_run(args.run_file), args.jobs) as evaluator:
        found = check_run(evaluator, *settings)
    plot, last_line = write_plot(args, f"{args.run_file.stem}_check", lambda: draw(found))
    return Report(report_text(found) + last_line, plain(found) | {"plot": plot})
