"""The report of `covlike check` as one page. A panel with nothing to show is left out."""

import math
import textwrap
from collections.abc import Callable
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from covlike_cobaya.commands.plots.blocks import draw_block, split_into_blocks
from covlike_cobaya.commands.plots.style import RED, form_color, new_figure, plain_text
from covlike_cobaya.commands.verdict import for_a_plot
from covlike_cobaya.diagnostics.check.results import LikelihoodCheck, RunCheck, SimulationTests
from covlike_cobaya.errors import counted
from covlike_cobaya.stats.arrays import Indices
from covlike_cobaya.stats.goodness import FitQuality

_PANELS_PER_ROW = 3
#: A function that draws on the part of the page that it is given.
_Panel = Callable[[SubFigure], None]


def draw(check: RunCheck) -> Figure:
    """For each likelihood, the data and the best fit by block, and then the tests."""
    rows: list[list[_Panel]] = []
    names_by_row = {}
    for name, likelihood in check.likelihoods.items():
        own_rows = _in_rows(_data_panels(likelihood))
        own_rows += _in_rows(_test_panels(likelihood, check.level))
        if own_rows:
            names_by_row[len(rows)] = name
        rows += own_rows

    title = textwrap.wrap(for_a_plot(check.verdict, check.not_judged), 140)
    title += textwrap.wrap(f"Recommendation: {check.recommendation}", 140, max_lines=4)
    figure = new_figure(13, 0.3 + 0.2 * len(title) + 3.5 * len(rows))
    figure.suptitle(plain_text("\n".join(title)), fontsize="medium")
    if not rows:
        return figure
    strips: Any = figure.subfigures(len(rows), 1, squeeze=False)[:, 0]
    for index, name in names_by_row.items():
        strips[index].suptitle(plain_text(name), fontweight="bold")
    for strip, panels in zip(strips, rows, strict=True):
        places = strip.subfigures(1, len(panels), squeeze=False)[0]
        for panel, place in zip(panels, places, strict=True):
            panel(place)
    return figure


def _in_rows(panels: list[_Panel]) -> list[list[_Panel]]:
    """Rows of nearly equal length. Each is stretched across the page, so none has a gap."""
    if not panels:
        return []
    n_rows = math.ceil(len(panels) / _PANELS_PER_ROW)
    rows = np.array_split(np.arange(len(panels)), n_rows)
    return [[panels[index] for index in row] for row in rows]


def _data_panels(likelihood: LikelihoodCheck) -> list[_Panel]:
    if likelihood.bins is None:
        return []
    return [partial(draw_block, block) for block in split_into_blocks(likelihood.bins)]


def _test_panels(likelihood: LikelihoodCheck, level: float) -> list[_Panel]:
    panels: list[_Panel] = []
    results = likelihood.choices.values()
    error_bars = list(likelihood.own.sigma.values())
    if len(results) > 1 and error_bars and np.isfinite(error_bars).all():
        panels.append(partial(_draw_error_bars, likelihood))
    if likelihood.n_sims and any(result.coverage or result.held_out for result in results):
        panels.append(partial(_draw_coverage, likelihood, level))
    if likelihood.fit.law is not None:
        panels.append(partial(_draw_fit, likelihood.fit))
    tests = likelihood.gaussianity
    if tests and tests.details.chi2 is not None:
        panels.append(partial(_draw_leave_one_out, tests))
    if tests and likelihood.bins:
        panels.append(partial(_draw_skewness, tests, likelihood.bins.bins))
    return panels


def _new_axes(place: SubFigure, **settings: Any) -> Axes:
    axes = place.add_subplot(**settings)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    return axes


def _list_forms(axes: Axes, likelihood: LikelihoodCheck) -> None:
    """Name the forms down the side, at the heights 0, 1, 2 and so on. The run's own has a star."""
    labels = []
    for form in likelihood.choices:
        label = likelihood.label(form).replace(" + ", "\n+ ")
        labels.append(f"{label} *" if form == likelihood.form else label)
    axes.set_yticks(range(len(labels)), labels, fontsize="small")
    axes.set_ylim(len(labels) - 0.5, -0.5)


def _mark_ideal(axes: Axes, ideal: float, margin: float) -> None:
    """Draw a dotted line at the ideal value, and widen the axis to show both sides of it."""
    axes.axvline(ideal, color="k", linestyle=":", linewidth=1)
    low, high = axes.get_xlim()
    axes.set_xlim(min(low, ideal - margin), max(high, ideal + margin))


def _draw_error_bars(likelihood: LikelihoodCheck, place: SubFigure) -> None:
    title = "Error bars, one dot a parameter"
    axes = _new_axes(place, title=title, xlabel="error bar / this run's (*)")
    _list_forms(axes, likelihood)
    own = likelihood.own.sigma
    # The dots of one form are spread out in height, so that equal ones do not hide each other.
    offsets = np.linspace(-0.25, 0.25, len(own) + 2)[1:-1]
    for height, (form, result) in enumerate(likelihood.choices.items()):
        ratios = [result.sigma[name] / own[name] for name in own]
        axes.plot(ratios, height + offsets, "o", color=form_color(form), markersize=5)
    _mark_ideal(axes, 1, margin=0.05)


