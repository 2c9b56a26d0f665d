"""`covlike calibrate`."""

from covlike_cobaya.commands.calibrate.command import add_arguments, run

__all__ = ["add_arguments", "run"]
