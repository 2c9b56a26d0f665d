"""`covlike demo`: three forms on one small data set, from files to GetDist contours."""

import argparse
import itertools
import logging
import sys
from pathlib import Path
from typing import Any

import cobaya
import matplotlib.pyplot as plt
from getdist import MCSamples, plots

from covlike_cobaya.commands.demo_files import N_DATA, N_SIMS, TRUTH, run_file, synthetic_tables
from covlike_cobaya.commands.plotting import FORM_COLORS, save_figure
from covlike_cobaya.commands.report import Report, table
from covlike_cobaya.files import atomic_path, refuse_to_overwrite
from covlike_cobaya.stats import FORMS

_FORMS = ("hartlap", "t_distribution", "matching_prior")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        metavar="DIR",
        nargs="?",
        type=Path,
        help="where to write (default: a new folder, covlike_demo or covlike_demo_2, ...)",
    )
    parser.add_argument("--force", action="store_true", help="replace an earlier demo in DIR")


def run(args: argparse.Namespace) -> Report:
    folder = args.folder or _new_folder()
    texts = synthetic_tables() | {f"{form}.yaml": run_file(form, folder) for form in _FORMS}
    # Apart from the run files' own output, so that cobaya-run on them needs no --force.
    plot, chains = folder / "triangle.png", folder / "demo_chains"
    refuse_to_overwrite([*(folder / name for name in texts), plot, chains], args.force)
    for name, text in texts.items():
        with atomic_path(folder / name) as scratch:
            scratch.write_text(text, encoding="utf-8")
    samples = {form: _sample(folder / f"{form}.yaml", chains / form) for form in _FORMS}
    _draw(samples, plot)

    results = {
        form: {name: {"mean": chain.mean(name), "sd": chain.std(name)} for name in TRUTH}
        for form, chain in samples.items()
    }
    rows = [
        [FORMS[form].class_name, *(f"{p['mean']:.3f} +- {p['sd']:.3f}" for p in fit.values())]
        for form, fit in results.items()
    ]
    text = (
        f"Synthetic data: {N_DATA} points, with a covariance from {N_SIMS} simulations.\n\n"
        f"{table(['', *TRUTH], [*rows, ['truth', *TRUTH.values()]])}\n\n"
        "MatchingPrior is wider because noise in the covariance also moves the best fit.\n"
        f"Next, edit and run one yourself: cobaya-run {folder / 'matching_prior.yaml'}\n"
        f"The plot is {plot}"
    )
    sizes = {"n_data": N_DATA, "n_sims": N_SIMS}
    return Report(text, {"folder": folder, "plot": plot, **sizes, "truth": TRUTH, "forms": results})


def _new_folder() -> Path:
    names = (f"covlike_demo_{n}" if n > 1 else "covlike_demo" for n in itertools.count(1))
    return next(Path(name) for name in names if not Path(name).exists())


def _sample(run_file: Path, output: Path) -> MCSamples:
    print(f"Sampling {run_file} ...", file=sys.stderr)
    _, sampler = cobaya.run(str(run_file), output=str(output), force=True, debug=logging.ERROR)
    return sampler.samples(skip_samples=0.2, to_getdist=True)


def _draw(samples: dict[str, MCSamples], target: Path) -> None:
    plt.switch_backend("Agg")  # GetDist draws through pyplot, which would look for a screen
    plotter: Any = plots.get_subplot_plotter(width_inch=6.5)
    forms = list(reversed(samples))  # the widest at the back
    colors = [FORM_COLORS[form] for form in forms]
    styles = ["-", "-", "--"]  # Hartlap's contours lie almost on the t's
    plotter.triangle_plot(
        [samples[form] for form in forms],
        list(TRUTH),
        filled=[True, False, False],
        contour_colors=colors,
        contour_ls=styles,
        contour_lws=[1.5] * len(forms),
        legend_labels=[FORMS[form].class_name for form in forms],
        legend_loc="upper right",
        markers=TRUTH,
        marker_args={"color": "black", "lw": 0.8, "ls": ":"},
    )
    plotter.fig.text(
        0.97,
        0.80,
        f"Dotted lines: the truth\n{N_DATA} points, {N_SIMS} simulations\n(synthetic)",
        ha="right",
        va="top",
    )
    save_figure(plotter.fig, target, bbox_inches="tight")
    plt.close(plotter.fig)
