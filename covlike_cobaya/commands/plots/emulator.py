"""The plot of `covlike validate`."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from covlike_cobaya.commands.plots.style import (
    BLUE,
    GREEN,
    RED,
    new_figure,
    plain_text,
    unit_gaussian,
)
from covlike_cobaya.emulator import Emulator, PartValidation, Validation
from covlike_cobaya.stats.arrays import Floats, Indices


class _Style(NamedTuple):
    color: str
    marker: str
    error_label: str


#: How each part of the emulator is drawn.
_STYLES = {
    "mean": _Style(BLUE, "o", "error / σ of the data"),
    "variance": _Style(RED, "^", "fractional error"),
    "correlation": _Style(GREEN, "s", "error in φ"),
}
_MOST_COLUMNS = 4


def draw_validation(emulator: Emulator, validation: Validation) -> Figure:
    """From the top: predicted and simulated vectors, the errors of each part, and each mode's ρ."""
    n_rho_rows = math.ceil(len(emulator.parameters) / _MOST_COLUMNS)
    rho_row_height = 1.4 + 0.35 * max(emulator.n_modes.values())
    heights = [5.2, 5.6, n_rho_rows * rho_row_height]
    figure = new_figure(11, sum(heights))
    grid = figure.add_gridspec(3, 1, height_ratios=heights)
    top, middle, bottom = (figure.add_subfigure(grid[row]) for row in range(3))
    _draw_vectors(top, emulator.bands, validation)
    _draw_parts(middle, validation)
    draw_correlation_parameters(bottom, emulator)
    return figure


def _draw_vectors(figure: Any, bands: Indices, validation: Validation) -> None:
    """The design points that are predicted best, middling and worst when each is left out."""
    order = np.argsort(validation["mean"].error)
    chosen = {"best": order[0], "median": order[len(order) // 2], "worst": order[-1]}
    lowest, highest = validation.simulated.min(axis=0), validation.simulated.max(axis=0)
    spans_decades = lowest.min() > 0 and highest.max() > 20 * lowest.min()
    upper_row, lower_row = figure.subplots(2, 3, sharex=True, sharey="row")
    for upper, lower, (rank, point) in zip(upper_row, lower_row, chosen.items(), strict=True):
        simulated, predicted = validation.simulated[point], validation.predicted[point]
        expected, sigma = validation.expected[point], validation.sigma[point]

        upper.fill_between(bands, lowest, highest, color="0.88", label="range over the design")
        _draw_prediction(upper, bands, predicted, expected, simulated)
        upper.set_title(f"{rank}: design point {point}")
        upper.set_yscale("log" if spans_decades else "linear")

        residual = (simulated - predicted) / sigma
        _draw_prediction(lower, bands, np.zeros(len(bands)), expected / sigma, residual)
        lower.set_xlabel("band")
    upper_row[0].set_ylabel("data vector")
    lower_row[0].set_ylabel("(simulated − predicted) / σ")
    _legend_above(figure, upper_row[0])


def _draw_prediction(
    axes: Axes, bands: Indices, predicted: Floats, error: Floats, simulated: Floats
) -> None:
    low, high = predicted - error, predicted + error
    axes.fill_between(bands, low, high, color=BLUE, alpha=0.3, label="noise and stated error")
    axes.plot(bands, predicted, color=BLUE, label="predicted without this point")
    axes.plot(bands, simulated, "k.", markersize=4, label="simulated mean")


def _draw_parts(figure: Any, validation: Validation) -> None:
    """A column for each part: its error at each design point, above its residuals."""
    upper_row, lower_row = figure.subplots(2, len(validation), squeeze=False)
    for upper, lower, (part, result) in zip(upper_row, lower_row, validation.items(), strict=True):
        _draw_errors(upper, part, result)
        _draw_residuals(lower, part, result)
    _legend_above(figure, upper_row[0])


def _draw_errors(axes: Axes, part: str, result: PartValidation) -> None:
    style = _STYLES[part]
    axes.plot(result.constant, "x", color="0.65", markersize=4, label="if constant")
    axes.plot(result.error, style.marker, color=style.color, markersize=4, label="left-out error")
    axes.plot(result.expected, "k_", label="expected: stated and noise")
    axes.plot(result.stated, "k.", markersize=3, label="stated")
    axes.set(title=part, xlabel="design point", ylabel=style.error_label)
    if result.stated.any():
        axes.set_yscale("log", nonpositive="mask")


def _draw_residuals(axes: Axes, part: str, result: PartValidation) -> None:
    if result.z_modes.size:
        # What lies beyond the axis is piled at its ends.
        residuals = np.clip(result.z_modes.ravel(), -3.99, 3.99)
        edges = np.linspace(-4, 4, 17).tolist()
        axes.hist(residuals, edges, density=True, color=_STYLES[part].color, alpha=0.6)
    else:
        axes.text(0.03, 0.9, "no modes", transform=axes.transAxes)
    axes.plot(*unit_gaussian(reach=4), "k", linewidth=1)
    axes.set(xlabel="residual of a weight / its expected size", yticks=[])


def _legend_above(figure: Any, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)


def draw_correlation_parameters(figure: Any, emulator: Emulator) -> None:
    """Box plots of ρ by mode, one panel a parameter (Schneider et al. 2008, Fig. 1)."""
    parts = [part for part, n_modes in emulator.n_modes.items() if n_modes]
    most_modes = max(1, *emulator.n_modes.values())
    n_columns = min(len(emulator.parameters), _MOST_COLUMNS)
    n_rows = math.ceil(len(emulator.parameters) / n_columns)
    for index, name in enumerate(emulator.parameters):
        axes = figure.add_subplot(n_rows, n_columns, index + 1)
        for position, part in enumerate(parts):
            # The parts' boxes for one mode lie side by side, centred on the mode's number.
            offset = 0.25 * (position - (len(parts) - 1) / 2)
            draws_by_mode = emulator.rho(part)[:, :, index].T
            for mode, draws in enumerate(draws_by_mode, start=1):
                _draw_box(axes, draws, mode + offset, _STYLES[part])
        axes.set(xlim=(-0.02, 1.02), ylim=(most_modes + 0.6, 0.4), yticks=range(1, most_modes + 1))
        axes.set_xlabel(f"ρ along {plain_text(name)} (1 is smoothest)")
        if index % n_columns == 0:
            axes.set_ylabel("mode")
    handles = [
        Line2D([], [], color=_STYLES[part].color, marker=_STYLES[part].marker, label=part)
        for part in parts
    ]
    if handles:
        figure.axes[0].legend(handles=handles, loc="upper left", frameon=False)


def _draw_box(axes: Axes, draws: Floats, height: float, style: _Style) -> None:
    """The median as a marker, the quartiles as a bar, and the usual whiskers."""
    box = boxplot_stats(draws)[0]
    axes.hlines(height, box["whislo"], box["whishi"], color=style.color, linewidth=1)
    axes.hlines(height, box["q1"], box["q3"], color=style.color, linewidth=6, alpha=0.4)
    axes.plot(box["med"], height, style.marker, color=style.color, markersize=5)
