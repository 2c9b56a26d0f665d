"""The plot of `covlike mocks`."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from covlike_cobaya.commands.plots.style import (
    BLUE,
    RED,
    as_mathematics,
    new_figure,
    plain_text,
    unit_gaussian,
)
from covlike_cobaya.commands.verdict import for_a_plot
from covlike_cobaya.diagnostics.mocks import MockFits, Summary
from covlike_cobaya.diagnostics.mocks.spread import Spread
from covlike_cobaya.stats import ONE_SIGMA
from covlike_cobaya.stats.arrays import Floats

#: Every parameter named by --truth or --judge has a row. Others fill the figure up to so many.
_MOST_ROWS = 8


def draw(fits: MockFits, summary: Summary) -> Figure:
    """A row for each parameter: its pulls, its coverage and its error bars. Then the χ²."""
    shown = _shown_parameters(fits)
    # The figure is meant for a paper, so it has a title only if that must warn the reader.
    title = []
    if summary.not_judged:
        title = textwrap.wrap(for_a_plot(summary.verdict, summary.not_judged), 100)
    figure = new_figure(7.1, 1.6 * len(shown) + 1.5 + 0.15 * len(title))
    if title:
        figure.suptitle(plain_text("\n".join(title)), fontsize=9)
    grid = figure.add_gridspec(len(shown) + 1, 3, height_ratios=[1] * len(shown) + [0.8])
    for row, index in enumerate(shown):
        name = fits.names[index]
        label = as_mathematics(fits.labels[index]) or plain_text(name)
        spread, parameter = summary.spread[name], summary.parameters[name]
        left, middle, right = (figure.add_subplot(grid[row, column]) for column in range(3))
        _draw_pulls(left, spread)
        left.set_xlabel(f"pull of {label}")
        _draw_coverage(middle, spread, parameter.coverage)
        middle.set(xlabel=f"level of the interval on {label}", ylabel="coverage")
        data_sigma = None if fits.data.flag else parameter.data_sigma
        _draw_among_mocks(right, spread.sigmas, data_sigma)
        right.set_xlabel(f"error bar of {label}")
        # A power of ten that all ticks share would run into the label.
        right.xaxis.set_major_formatter("{x:.4g}")

    bottom = figure.add_subplot(grid[-1, :2])
    data_chi2 = None if fits.data.flag else fits.data.chi2
    _draw_among_mocks(bottom, np.array([fit.chi2 for fit in summary.fits]), data_chi2)
    bottom.set_xlabel(r"$\chi^2$ at the best fit")
    for axes in figure.axes:
        axes.tick_params(labelsize=8)
        axes.xaxis.label.set_fontsize(9)
        axes.yaxis.label.set_fontsize(9)
    _draw_legend(figure, grid[-1, 2])
    return figure


def _shown_parameters(fits: MockFits) -> list[int]:
    """The positions of the parameters that get a row."""
    named = {*fits.given, *(fits.judged or ())}
    wanted = [index for index, name in enumerate(fits.names) if name in named]
    others = [index for index, name in enumerate(fits.names) if name not in named]
    room = max(_MOST_ROWS - len(wanted), 0)
    return sorted(wanted + others[:room])


def _draw_pulls(axes: Axes, spread: Spread) -> None:
    pulls, sizes = spread.pulls, np.abs(spread.pulls)
    # The axis follows a bias that all mocks share, but not a few wild ones: they pile at its ends.
    reach = float(np.clip(np.ceil(sizes.max()), 4, 4 + 2 * np.median(sizes)))
    edges = np.linspace(-reach, reach, _n_bars(pulls) + 1).tolist()
    label = f"{len(pulls)} mocks"
    axes.hist(pulls.clip(-reach, reach), edges, density=True, color=BLUE, alpha=0.5, label=label)
    axes.plot(*unit_gaussian(reach), "k", lw=1, label="honest error bars")
    axes.set(yticks=[], xlim=(-reach, reach), ylim=(0, 1.3 * axes.get_ylim()[1]))
    text = f"mean {spread.pull_mean:+.2f}, scatter {spread.pull_scatter:.2f}"
    axes.text(0.5, 0.96, text, transform=axes.transAxes, ha="center", va="top", fontsize=8)


def _draw_coverage(axes: Axes, spread: Spread, at_one_sigma: float) -> None:
    low, high = spread.chance_band
    axes.fill_between(spread.levels, low, high, color="0.85", lw=0, label="95 % range by chance")
    axes.plot(spread.levels, spread.levels, "k", lw=0.6)
    axes.plot(spread.levels, spread.coverage, color=BLUE, lw=1.3)
    axes.plot(ONE_SIGMA, at_one_sigma, "o", color=BLUE, ms=3.5)
    axes.text(0.04, 0.94, f"{at_one_sigma:.2f} at 0.68", va="top", fontsize=8)
    axes.set(xlim=(0, 1), ylim=(0, 1), xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])


def _draw_among_mocks(axes: Axes, of_mocks: Floats, of_data: float | None) -> None:
    """A histogram of one figure of the mocks, and a line at the real data's."""
    # The histogram spans at least 10 %, or else the noise of sampling would fill the panel.
    middle = float(np.median(of_mocks))
    span = min(float(of_mocks.min()), 0.95 * middle), max(float(of_mocks.max()), 1.05 * middle)
    axes.hist(of_mocks, _n_bars(of_mocks), range=span, color=BLUE, alpha=0.5)
    if of_data is not None:
        axes.axvline(of_data, color=RED, lw=1.5, label="real data")
    axes.set_yticks([])
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.ticklabel_format(axis="x", scilimits=(-3, 4), useOffset=False, useMathText=True)


def _n_bars(values: Floats) -> int:
    return int(np.clip(1.3 * math.sqrt(len(values)), 12, 40))


def _draw_legend(figure: Figure, place: Any) -> None:
    """One legend for all the panels, with each label once."""
    handles_by_label: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        handles_by_label.update(zip(labels, handles, strict=True))
    empty = figure.add_subplot(place, frame_on=False, xticks=[], yticks=[])
    empty.legend(
        handles_by_label.values(), list(handles_by_label), loc="center", frameon=False, fontsize=8
    )
