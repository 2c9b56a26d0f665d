"""The figure of covlike validate."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from covlike_cobaya.commands.plotting import new_figure, plain_text
from covlike_cobaya.emulator import Emulator, PartValidation, Validation

_STYLES = {"mean": ("#0072B2", "o"), "variance": ("#D55E00", "^"), "correlation": ("#009E73", "s")}
_UNITS = {
    "mean": "error / σ of the data",
    "variance": "fractional error",
    "correlation": "error in φ",
}
_MOST_COLUMNS = 4


def validation_figure(emulator: Emulator, results: Validation) -> Figure:
    """Predicted and simulated vectors, the errors by point, the residuals, and each mode's ρ."""
    rows = -(-len(emulator.parameters) // _MOST_COLUMNS)
    heights = [5.2, 5.6, rows * (1.4 + 0.35 * max(emulator.n_modes.values()))]
    figure = new_figure(11, sum(heights))
    grid = figure.add_gridspec(3, 1, height_ratios=heights)
    vectors, top, bottom = (figure.add_subfigure(grid[i]) for i in range(3))
    _draw_vectors(vectors, emulator, results)
    panels = top.subplots(2, len(results), squeeze=False).T
    for (errors, residuals), (part, result) in zip(panels, results.items(), strict=True):
        _draw_errors(errors, part, result)
        _draw_residuals(residuals, part, result)
    top.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    draw_correlation_parameters(bottom, emulator)
    return figure


def draw_correlation_parameters(figure: Any, emulator: Emulator) -> None:
    """Box plots of ρ by mode, one panel a parameter (Schneider et al. 2008, Fig. 1)."""
    names, most = list(emulator.parameters), max(1, *emulator.n_modes.values())
    parts = [part for part, count in emulator.n_modes.items() if count]
    columns = min(len(names), _MOST_COLUMNS)
    for i, name in enumerate(names):
        axes = figure.add_subplot(-(-len(names) // columns), columns, i + 1)
        for j, part in enumerate(parts):
            color, marker = _STYLES[part]
            for mode, draws in enumerate(emulator.rho(part)[:, :, i].T, start=1):
                height = mode + 0.25 * (j - (len(parts) - 1) / 2)
                low, median, high = np.percentile(draws, [25, 50, 75])
                near = draws[np.abs(draws - (low + high) / 2) <= 2 * (high - low) + 1e-12]
                axes.hlines(height, near.min(), near.max(), color=color, linewidth=1)
                axes.hlines(height, low, high, color=color, linewidth=6, alpha=0.4)
                axes.plot(median, height, marker, color=color, markersize=5)
        axes.set(xlim=(-0.02, 1.02), ylim=(most + 0.6, 0.4), yticks=range(1, most + 1))
        axes.set(
            xlabel=f"ρ along {plain_text(name)} (1 is smoothest)",
            ylabel="" if i % columns else "mode",
        )
    handles = [Line2D([], [], color=_STYLES[p][0], marker=_STYLES[p][1], label=p) for p in parts]
    if handles:
        figure.axes[0].legend(handles=handles, loc="upper left", frameon=False)


def _draw_vectors(figure: Any, emulator: Emulator, results: Validation) -> None:
    """The best, the median and the worst predicted of the design points, each left out."""
    order, bands = np.argsort(results["mean"].error), emulator.bands
    chosen = {"best": order[0], "median": order[len(order) // 2], "worst": order[-1]}
    panels, color = figure.subplots(2, 3, sharex=True, sharey="row").T, _STYLES["mean"][0]
    low, high = results.simulated.min(), results.simulated.max()
    for (upper, lower), (rank, i) in zip(panels, chosen.items(), strict=True):
        predicted, sigma = results.predicted[i], results.sigma[i]
        for axes, zero, unit in (upper, 0, 1), (lower, predicted, sigma):
            simulated = (results.simulated - zero) / unit
            middle, reach = (predicted - zero) / unit, results.expected[i] / unit
            if axes is upper:
                spread = simulated.min(axis=0), simulated.max(axis=0)
                axes.fill_between(bands, *spread, color="0.88", label="range over the design")
            label = "noise and stated error"
            axes.fill_between(
                bands, middle - reach, middle + reach, color=color, alpha=0.3, label=label
            )
            axes.plot(bands, middle, color=color, label="predicted without this point")
            axes.plot(bands, simulated[i], "k.", markersize=4, label="simulated mean")
        upper.set(
            title=f"{rank}: design point {i}", yscale="log" if 0 < 20 * low < high else "linear"
        )
        lower.set_xlabel("band")
    panels[0, 0].set_ylabel("data vector")
    panels[0, 1].set_ylabel("(simulated − predicted) / σ")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _draw_errors(axes: Any, part: str, result: PartValidation) -> None:
    color, marker = _STYLES[part]
    axes.plot(result.constant, "x", color="0.65", markersize=4, label="if constant")
    axes.plot(result.error, marker, color=color, markersize=4, label="left-out error")
    axes.plot(np.hypot(result.noise, result.stated), "k_", label="expected: stated and noise")
    axes.plot(result.stated, ".", color="k", markersize=3, label="stated")
    axes.set(title=part, xlabel="design point", ylabel=_UNITS[part])
    if result.stated.any():
        axes.set_yscale("log", nonpositive="mask")


def _draw_residuals(axes: Any, part: str, result: PartValidation) -> None:
    z = np.linspace(-4, 4, 200)
    if result.z_modes.size:
        inside = np.clip(result.z_modes.ravel(), -3.99, 3.99)
        axes.hist(inside, np.linspace(-4, 4, 17), density=True, color=_STYLES[part][0], alpha=0.6)
    else:
        axes.text(0.03, 0.9, "no modes", transform=axes.transAxes)
    axes.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=1)
    axes.set(xlabel="residual of a weight / its expected size", yticks=[])
