"""`covlike demo`: one small data set fitted in several ways, from files to GetDist contours."""

import argparse
import logging
import sys
from pathlib import Path
from typing import Any

import cobaya
import matplotlib.pyplot as plt
from getdist import MCSamples, plots

from covlike_cobaya.commands.demo_files import (
    IDEAL,
    N_DATA,
    N_SIMS,
    TRUTH,
    run_file,
    synthetic_tables,
)
from covlike_cobaya.commands.plotting import FORM_COLORS, save_figure
from covlike_cobaya.commands.report import Report, table
from covlike_cobaya.files import atomic_path, free_name, refuse_to_overwrite

#: Each fit's name in the report, and what it shows.
_FITS = {
    "calibrated": ("Calibrated", "honest and tight"),
    "hartlap": ("Hartlap", "too narrow"),
    "t_distribution": ("TDistribution", "too narrow"),
    "matching_prior": ("MatchingPrior", "honest, but wide"),
    IDEAL: ("True covariance", "the ideal"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        metavar="DIR",
        nargs="?",
        type=Path,
        help="the folder to write to (default: a new folder, covlike_demo or covlike_demo_2, ...)",
    )
    parser.add_argument("--force", action="store_true", help="replace an earlier demo in DIR")


def run(args: argparse.Namespace) -> Report:
    folder = args.folder or free_name(Path("covlike_demo"))
    run_files = {f"{name}.yaml": run_file(name, folder) for name in _FITS}
    texts = synthetic_tables() | run_files
    # Apart from the run files' own output, so that cobaya-run on them needs no --force.
    plot, chains = folder / "triangle.png", folder / "demo_chains"
    refuse_to_overwrite([*(folder / name for name in texts), plot, chains], args.force)
    for name, text in texts.items():
        with atomic_path(folder / name) as scratch:
            scratch.write_text(text, encoding="utf-8")
    samples = {name: _sample(folder / f"{name}.yaml", chains / name) for name in _FITS}
    _draw(samples, plot)

    results = {
        form: {name: {"mean": chain.mean(name), "sd": chain.std(name)} for name in TRUTH}
        for form, chain in samples.items()
    }
    rows = [
        [label, *(f"{p['mean']:.3f} +- {p['sd']:.3f}" for p in results[name].values()), verdict]
        for name, (label, verdict) in _FITS.items()
    ]
    text = (
        f"Synthetic data: {N_DATA} points, with a covariance from {N_SIMS} simulations.\n\n"
        f"{table(['', *TRUTH, ''], [*rows, ['truth', *TRUTH.values(), '']])}\n\n"
        "Noise in the covariance moves the best fit. Hartlap's error bars leave that out, and\n"
        "MatchingPrior's allow for it. Calibrated removes most of the noise.\n"
        f"Next, test those error bars: covlike check {folder / 'calibrated.yaml'}\n"
        f"The plot is {plot}"
    )
    sizes = {"n_data": N_DATA, "n_sims": N_SIMS}
    return Report(text, {"folder": folder, "plot": plot, **sizes, "truth": TRUTH, "forms": results})


def _sample(run_file: Path, output: Path) -> MCSamples:
    print(f"Sampling {run_file} ...", file=sys.stderr)
    _, sampler = cobaya.run(str(run_file), output=str(output), force=True, debug=logging.ERROR)
    return sampler.samples(skip_samples=0.2, to_getdist=True)


def _draw(samples: dict[str, MCSamples], target: Path) -> None:
    plt.switch_backend("Agg")  # GetDist draws through pyplot, which would look for a screen
    plotter: Any = plots.get_subplot_plotter(width_inch=6.5)
    # The widest at the back. The t's contours would lie almost on Hartlap's.
    names = ["matching_prior", "calibrated", "hartlap", IDEAL]
    plotter.settings.legend_fontsize, plotter.settings.figure_legend_frame = 12, False
    plotter.triangle_plot(
        [samples[name] for name in names],
        list(TRUTH),
        filled=[False, True, False, False],
        contour_colors=[FORM_COLORS.get(name, "black") for name in names],
        contour_ls=["-", "-", "-", "--"],
        contour_lws=[1.5, 1.5, 1.5, 1.2],
        legend_labels=[": ".join(_FITS[name]) for name in names],
        legend_loc="upper right",
        markers=TRUTH,
        marker_args={"color": "black", "lw": 0.8, "ls": ":"},
    )
    plotter.fig.text(
        0.97,
        0.78,
        f"Dotted lines: the truth\n{N_DATA} points, {N_SIMS} simulations\n(synthetic)",
        ha="right",
        va="top",
    )
    save_figure(plotter.fig, target, bbox_inches="tight")
    plt.close(plotter.fig)
