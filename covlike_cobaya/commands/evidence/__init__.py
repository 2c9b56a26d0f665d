"""`covlike evidence`."""

from covlike_cobaya.commands.evidence.command import add_arguments, run

__all__ = ["add_arguments", "run"]
