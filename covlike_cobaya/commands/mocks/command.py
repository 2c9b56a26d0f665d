"""`covlike mocks`: fit every simulation as if it were the data."""

import argparse
from pathlib import Path

from covlike_cobaya.commands.arguments import (
    add_cache_argument,
    add_force_argument,
    add_jobs_argument,
    add_plot_arguments,
)
from covlike_cobaya.commands.mocks.result import MocksResult
from covlike_cobaya.commands.mocks.tables import as_csv, as_latex
from covlike_cobaya.commands.mocks.text import report_text
from covlike_cobaya.commands.outputs import FileSet, Outputs
from covlike_cobaya.commands.plots.mocks import draw
from covlike_cobaya.commands.report import Report, lines, sections
from covlike_cobaya.commands.run_file import load_run
from covlike_cobaya.diagnostics.mocks import fit_mocks, summarize
from covlike_cobaya.diagnostics.mocks.reading import FEWEST_MOCKS
from covlike_cobaya.diagnostics.mocks.run import METHODS
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="RUN.yaml", help="a Cobaya run file that has simulations"
    )
    parser.add_argument(
        "--truth",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="the true parameter values, with which the mocks were made (default: the best fit to "
        "their mean)",
    )
    parser.add_argument(
        "--judge",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the parameters on which the verdict rests, such as those that you will publish. The "
        "table still shows the others (default: all)",
    )
    parser.add_argument(
        "--method",
        choices=METHODS,
        default="auto",
        help="how to avoid a chain for each mock. surrogate fits a polynomial to your model and "
        "uses that. bank calls your model up to 30,000 times, and reuses those calls for every "
        "mock. auto (the default) tries the surrogate first",
    )
    parser.add_argument(
        "--max-mocks", type=int, metavar="N", help="fit only the first N mocks, for a quick look"
    )
    parser.add_argument("--seed", type=int, default=1, help="the random seed (default: 1)")
    add_jobs_argument(parser)
    add_cache_argument(parser)
    parser.add_argument(
        "--output",
        type=Path,
        metavar="ROOT",
        help="save every fit in ROOT.csv and the table in ROOT.tex (default: RUN_mocks, with a "
        "number added if that exists)",
    )
    add_plot_arguments(parser, "ROOT.png")
    add_force_argument(parser, "replace the table, the fits and the plot, if they exist")


def run(args: argparse.Namespace) -> Report:
    info = load_run(args.file)
    truth = _parse_truth(args.truth)
    seed = as_count(args.seed, "--seed", minimum=0)
    if args.max_mocks is not None:
        as_count(args.max_mocks, "--max-mocks", minimum=FEWEST_MOCKS)
    outputs = Outputs(args.force)
    outputs.claim_plot(args.plot, wanted=not args.no_plot)
    claim = outputs.claim_set(_file_set(args), is_default=args.output is None)

    fits = fit_mocks(
        info,
        truth,
        method=args.method,
        max_mocks=args.max_mocks,
        jobs=args.jobs,
        seed=seed,
        judge=args.judge,
        cache=args.cache,
    )
    summary = summarize(fits)

    root = outputs.save(
        claim, lambda name: {_csv(name): as_csv(fits), _latex(name): as_latex(fits, summary)}
    )
    csv, latex, default_plot, written = None, None, None, ""
    if root is not None:
        csv, latex, default_plot = _csv(root), _latex(root), _plot(root)
        written = lines(f"Every fit: {csv}", f"LaTeX table: {latex}")
    plot = outputs.write_plot(lambda: draw(fits, summary), default_plot)
    return Report(
        sections(report_text(fits, summary), lines(written, plot.line)),
        MocksResult.of(fits, summary, csv, latex, plot.file),
        outputs.errors,
    )


def _parse_truth(words: list[str]) -> dict[str, float]:
    truth = {}
    for word in words:
        name, _, value = word.rpartition("=")
        if not name or not _is_number(value):
            raise InputError(f"--truth takes NAME=VALUE, such as alpha=1; got {word!r}.")
        if name in truth:
            raise InputError(f"--truth names {name} twice. Keep one.")
        truth[name] = float(value)
    return truth


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _file_set(args: argparse.Namespace) -> FileSet:
    """The files whose names start with the same *root*."""
    kinds = [_csv, _latex]
    if args.plot is None and not args.no_plot:
        kinds.append(_plot)
    return FileSet(
        args.output or Path(f"{args.file.stem}_mocks"),
        files_of=lambda root: [file_of(root) for file_of in kinds],
        pattern="{0}{2}_{1}",  # A root has no suffix, so the number goes after any dot in it.
    )


def _csv(root: Path) -> Path:
    return Path(f"{root}.csv")


def _latex(root: Path) -> Path:
    return Path(f"{root}.tex")


def _plot(root: Path) -> Path:
    return Path(f"{root}.png")
