"""Parse the command line, run one command and print its report.

A command is a module, or a folder, with ``add_arguments(parser)`` and ``run(args) -> Report``.
It can print a result that must not wait for the report with ``args.announce(text)``.
"""

import argparse
import signal
import sys
import textwrap
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, TextIO

from covlike_cobaya import __version__
from covlike_cobaya.commands.cobaya_errors import as_input_errors
from covlike_cobaya.commands.descriptions import COMMANDS
from covlike_cobaya.commands.streams import foreign_output_diverted, report_stream, show
from covlike_cobaya.commands.watchdog import start_watchdog
from covlike_cobaya.errors import InputError

if TYPE_CHECKING:
    from covlike_cobaya.commands.report import Report


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``covlike``. The status is 0, or 2 for bad input or an unsaved result, or 130.

    130 means that it was interrupted. With no ``argv``, it takes the process to be its own.
    """
    owns_process = argv is None
    argv = sys.argv[1:] if argv is None else list(argv)
    # Building the parser imports the command's libraries, which may log to standard output.
    with redirect_stdout(sys.stderr), as_input_errors():
        parser = build_parser(argv[0] if argv else "")
    args = parser.parse_args(argv)
    with ExitStack() as stack:
        stream = stack.enter_context(report_stream())
        if "jobs" in args:  # These commands call the user's model, which may do anything.
            stack.enter_context(foreign_output_diverted(for_good=owns_process))
            if owns_process:
                start_watchdog()
        return _run_and_print(args, stream)


def _run_and_print(args: argparse.Namespace, stream: TextIO) -> int:
    args.announce = partial(show, stream=sys.stderr if args.json else stream)
    try:
        with _terminate_as_interrupt(), as_input_errors():
            report = _run(args)
    except InputError as error:
        print(f"covlike {args.command}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"covlike {args.command}: interrupted.", file=sys.stderr)
        return 130
    if report is None:
        return 0
    printed = show(report.as_json() if args.json else report.text, stream)
    for reason in report.errors:
        print(
            f"covlike {args.command}: {reason} That result is not saved. Keep the report, and "
            "run the command again once this is mended.",
            file=sys.stderr,
        )
    return 0 if printed and not report.errors else 2


def _run(args: argparse.Namespace) -> "Report | None":
    """Run the command. Under mpirun rank 0 does so; the others serve it, and report nothing."""
    if "jobs" not in args:
        return args.run(args)
    # These are slow to import, and only the commands that call a model need them.
    from covlike_cobaya.diagnostics.parallel import mpi_executor
    from covlike_cobaya.options import as_count

    with mpi_executor() as ranks:
        if ranks is None:  # This process was not rank 0, and has finished serving it.
            return None
        args.jobs = as_count(args.jobs, "--jobs")
        under_mpirun = ranks != 1
        if under_mpirun:
            if args.jobs > 1:
                raise InputError(
                    "mpirun already shares the work among its processes. Remove --jobs."
                )
            args.jobs = ranks
        return args.run(args)


def build_parser(chosen: str) -> argparse.ArgumentParser:
    """The parser, with the arguments of the ``chosen`` command."""
    parser = argparse.ArgumentParser(
        prog="covlike",
        description="Honest error bars for a Cobaya run whose covariance comes from simulations.",
        epilog="New here? Start with `covlike demo`. `covlike COMMAND --help` explains a command.",
    )
    parser.add_argument("--version", action="version", version=f"covlike-cobaya {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, about in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=about.summary,
            description=textwrap.fill(about.details, 78),
            epilog=f"example:\n  {about.example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        # Importing the other commands too would only slow the start.
        if name == chosen:
            module = import_module(f"covlike_cobaya.commands.{name}")
            module.add_arguments(subparser)
            subparser.add_argument(
                "--json", action="store_true", help="print the result as JSON, for a script to read"
            )
            subparser.set_defaults(run=module.run)
    return parser


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Unwind on a batch queue's SIGTERM as on Ctrl-C, so that partial files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield  # Python lets only the main thread handle signals.
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
