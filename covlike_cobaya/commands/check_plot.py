"""The report of `covlike check` as one page. A panel with nothing to show is left out."""

import math
import textwrap
from collections.abc import Callable
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from covlike_cobaya.commands.plotting import FORM_COLORS, new_figure, plain_text
from covlike_cobaya.diagnostics.check.results import (
    FittedBins,
    FormResult,
    LikelihoodCheck,
    RunCheck,
    SimulationTests,
)
from covlike_cobaya.stats import chi2_law
from covlike_cobaya.stats.arrays import Floats, Indices

_FLAG, _MODEL = "#D55E00", "#0072B2"
_PER_ROW, _MOST_BLOCKS = 3, 12
#: Draws on its own part of the page.
_Panel = Callable[[Any], None]


def draw(report: RunCheck) -> Figure:
    """For each likelihood, the data and the best fit by block, and then the tests."""
    rows: list[tuple[str, list[_Panel]]] = []
    for name, one in report.likelihoods.items():
        own = _in_rows(_data_panels(one.bins) if one.bins else []) + _in_rows(
            _tests(one, report.level)
        )
        rows += [("" if i else name, panels) for i, panels in enumerate(own)]
    verdict = f"{'Passed' if report.passed else 'Not passed'}. {report.recommendation}"
    lines = textwrap.wrap(verdict, 140, max_lines=4)
    figure = new_figure(13, 0.3 + 0.2 * len(lines) + 3.5 * len(rows))
    figure.suptitle(plain_text("\n".join(lines)), fontsize="medium")
    strips: Any = figure.subfigures(len(rows), 1, squeeze=False)[:, 0] if rows else []
    for strip, (name, panels) in zip(strips, rows, strict=True):
        if name:
            strip.suptitle(plain_text(name), fontweight="bold")
        for panel, place in zip(
            panels, strip.subfigures(1, len(panels), squeeze=False)[0], strict=True
        ):
            panel(place)
    return figure


def _in_rows(panels: list[_Panel]) -> list[list[_Panel]]:
    """Rows of nearly equal length. Each is stretched across the page, so none has a gap."""
    count = math.ceil(len(panels) / _PER_ROW)
    return [
        [panels[i] for i in row] for row in np.array_split(range(len(panels)), count or 1) if count
    ]


def _data_panels(fitted: FittedBins) -> list[_Panel]:
    everything, x = np.arange(len(fitted.data)), fitted.x
    starts = np.cumsum(fitted.block_sizes or [])[:-1].astype(int)
    if x is not None:  # a coordinate that starts again marks a block too
        steps = np.sign(np.diff(x))
        again = np.union1d(starts, np.flatnonzero(steps * np.sign(steps.sum()) < 0) + 1)
        starts = again if len(again) < min(_MOST_BLOCKS, len(x) / 3) else starts
    if len(starts) >= _MOST_BLOCKS:
        starts, x = starts[:0], None
    axis, label = (fitted.bins, "bin") if x is None or not np.isfinite(x).all() else (x, "x")
    blocks = np.split(everything, starts)
    titles = [
        f"Data and best fit{f', block {i + 1}' * (len(blocks) > 1)}" for i in range(len(blocks))
    ]
    return [partial(_data, fitted, b, axis, label, t) for b, t in zip(blocks, titles, strict=True)]


def _data(
    fitted: FittedBins, block: Indices, axis: Any, label: str, title: str, place: Any
) -> None:
    top, bottom = place.subplots(2, 1, sharex=True, height_ratios=[2.2, 1])
    block = block[np.argsort(axis[block], kind="stable")]
    x, data, residual, sigma = (
        a[block] for a in (axis, fitted.data, fitted.residual, fitted.sigma)
    )
    top.errorbar(x, data, sigma, fmt="k.", markersize=4, linewidth=0.7, label="data")
    top.plot(
        x, data - residual, color=_MODEL, marker="_" * (len(x) == 1), label="best fit", zorder=3
    )
    top.set_title(title)
    top.legend(fontsize="x-small")
    bottom.axhspan(-1, 1, color="0.9")
    bottom.plot(x, residual / sigma, "k.", markersize=4)
    bottom.set(xlabel=label, ylabel="residual / σ")
    bottom.xaxis.set_major_locator(MaxNLocator(6, integer=label == "bin"))
    if label == "x" and _spans_decades(x, 10) and np.median(x) < 0.7 * np.mean(x[[0, -1]]):
        bottom.set_xscale("log")
        bottom.xaxis.set_minor_formatter(NullFormatter())
    if _spans_decades(data - sigma, 100):
        top.set_yscale("log")


def _spans_decades(values: Floats, ratio: float) -> bool:
    return bool(values.min() > 0 and values.max() > ratio * values.min())


def _tests(one: LikelihoodCheck, level: float) -> list[_Panel]:
    panels: list[_Panel] = []
    if len(one.choices) > 1 and np.isfinite(list(one.own.sigma.values())).all():
        panels.append(partial(_error_bars, one))
    if one.n_sims and any(row.coverage or row.held_out for row in one.choices.values()):
        panels.append(partial(_coverage, one, level))
    if one.chi2_law is not None:
        panels.append(partial(_fit, one))
    if one.gaussianity and one.gaussianity.details.chi2 is not None:
        panels.append(partial(_leave_one_out, one.gaussianity))
    if one.gaussianity and one.bins:
        panels.append(partial(_skewness, one.gaussianity, one.bins.bins))
    return panels