def _draw_coverage(likelihood: LikelihoodCheck, level: float, place: SubFigure) -> None:
    title = f"Coverage of the {level:.1%} region"
    axes = _new_axes(place, title=title, xlabel="share that hold the truth")
    _list_forms(axes, likelihood)
    measured_at = likelihood.held_out["n_sims"] if likelihood.held_out else None
    legend: dict[str, Any] = {}  # It shows one mark of each sort, whatever its colour.
    for height, (form, result) in enumerate(likelihood.choices.items()):
        style: dict[str, Any] = {"color": form_color(form), "markersize": 4}
        above, below = height - 0.2, height + 0.15
        if result.coverage is not None:
            mark = axes.plot(result.coverage, above, "D", **style)[0]
            legend[f"theory at {likelihood.n_sims}"] = mark
        measured = result.held_out
        if measured is None:
            continue
        bar = axes.errorbar(measured.coverage, below, xerr=measured.error, fmt="o", **style)
        legend[f"measured at {measured_at}"] = bar
        legend["worst parameter"] = axes.plot(measured.worst_coverage, below, "x", **style)[0]
        if measured.expected is not None:
            # The last blank keeps this entry apart from the first, should the two sizes be equal.
            mark = axes.plot(measured.expected, below, "k|", zorder=3)[0]
            legend[f"theory at {measured_at} "] = mark
    _mark_ideal(axes, level, margin=0.02)
    axes.set_ylim(bottom=1.22 * len(likelihood.choices) - 0.4)  # This leaves room for the legend.
    axes.legend(legend.values(), list(legend), fontsize="x-small", loc="lower center", ncol=2)


def _draw_fit(fit: FitQuality, place: SubFigure) -> None:
    axes = _new_axes(place, title="Goodness of fit", xlabel="χ² of the best fit", yticks=[])
    _draw_law(axes, fit.law, "expected")
    farthest = 1.5 * _axis_end(fit.law)
    label = f"{fit.chi2:.1f}"
    if fit.chi2 > farthest:
        label += " (beyond the axis)"
    axes.axvline(min(fit.chi2, farthest), color=RED, label=f"{label}, p = {fit.p_value:.2g}")
    axes.legend(fontsize="small")


def _draw_law(axes: Axes, law: Any, label: str) -> None:
    """The density of a frozen SciPy distribution."""
    grid = np.linspace(law.ppf(1e-3), _axis_end(law), 300)
    axes.plot(grid, law.pdf(grid), "k", label=label)
    axes.set_ylim(bottom=0)


def _axis_end(law: Any) -> float:
    """Far out in the tail, but not so far that a heavy tail squeezes the peak out of sight."""
    return min(law.isf(1e-4), 8 * law.median())


def _draw_leave_one_out(tests: SimulationTests, place: SubFigure) -> None:
    details, law = tests.details, tests.chi2_law
    assert details.chi2 is not None
    label = "leave-one-out χ²"
    n_left_out = len(details.skewness) - details.n_bins
    if n_left_out:
        label += f", without the {counted(n_left_out, 'flagged bin')}"
    axes = _new_axes(place, title="Each simulation against the others", xlabel=label, yticks=[])
    # What lies beyond the axis is piled at its end.
    chi2 = details.chi2.clip(max=1.2 * _axis_end(law))
    n_bars = int(np.clip(math.sqrt(len(chi2)), 8, 50))
    axes.hist(chi2, n_bars, density=True, color="0.75")
    _draw_law(axes, law, "expected if Gaussian")
    # With groups, only one simulation of each has a χ², so an outlier's row does not index them.
    for outlier, position in zip(tests.outliers[:3], details.outliers, strict=False):
        name = plain_text(PurePath(outlier.name).name[-40:])
        axes.axvline(chi2[position], color=RED, label=f"{name} ({outlier.sigma:.0f}σ)")
    axes.legend(fontsize="x-small")


def _draw_skewness(tests: SimulationTests, bins: Indices, place: SubFigure) -> None:
    title = "Skewness of the simulations"
    if tests.n_averaged > 1:
        title = f"Skewness of an average of {tests.n_averaged:.3g}"
    axes = _new_axes(place, title=title, xlabel="bin")
    axes.locator_params("x", integer=True)
    details = tests.details
    skewness = np.nan_to_num(details.skewness)
    axes.axhspan(-details.skewness_limit, details.skewness_limit, color="0.9", label="allowed")
    axes.plot(bins, skewness, "k.")
    flagged = np.union1d(details.skewed_bins, details.sparse_bins)
    if len(flagged):
        axes.plot(bins[flagged], skewness[flagged], "o", color=RED, label="skewed or sparse")
    axes.legend(fontsize="x-small")
