"""`covlike mocks`: fit every simulation as if it were the data."""

import argparse
import os
import textwrap
from collections import Counter
from dataclasses import asdict
from pathlib import Path

import numpy as np

from covlike_cobaya.commands.mocks_files import as_csv, as_latex, draw, rounded
from covlike_cobaya.commands.plot_file import add_plot_arguments, check_plot_arguments, write_plot
from covlike_cobaya.commands.report import Report, table
from covlike_cobaya.commands.run_file import add_jobs_argument, load_run
from covlike_cobaya.diagnostics.mocks import MockFits, Summary, fit_mocks, summarize
from covlike_cobaya.diagnostics.mocks.run import FEWEST_MOCKS, METHODS
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.files import atomic_path, check_writable, free_name, refuse_to_overwrite
from covlike_cobaya.options import as_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="RUN.yaml", help="a Cobaya run file that has simulations")
    add(
        "--truth",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="the true parameter values, with which the mocks were made (default: the best fit to "
        "their mean)",
    )
    add(
        "--method",
        choices=METHODS,
        default="auto",
        help="how to avoid a chain for each mock. surrogate fits a polynomial to your model and "
        "uses that. bank calls your model up to 30,000 times, and reuses those calls for every "
        "mock. auto (the default) tries the surrogate first",
    )
    add("--max-mocks", type=int, metavar="N", help="fit only the first N mocks, for a quick look")
    add("--seed", type=int, default=1, help="the random seed (default: 1)")
    add_jobs_argument(parser)
    add(
        "--output",
        type=Path,
        metavar="ROOT",
        help="save every fit in ROOT.csv and the table in ROOT.tex (default: RUN_mocks, with a "
        "number added if that exists)",
    )
    add_plot_arguments(
        parser, "ROOT.png", "replace the table, the fits and the plot, if they exist"
    )


def run(args: argparse.Namespace) -> Report:
    info, truth = load_run(args.file), _parse_truth(args.truth)
    if args.max_mocks is not None:
        as_count(args.max_mocks, "--max-mocks", FEWEST_MOCKS)
    check_plot_arguments(args)
    _root(args)
    found = fit_mocks(
        info,
        truth,
        method=args.method,
        max_mocks=args.max_mocks,
        jobs=args.jobs,
        seed=as_count(args.seed, "--seed", 0),
    )
    summary = summarize(found)
    root = _root(args)  # again, as the work may have taken long
    files = {"csv": Path(f"{root}.csv"), "latex": Path(f"{root}.tex")}
    for file, text in zip(files.values(), (as_csv(found), as_latex(found, summary)), strict=True):
        with atomic_path(file) as scratch:
            scratch.write_text(text, encoding="utf-8")
    plot, plot_line = write_plot(args, str(root), lambda: draw(found, summary))
    written = f"\n\nEvery fit: {files['csv']}\nLaTeX table: {files['latex']}{plot_line[1:]}"
    entries = [(name, asdict(entry)) for name, entry in summary.parameters.items()]
    data = {
        "passed": not summary.problems,
        "problems": summary.problems,
        "n_mocks": len(found.mocks),
        "n_fitted": len(summary.fits),
        "flagged": [{"mock": i, "reason": f.flag} for i, f in enumerate(found.mocks) if f.flag],
        "n_model_calls": found.n_model_calls,
        "methods": Counter(fit.method for fit in summary.fits),
        "sampling_error": max(fit.sampling_error for fit in summary.fits),
        "surrogate_error": found.surrogate_error,
        "truth_given": found.given,
        "parameters": dict(entries[: found.n_sampled]),
        "derived": dict(entries[found.n_sampled :]),
        "data_chi2": None if found.data.flag else found.data.chi2,
        "data_chi2_p": summary.chi2_p,
        "notes": summary.remarks + found.notes,
    }
    return Report(_text(found, summary) + written, {**data, **files, "plot": plot})


def _parse_truth(words: list[str]) -> dict[str, float]:
    truth: dict[str, float] = {}
    for word in words:
        name, _, value = word.rpartition("=")
        try:
            number = float(value if name else "")
        except ValueError:
            raise InputError(f"--truth takes NAME=VALUE, such as alpha=1; got {word!r}.") from None
        if truth.setdefault(name, number) is not number:
            raise InputError(f"--truth names {name} twice. Keep one.")
    return truth


