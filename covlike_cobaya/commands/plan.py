"""`covlike plan`: how many simulations a wanted precision takes, and what a number costs."""

import argparse
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from covlike_cobaya.commands.plot_file import add_plot_arguments, check_plot_arguments, write_plot
from covlike_cobaya.commands.plotting import FORM_COLORS, new_figure
from covlike_cobaya.commands.report import Report, table
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count, as_number
from covlike_cobaya.stats import (
    FORMS,
    ONE_SIGMA,
    error_bar_inflation,
    error_bar_noise,
    expected_coverage,
    simulations_needed,
)
from covlike_cobaya.stats.calibration import fewest_simulations
from covlike_cobaya.stats.coverage import usable_forms
from covlike_cobaya.stats.planning import SPARE_SIMS

_PERCENTS = (20.0, 10.0, 5.0, 2.0, 1.0)
_MOST_SIMS = 10**12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--n-data",
        required=True,
        metavar="N",
        help="the number of data points, after cuts and compression",
    )
    add(
        "--n-params",
        required=True,
        metavar="N",
        help="the number of parameters that these data constrain",
    )
    add(
        "--percent",
        nargs="+",
        default=_PERCENTS,
        metavar="P",
        help="find the simulations needed for error bars at most P per cent wider than the ideal "
        "ones (default: 20 10 5 2 1)",
    )
    add(
        "--n-sims",
        nargs="+",
        default=(),
        metavar="N",
        help="also show what you would get from N simulations",
    )
    add_plot_arguments(parser, "plan.png")


def run(args: argparse.Namespace) -> Report:
    n_data, n_params = as_count(args.n_data, "--n-data"), as_count(args.n_params, "--n-params")
    check_plot_arguments(args)
    percents = [as_number(value, "--percent", positive=True) for value in args.percent]
    wanted = [simulations_needed(n_data=n_data, n_params=n_params, percent=p) for p in percents]
    given = [as_count(value, "--n-sims", 2) for value in args.n_sims]
    if given and min(given) <= n_data:
        raise InputError(
            f"--n-sims is {min(given)}, but a covariance of {n_data} points has no inverse with "
            f"fewer than {n_data + 1} simulations. The class Calibrated works with fewer, if you "
            "have the simulations themselves. Otherwise cut or compress the data, or use a "
            "covariance_prior."
        )
    if max(wanted + given) > _MOST_SIMS:
        raise InputError(f"that is more than {_MOST_SIMS:.0e} simulations. Ask for less.")
    data: dict[str, Any] = {
        "n_data": n_data,
        "n_params": n_params,
        "needed": [
            {"percent": percent, **_cost(n_sims, n_data, n_params)}
            for percent, n_sims in zip(percents, wanted, strict=True)
        ],
        "given": [_cost(n_sims, n_data, n_params) for n_sims in given],
    }
    data["plot"], last_line = write_plot(args, "plan", lambda: _draw(data))
    return Report(_text(data) + last_line, data)


def _cost(n_sims: int, n_data: int, n_params: int) -> dict[str, Any]:
    sizes = {"n_sims": n_sims, "n_data": n_data, "n_params": n_params}
    forms = usable_forms(**sizes)
    return {
        "n_sims": n_sims,
        "inflation_percent": 100 * (error_bar_inflation(**sizes) - 1),
        "noise_percent": 100 * error_bar_noise(**sizes),
        "coverage": {
            name: expected_coverage(forms[name]) if name in forms else None for name in FORMS
        },
    }


def _text(data: dict[str, Any]) -> str:
    rows = [(f"within {row['percent']:g}%", row) for row in data["needed"]]
    rows += [("given", row) for row in data["given"]]
    costs = [
        [
            goal,
            row["n_sims"],
            *(f"{row[key]:.1f}%" for key in ("inflation_percent", "noise_percent")),
        ]
        for goal, row in rows
    ]
    by_size = {row["n_sims"]: row["coverage"] for _, row in rows}
    sizes = sorted(by_size)
    coverage = [
        [spec.class_name, *(by_size[n][name] and f"{by_size[n][name]:.3f}" for n in sizes)]
        for name, spec in FORMS.items()
    ]
    return "\n\n".join(
        [
            f"n_data = {data['n_data']}, n_params = {data['n_params']}",
            table(["error bars", "n_sims", "wider than ideal by", "uncertain by"], costs),
            f"Coverage: how often the {ONE_SIGMA:.1%} interval on one parameter holds the truth "
            "(-: too few simulations)",
            table(["n_sims", *map(str, sizes)], coverage),
            "Ideal error bars are those from the true covariance. With a noisy one, honest error\n"
            "bars are wider, and their own size is uncertain. A form with narrower error bars\n"
            "holds the truth too rarely. This assumes Gaussian simulations and a linear model.",
            "The class Calibrated often wins most of the width back, and needs as few as\n"
            f"{fewest_simulations()} simulations. How much it wins depends "
            "on the covariance, so try it first.",
        ]
    )


def _draw(data: dict[str, Any]) -> Figure:
    n_data, n_params = data["n_data"], data["n_params"]
    most = 2 * max(row["n_sims"] for row in data["needed"] + data["given"])
    spare = np.geomspace(SPARE_SIMS, max(most - n_data, 100), 50)
    sizes = np.unique(n_data + spare.round().astype(np.int64))
    curve = [_cost(int(n_sims), n_data, n_params) for n_sims in sizes]
    figure = new_figure(10, 4.2)
    figure.suptitle(f"n_data = {n_data}, n_params = {n_params}")
    left, right = figure.subplots(1, 2, sharex=True)
    for key, label, style in [
        ("inflation_percent", "wider than ideal by", "-"),
        ("noise_percent", "uncertain by", "--"),
    ]:
        left.plot(sizes, [row[key] or math.nan for row in curve], style, color="k", label=label)
    for rows, marker, color in (data["needed"], "o", "C0"), (data["given"], "s", "C3"):
        for row in rows:
            place = row["n_sims"], row["inflation_percent"]
            if 0 < place[1] < math.inf:
                left.plot(*place, marker, color=color)
                left.annotate(str(place[0]), place, (5, 4), textcoords="offset points", color=color)
    left.set(xscale="log", yscale="log", xlabel="simulations", ylabel="error bars, in percent")
    left.legend()
    for name, spec in FORMS.items():
        values = [row["coverage"][name] for row in curve]
        right.plot(sizes, values, color=FORM_COLORS[name], label=spec.class_name)
    right.axhline(ONE_SIGMA, color="k", linestyle=":", linewidth=1)
    right.set(xlabel="simulations", ylabel=f"coverage of the {ONE_SIGMA:.1%} interval", ylim=(0, 1))
    right.legend(loc="lower right", fontsize="small")
    return figure
