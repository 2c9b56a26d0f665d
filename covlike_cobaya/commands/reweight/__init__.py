"""`covlike reweight`."""

from covlike_cobaya.commands.reweight.command import add_arguments, run

__all__ = ["add_arguments", "run"]
