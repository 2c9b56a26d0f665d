"""`covlike check`."""

from covlike_cobaya.commands.check.command import add_arguments, run

__all__ = ["add_arguments", "run"]
