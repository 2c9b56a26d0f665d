"""`covlike plan`: how many simulations a wanted precision takes, and what a number costs."""

import argparse
from dataclasses import dataclass, field
from pathlib import Path

from covlike_cobaya.commands import report
from covlike_cobaya.commands.arguments import add_force_argument, add_plot_arguments
from covlike_cobaya.commands.outputs import Outputs
from covlike_cobaya.commands.plots.plan import draw
from covlike_cobaya.commands.report import MERGED, Report
from covlike_cobaya.diagnostics.planning import NoiseCost, Plan, make_plan
from covlike_cobaya.options import as_count, as_number
from covlike_cobaya.stats import FORMS, ONE_SIGMA

_PERCENTS = (20.0, 10.0, 5.0, 2.0, 1.0)


@dataclass(frozen=True)
class PlanResult:
    """What `covlike plan` reports. The fields are the keys of its JSON."""

    plan: Plan = field(metadata=MERGED)
    plot: Path | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--n-data",
        required=True,
        metavar="N",
        help="the number of data points, after cuts and compression",
    )
    parser.add_argument(
        "--n-params",
        required=True,
        metavar="N",
        help="the number of parameters that these data constrain",
    )
    parser.add_argument(
        "--percent",
        nargs="+",
        default=_PERCENTS,
        metavar="P",
        help="find the simulations needed for error bars at most P per cent wider than the ideal "
        "ones (default: 20 10 5 2 1)",
    )
    parser.add_argument(
        "--n-sims",
        nargs="+",
        default=(),
        metavar="N",
        help="also show what you would get from N simulations",
    )
    add_plot_arguments(parser, "plan.png")
    add_force_argument(parser, "replace an existing plot")


def run(args: argparse.Namespace) -> Report:
    n_data = as_count(args.n_data, "--n-data")
    n_params = as_count(args.n_params, "--n-params")
    percents = [as_number(value, "--percent", positive=True) for value in args.percent]
    given_n_sims = [as_count(value, "--n-sims", minimum=2) for value in args.n_sims]
    outputs = Outputs(args.force)
    outputs.claim_plot(args.plot, wanted=not args.no_plot, default=Path("plan.png"))

    plan = make_plan(n_data=n_data, n_params=n_params, percents=percents, n_sims=given_n_sims)
    plot = outputs.write_plot(lambda: draw(plan))
    return Report(report.sections(_text(plan), plot.line), PlanResult(plan, plot.file))


def _text(plan: Plan) -> str:
    return report.sections(
        report.sizes(n_data=plan.n_data, n_params=plan.n_params),
        _error_bars_table(plan),
        f"Coverage: how often the {ONE_SIGMA:.1%} interval on one parameter holds the truth "
        "(-: too few simulations)",
        _coverage_table(plan),
        report.paragraph(
            "Ideal error bars are those from the true covariance. With a noisy one, honest error "
            "bars are wider, and their own size is uncertain. A form with narrower error bars "
            "holds the truth too rarely. This assumes Gaussian simulations and a linear model."
        ),
        report.paragraph(
            "The class Calibrated often wins most of the width back, and needs as few as "
            f"{plan.fewest_to_calibrate} simulations. How much it wins depends on the covariance, "
            "so try it first."
        ),
    )


def _error_bars_table(plan: Plan) -> str:
    def row(goal: str, cost: NoiseCost) -> list[object]:
        return [goal, cost.n_sims, f"{cost.inflation_percent:.1f}%", f"{cost.noise_percent:.1f}%"]

    rows = [row(f"within {cost.percent:g}%", cost) for cost in plan.needed]
    rows += [row("given", cost) for cost in plan.given]
    return report.table(["error bars", "n_sims", "wider than ideal by", "uncertain by"], rows)


def _coverage_table(plan: Plan) -> str:
    """A row for each form, and a column for each number of simulations."""
    coverage_at = {cost.n_sims: cost.coverage for cost in [*plan.needed, *plan.given]}
    sizes = sorted(coverage_at)
    rows = []
    for form, spec in FORMS.items():
        cells = [report.number(coverage_at[n_sims][form], ".3f") for n_sims in sizes]
        rows.append([spec.class_name, *cells])
    return report.table(["n_sims", *map(str, sizes)], rows)
