"""`covlike demo`: one small data set fitted in several ways, from files to GetDist contours."""

import argparse
import logging
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import cobaya
from getdist import MCSamples
from matplotlib.figure import Figure

from covlike_cobaya.commands import report
from covlike_cobaya.commands.arguments import add_force_argument
from covlike_cobaya.commands.demo.survey import (
    IDEAL,
    N_DATA,
    N_SIMS,
    TRUTH,
    run_file,
    synthetic_tables,
)
from covlike_cobaya.commands.outputs import FileSet, Outputs
from covlike_cobaya.commands.plots.triangles import draw_demo
from covlike_cobaya.commands.report import Report
from covlike_cobaya.errors import InputError


class _Caption(NamedTuple):
    label: str
    lesson: str


#: Each fit's name in the report, and what it shows.
_FITS = {
    "calibrated": _Caption("Calibrated", "honest and tight"),
    "hartlap": _Caption("Hartlap", "too narrow"),
    "t_distribution": _Caption("TDistribution", "too narrow"),
    "matching_prior": _Caption("MatchingPrior", "honest, but wide"),
    IDEAL: _Caption("True covariance", "the ideal"),
}
#: The fits in the plot, from back to front. The t's contours would lie almost on Hartlap's.
_PLOTTED = ("matching_prior", "calibrated", "hartlap", IDEAL)
_PLOT = "triangle.png"
#: This is not the run files' own output, so that cobaya-run on them needs no --force.
_CHAINS = "demo_chains"


@dataclass(frozen=True)
class Estimate:
    """A parameter's posterior mean and standard deviation, as GetDist gives them."""

    mean: float
    sd: float


@dataclass(frozen=True)
class DemoResult:
    """What `covlike demo` reports. The fields are the keys of its JSON."""

    folder: Path
    plot: Path | None
    n_data: int
    n_sims: int
    truth: dict[str, float]
    #: By fit, and then by parameter.
    forms: dict[str, dict[str, Estimate]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        metavar="DIR",
        nargs="?",
        type=Path,
        help="the folder to write to (default: a new folder, covlike_demo or covlike_demo_2, ...)",
    )
    add_force_argument(parser, "replace an earlier demo in DIR")


def run(args: argparse.Namespace) -> Report:
    outputs = Outputs(args.force)
    files = FileSet(
        args.folder or Path("covlike_demo"),
        files_of=lambda folder: [*_inputs(folder), folder / _PLOT],
        # Even with --force, the default is a new folder.
        is_reserved=lambda folder: args.folder is None and os.path.lexists(folder),
        pattern="{0}{2}_{1}",
    )
    claim = outputs.claim_set(files, is_default=args.folder is None)
    outputs.claim([], folders=[claim.name / _CHAINS])

    folder = outputs.save(claim, _inputs)
    if folder is None:
        raise InputError(outputs.errors[0])
    samples = {fit: _sample(folder / f"{fit}.yaml", folder / _CHAINS / fit) for fit in _FITS}
    plot = outputs.write_plot(lambda: _draw(samples), folder / _PLOT, bbox_inches="tight")

    estimates = {
        fit: {name: Estimate(chain.mean(name), chain.std(name)) for name in TRUTH}
        for fit, chain in samples.items()
    }
    result = DemoResult(folder, plot.file, N_DATA, N_SIMS, TRUTH, estimates)
    return Report(_text(result), result)


def _inputs(folder: Path) -> dict[Path, str]:
    tables = {folder / name: text for name, text in synthetic_tables().items()}
    return tables | {folder / f"{fit}.yaml": run_file(fit, folder) for fit in _FITS}


def _sample(file: Path, output: Path) -> MCSamples:
    print(f"Sampling {file} ...", file=sys.stderr)
    try:
        _, sampler = cobaya.run(str(file), output=str(output), force=True, debug=logging.ERROR)
    except OSError as error:
        raise InputError(f"cannot write the chain {output}: {error.strerror or error}.") from error
    return sampler.samples(skip_samples=0.2, to_getdist=True)


def _draw(samples: dict[str, MCSamples]) -> Figure:
    return draw_demo(
        {fit: samples[fit] for fit in _PLOTTED},
        labels=[f"{_FITS[fit].label}: {_FITS[fit].lesson}" for fit in _PLOTTED],
        truth=TRUTH,
        sizes=f"{N_DATA} points, {N_SIMS} simulations",
    )


def _text(result: DemoResult) -> str:
    rows: list[list[object]] = []
    for fit, estimates in result.forms.items():
        cells = [report.with_error(each.mean, each.sd, decimals=3) for each in estimates.values()]
        rows.append([_FITS[fit].label, *cells, _FITS[fit].lesson])
    rows.append(["truth", *result.truth.values(), ""])
    check = report.command("covlike", "check", result.folder / "calibrated.yaml")
    return report.sections(
        f"Synthetic data: {result.n_data} points, with a covariance from {result.n_sims} "
        "simulations.",
        report.table(["", *result.truth, ""], rows),
        report.lines(
            report.paragraph(
                "Noise in the covariance moves the best fit. Hartlap's error bars leave that out, "
                "and MatchingPrior's allow for it. Calibrated removes most of the noise."
            ),
            f"Next, test those error bars: {check}",
            f"The plot is {result.plot}" if result.plot else "",
        ),
    )
