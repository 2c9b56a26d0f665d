"""Where a command's plot goes. An earlier plot is kept, and never stands in a report's way."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from covlike_cobaya.commands.plotting import check_plot_name, save_figure
from covlike_cobaya.errors import InputError
from covlike_cobaya.files import free_name, refuse_to_overwrite


def add_plot_arguments(
    parser: argparse.ArgumentParser, default: str, force: str = "replace an existing plot"
) -> None:
    """Add --plot, with this ``default`` name, --no-plot, and --force with the help ``force``."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help=f"save the plot as FILE, which may end in .png, .pdf or .svg (default: {default}, "
        "with a number added if that exists)",
    )
    group.add_argument("--no-plot", action="store_true", help="draw no plot")
    parser.add_argument("--force", action="store_true", help=force)


def check_plot_arguments(args: argparse.Namespace) -> None:
    """Refuse a --plot that cannot be used. Call it before the work."""
    if args.plot is not None:
        check_plot_name(args.plot)
        refuse_to_overwrite([args.plot], args.force)


def write_plot(
    args: argparse.Namespace, stem: str, draw: Callable[[], Figure]
) -> tuple[Path | None, str]:
    """Save ``draw()``, by default as ``stem``.png. Returns the file, and lines for the report."""
    if args.no_plot:
        return None, ""
    if args.plot is not None:
        check_plot_arguments(args)  # the work may have taken long
        save_figure(draw(), args.plot)
        return args.plot, f"\n\nPlot: {args.plot}"
    first = Path(f"{stem}.png")
    target = first if args.force else free_name(first)
    try:
        save_figure(draw(), target)
    except InputError as error:  # a read-only folder, say
        print(f"No plot: {error} Name another place with --plot.", file=sys.stderr)
        return None, ""
    kept = "" if target == first else f" ({first} exists and is kept; --force replaces it)"
    return target, f"\n\nPlot: {target}{kept}"
