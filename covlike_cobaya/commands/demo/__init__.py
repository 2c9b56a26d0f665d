"""`covlike demo`."""

from covlike_cobaya.commands.demo.command import add_arguments, run

__all__ = ["add_arguments", "run"]
