"""`covlike check`: whether the error bars of a run can be trusted."""

import argparse
from pathlib import Path

import numpy as np

from covlike_cobaya.commands.checking.advice import recommend
from covlike_cobaya.commands.checking.best_fit import BestFit, find_best_fit, nonlinearity
from covlike_cobaya.commands.checking.findings import Data, Findings, Settings
from covlike_cobaya.commands.checking.plot import draw
from covlike_cobaya.commands.checking.probe import Probe
from covlike_cobaya.commands.checking.text import report_text
from covlike_cobaya.commands.plot_file import add_plot_arguments, check_plot_arguments, write_plot
from covlike_cobaya.commands.report import Report
from covlike_cobaya.commands.run_file import build_model, load_run
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.options import as_count
from covlike_cobaya.stats import ONE_SIGMA
from covlike_cobaya.stats.coverage import as_probability
from covlike_cobaya.stats.joint import JointPosterior

#: A model that leaves its tangent by this many σ of the data, within 1σ, is called non-linear.
_NONLINEAR = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run_file", type=Path, metavar="RUN.yaml", help="the file that you give to cobaya-run")
    add("--level", default=ONE_SIGMA, help="the regions' probability (default: 0.6827)")
    add(
        "--measure-at",
        metavar="N",
        help="measure coverage with N simulations in the covariance (default: nine in ten)",
    )
    add("--splits", metavar="N", help="random splits of the simulations (default: up to 300)")
    add("--seed", default=0, help="of the starting point and the splits (default: 0)")
    add_plot_arguments(parser, "RUN_check.png")


def run(args: argparse.Namespace) -> Report:
    settings = Settings(
        as_probability(args.level, "--level"),
        None if args.measure_at is None else as_count(args.measure_at, "--measure-at", 2),
        None if args.splits is None else as_count(args.splits, "--splits", 2),
        as_count(args.seed, "--seed", 0),
    )
    check_plot_arguments(args)
    with build_model(load_run(args.run_file)) as model:
        probe = Probe(model)
        _check_measure_at(probe, settings.measure_at)
        fit = find_best_fit(probe, np.random.default_rng(settings.seed))
        findings = [Findings(probe, fit, i, settings) for i in range(len(probe.subjects))]
        posterior, rejected_before = findings[0].posterior, probe.n_rejected
        report: Data = {
            "level": settings.level,
            "seed": settings.seed,
            "converged": fit.converged,
            "nonlinearity": nonlinearity(probe, fit, posterior.root),
            "n_model_calls": probe.n_calls,
            "parameters": _parameters(probe, fit, posterior),
            "likelihoods": {found.subject.name: found.data for found in findings},
            "other_likelihoods": probe.others,
        }
    report["notes"] = _notes(report, probe, near_wall=probe.n_rejected > rejected_before)
    report["passed"], report["recommendation"], report["other_problems"] = recommend(report)
    stem = f"{args.run_file.stem}_check"
    report["plot"], last_line = write_plot(args, stem, lambda: draw(report, findings))
    return Report(report_text(report) + last_line, report)


def _check_measure_at(probe: Probe, size: int | None) -> None:
    """Refuse a size that suits no likelihood; where it suits only some, the others get a note."""
    if size is None:
        return
    spans = {}
    for subject in probe.subjects:
        measurement = subject.analysis.measurement
        if measurement.simulations is not None and measurement.n_sims is not None:
            least = 2 if subject.covariance_prior else subject.analysis.n_data + 1
            spans[subject.name] = range(least, measurement.n_sims)
    if not any(size in span for span in spans.values()):
        allowed = listing(f"{s.start} to {s.stop - 1} for {name}" for name, s in spans.items())
        remedy = f"Use {allowed}." if spans else "Give simulations in place of the covariance."
        raise InputError(
            f"--measure-at is {size}, but it needs more simulations than data points, and some "
            f"left to hold out. {remedy}"
        )


def _parameters(probe: Probe, fit: BestFit, posterior: JointPosterior) -> Data:
    point = fit.at.point
    sigma = np.linalg.norm(posterior.root[: len(point)], axis=1)
    room = np.minimum(point - probe.lower, probe.upper - point) / sigma
    limited = (room < 2.5) | (posterior.from_priors[: len(point)] > 0.25)
    return {
        name: {"best_fit": point[i], "on_bound": room[i] < 1e-3, "prior_limited": limited[i]}
        for i, name in enumerate(probe.names)
    }


def _notes(report: Data, probe: Probe, near_wall: bool) -> list[str]:
    notes = []
    if probe.others:
        notes.append(
            f"Not checked, as not of the seven form classes: {listing(probe.others)}. The best "
            "fit and the error bars include them, as Gaussians about the best fit."
        )
    if limited := [name for name, p in report["parameters"].items() if p["prior_limited"]]:
        notes.append(
            f"Priors shape the posterior of {listing(limited)}. The coverage figures do not "
            "hold for such a parameter, and where a bound cuts in, error bars are approximate."
        )
    if (report["nonlinearity"] or 0) > _NONLINEAR:
        notes.append(
            f"The model is not linear: within the error bars it leaves its tangent by "
            f"{report['nonlinearity']:.2g} sigma of the data. The error bars and coverage here are "
            "the tangent's, so take the error bars from a chain."
        )
    if near_wall:
        notes.append(
            "An external prior or the model rejects points within the error bars. The figures "
            "here ignore that edge, so take the error bars from a chain."
        )
    if probe.failure:
        notes.append(f"The search met an error that would stop a chain: {probe.failure}")
    return notes