def _root(args: argparse.Namespace) -> Path:
    """One name for all the files, under which nothing is replaced unasked."""
    endings = [".csv", ".tex"] + [".png"] * (args.plot is None and not args.no_plot)

    def files(root: Path) -> list[Path]:
        return [Path(f"{root}{ending}") for ending in endings]

    root = args.output or free_name(
        Path(f"{args.file.stem}_mocks"),
        lambda root: not args.force and any(map(os.path.lexists, files(root))),
        "{0}{2}_{1}",
    )
    refuse_to_overwrite(files(root), args.force)
    for file in files(root):
        check_writable(file)
    return root


def _text(found: MockFits, summary: Summary) -> str:
    if summary.problems:
        verdict = ["FAILED.", *(f"- {problem}" for problem in summary.problems)]
    else:
        verdict = [
            f"PASSED. The fits of {len(summary.fits)} mocks show no bias and no error bar that is "
            "too small, and the data fit about as well as the mocks do. With this many mocks, a "
            f"bias is measured to +/- {len(summary.fits) ** -0.5:.2f} error bars."
        ]
    results = [
        [
            name,
            f"{p.truth:.5g}",
            _with_error(p.bias, p.bias_error),
            _with_error(p.scatter, p.scatter_error),
            _with_error(p.mean_error, p.mean_error_error),
            f"{p.coverage:.3f} +/- {p.coverage_error:.3f}",
        ]
        for name, p in summary.parameters.items()
    ]
    header = ["parameter", "truth", "bias", "scatter", "mean error bar", "coverage (0.683)"]
    parts = [_wrap(verdict), table(header, results)]
    if not found.data.flag:
        chi2s = [fit.chi2 for fit in summary.fits]
        rows = [
            [name, _with_error(p.data_mean, p.data_sigma), f"{100 * p.data_sigma_rank:.0f} %"]
            for name, p in summary.parameters.items()
        ]
        fit = (
            f"The data have chi2 = {found.data.chi2:.1f} at their best fit, and the mocks "
            f"{np.mean(chi2s):.1f} +/- {np.std(chi2s):.1f}. The chance that a mock fits worse "
            f"is {summary.chi2_p:.2g}."
        )
        parts += [table(["parameter", "real data", "mocks with a smaller error bar"], rows)]
        parts += [_wrap([fit])]
    notes = [*summary.remarks, _truth(found), *found.notes, *_method(found, summary)]
    return "\n\n".join([*parts, _wrap([f"- {note}" for note in notes])])


def _truth(found: MockFits) -> str:
    fitted = [name for name in found.names if name not in found.given]
    if not fitted:
        return "The truth is as given."
    which = f"as given for {listing(found.given)}. For the rest it is " if found.given else ""
    return (
        f"The truth is {which}the best fit to the mocks' mean, which cannot show a bias of the "
        "model itself. For that, give the simulations' input values with --truth."
    )


def _method(found: MockFits, summary: Summary) -> list[str]:
    counts = Counter(fit.method for fit in summary.fits)
    ways = {
        "surrogate": "on a polynomial in place of the model, whose ln L was within "
        f"{max(found.surrogate_error, 0.001):.3f} of the real one on fresh calls",
        "bank": "on a shared bank of real model calls",
    }
    done = ", and ".join(f"{count} {ways[method]}" for method, count in counts.items())
    lines = [
        f"Each mock was left out of the covariance and fitted by importance sampling: {done}. "
        f"That took {found.n_model_calls} model calls. Sampling moves a mean by at most about "
        f"{max(fit.sampling_error for fit in summary.fits):.2f} error bars."
    ]
    for reason in dict.fromkeys(fit.flag for fit in found.mocks if fit.flag):
        which = [i for i, fit in enumerate(found.mocks) if fit.flag == reason]
        lines.append(f"Left out, as {reason}: mock {listing(which)} (counted from 0).")
    return lines


def _wrap(paragraphs: list[str]) -> str:
    return "\n".join(
        textwrap.fill(
            text, 100, subsequent_indent="  " * text.startswith("- "), break_on_hyphens=False
        )
        for text in paragraphs
    )


def _with_error(value: float, error: float) -> str:
    value_text, error_text, power = rounded(value, error)
    text = f"{value_text} +/- {error_text}"
    return f"({text})e{power}" if power else text