def _axes(place: Any, title: str, label: str, **options: Any) -> Any:
    axes = place.subplots()
    axes.set(title=title, xlabel=label, **options)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    return axes


def _by_form(axes: Any, one: LikelihoodCheck) -> list[tuple[FormResult, str]]:
    """The forms that apply and their colours, with their names up the side."""
    names = [
        one.label(form).replace(" + ", "\n+ ") + " *" * (form == one.form) for form in one.choices
    ]
    axes.set_yticks(range(len(names)), names, fontsize="small")
    axes.set_ylim(len(names) - 0.5, -0.5)
    return [(row, FORM_COLORS.get(form, "k")) for form, row in one.choices.items()]


def _error_bars(one: LikelihoodCheck, place: Any) -> None:
    axes = _axes(place, "Error bars, one dot a parameter", "error bar / this run's (*)")
    for height, (row, color) in enumerate(_by_form(axes, one)):
        ratios = np.array([row.sigma[name] / own for name, own in one.own.sigma.items()])
        shifts = np.linspace(-0.25, 0.25, len(ratios) + 2)[1:-1]
        axes.plot(ratios, height + shifts, "o", color=color, markersize=5)
    axes.axvline(1, color="k", linestyle=":", linewidth=1)
    axes.set_xlim(min(axes.get_xlim()[0], 0.95), max(axes.get_xlim()[1], 1.05))


def _coverage(one: LikelihoodCheck, level: float, place: Any) -> None:
    axes = _axes(place, f"Coverage of the {level:.1%} region", "share that hold the truth")
    marks = {}
    for height, (row, color) in enumerate(_by_form(axes, one)):
        style, size = {"color": color, "markersize": 4}, (one.held_out or {}).get("n_sims")
        if row.coverage is not None:
            (marks[f"theory at {one.n_sims}"],) = axes.plot(
                row.coverage, height - 0.2, "D", **style
            )
        if held := row.held_out:
            y = height + 0.15
            marks[f"measured at {size}"] = axes.errorbar(
                held.coverage, y, None, held.error, "o", **style
            )
            (marks["worst parameter"],) = axes.plot(held.worst_coverage, y, "x", **style)
            if held.expected is not None:
                (marks[f"theory at {size} "],) = axes.plot(held.expected, y, "k|", zorder=3)
    axes.axvline(level, color="k", linestyle=":", linewidth=1)
    axes.set_xlim(min(axes.get_xlim()[0], level - 0.02), max(axes.get_xlim()[1], level + 0.02))
    axes.set_ylim(bottom=1.22 * len(one.choices) - 0.4)  # room for the legend
    axes.legend(marks.values(), marks, fontsize="x-small", loc="lower center", ncol=2)


def _fit(one: LikelihoodCheck, place: Any) -> None:
    axes, fit = _axes(place, "Goodness of fit", "χ² of the best fit", yticks=[]), one.fit
    _density(axes, one.chi2_law, "expected")
    shown = min(fit.chi2, 1.5 * _end(one.chi2_law))
    beyond = " (beyond the axis)" if shown < fit.chi2 else ""
    axes.axvline(shown, color=_FLAG, label=f"{fit.chi2:.1f}{beyond}, p = {fit.p_value:.2g}")
    axes.legend(fontsize="small")


def _density(axes: Any, law: Any, name: str) -> None:
    grid = np.linspace(law.ppf(1e-3), _end(law), 300)
    axes.plot(grid, law.pdf(grid), "k", label=name)
    axes.set_ylim(bottom=0)


def _end(law: Any) -> float:
    return min(law.isf(1e-4), 8 * law.median())


def _leave_one_out(tests: SimulationTests, place: Any) -> None:
    found, label = tests.details, "leave-one-out χ²"
    if left_out := len(found.skewness) - found.n_bins:
        label += f", without the {left_out} flagged bin{'s' * (left_out > 1)}"
    axes = _axes(place, "Each simulation against the others", label, yticks=[])
    assert found.chi2 is not None
    law = chi2_law(n_data=found.n_bins, n_sims=len(found.chi2) - 1)
    chi2 = found.chi2.clip(max=1.2 * _end(law))  # what lies beyond the axis is piled at its end
    axes.hist(chi2, int(np.clip(len(chi2) ** 0.5, 8, 50)), density=True, color="0.75")
    _density(axes, law, "expected if Gaussian")
    for item in tests.outliers[:3]:
        name = plain_text(PurePath(item.name).name[-40:])
        axes.axvline(chi2[item.index], color=_FLAG, label=f"{name} ({item.sigma:.0f}σ)")
    axes.legend(fontsize="x-small")


def _skewness(tests: SimulationTests, bins: Indices, place: Any) -> None:
    of = f"an average of {tests.n_averaged:.3g}" if tests.n_averaged > 1 else "the simulations"
    axes, found = _axes(place, f"Skewness of {of}", "bin"), tests.details
    axes.locator_params("x", integer=True)
    skewness, flagged = (
        np.nan_to_num(found.skewness),
        np.union1d(found.skewed_bins, found.sparse_bins),
    )
    axes.axhspan(-found.skewness_limit, found.skewness_limit, color="0.9", label="allowed")
    axes.plot(bins, skewness, "k.")
    if len(flagged):
        axes.plot(bins[flagged], skewness[flagged], "o", color=_FLAG, label="skewed or sparse")
    axes.legend(fontsize="x-small")
