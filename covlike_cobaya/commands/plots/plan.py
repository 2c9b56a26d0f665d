"""The plot of `covlike plan`: error bars and coverage against the number of simulations."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covlike_cobaya.commands.plots.style import form_color, new_figure
from covlike_cobaya.diagnostics.planning import NoiseCost, Plan
from covlike_cobaya.stats import FORMS, ONE_SIGMA


def draw(plan: Plan) -> Figure:
    """The error bars on the left, with the plan's own sizes marked, and coverage on the right."""
    figure = new_figure(10, 4.2)
    figure.suptitle(f"n_data = {plan.n_data}, n_params = {plan.n_params}")
    left, right = figure.subplots(1, 2, sharex=True)
    curve = plan.curve()
    _draw_error_bars(left, curve)
    _mark(left, plan.needed, marker="o", color="C0")
    _mark(left, plan.given, marker="s", color="C3")
    _draw_coverage(right, curve)
    return figure


def _draw_error_bars(axes: Axes, curve: list[NoiseCost]) -> None:
    sizes = [cost.n_sims for cost in curve]
    # A logarithmic axis cannot show zero, so NaN leaves a gap there.
    inflation = [cost.inflation_percent or math.nan for cost in curve]
    noise = [cost.noise_percent or math.nan for cost in curve]
    axes.plot(sizes, inflation, "k-", label="wider than ideal by")
    axes.plot(sizes, noise, "k--", label="uncertain by")
    axes.set(xscale="log", yscale="log", xlabel="simulations", ylabel="error bars, in percent")
    axes.legend()


def _mark(axes: Axes, costs: Sequence[NoiseCost], marker: str, color: str) -> None:
    for cost in costs:
        if 0 < cost.inflation_percent < math.inf:
            place = cost.n_sims, cost.inflation_percent
            axes.plot(*place, marker, color=color)
            axes.annotate(str(cost.n_sims), place, (5, 4), textcoords="offset points", color=color)


def _draw_coverage(axes: Axes, curve: list[NoiseCost]) -> None:
    sizes = [cost.n_sims for cost in curve]
    for form, spec in FORMS.items():
        coverage = np.array([cost.coverage[form] for cost in curve], dtype=float)
        axes.plot(sizes, coverage, color=form_color(form), label=spec.class_name)
    axes.axhline(ONE_SIGMA, color="k", linestyle=":", linewidth=1)
    axes.set(xlabel="simulations", ylabel=f"coverage of the {ONE_SIGMA:.1%} interval", ylim=(0, 1))
    axes.legend(loc="lower right", fontsize="small")
