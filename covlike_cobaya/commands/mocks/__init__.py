"""`covlike mocks`."""

from covlike_cobaya.commands.mocks.command import add_arguments, run

__all__ = ["add_arguments", "run"]
