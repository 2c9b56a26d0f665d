"""The flags that several commands share."""

import argparse
from pathlib import Path


def add_cache_argument(parser: argparse.ArgumentParser) -> None:
    """Add --cache."""
    parser.add_argument(
        "--cache",
        type=Path,
        metavar="FILE",
        help="keep every call of your model in FILE, and use those that are there. An interrupted "
        "command then resumes, and a similar one needs few new calls. Calls of a model that has "
        "changed are not used",
    )


def add_force_argument(parser: argparse.ArgumentParser, meaning: str) -> None:
    """Add --force. ``meaning`` is its help, which says what it replaces."""
    parser.add_argument("--force", action="store_true", help=meaning)


def add_jobs_argument(parser: argparse.ArgumentParser) -> None:
    """Add --jobs. `main` turns it into a number, or under mpirun into the ranks' executor."""
    parser.add_argument(
        "--jobs",
        default=1,
        metavar="N",
        help="share the calls of your model among N processes (default: 1). Leave it out under "
        "mpirun, which sets the number",
    )


def add_plot_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    """Add --plot and --no-plot, for a command that draws a plot named ``default`` unasked."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help=f"save the plot as FILE, which may end in .png, .pdf or .svg (default: {default}, "
        "with a number added if that exists)",
    )
    group.add_argument("--no-plot", action="store_true", help="draw no plot")
