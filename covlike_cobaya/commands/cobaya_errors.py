"""Turn Cobaya's refusals into ours, so that a command prints each once."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from covlike_cobaya.errors import InputError


class _ErrorsHeldBack(logging.Handler):
    """Print log records to standard error, except errors: those come back as exceptions."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.ERROR:
            mark = "*WARNING* " if record.levelno == logging.WARNING else ""
            print(f"[{record.name}] {mark}{record.getMessage()}", file=sys.stderr)


@contextmanager
def as_input_errors() -> Iterator[None]:
    """Re-raise Cobaya's ``LoggedError`` as ``InputError``."""
    root = logging.getLogger()
    handlers, level, hook = root.handlers[:], root.level, sys.excepthook
    root.handlers[:] = [_ErrorsHeldBack()]
    try:
        yield
    except Exception as error:
        cobaya_log = sys.modules.get("cobaya.log")  # some commands never import Cobaya
        if cobaya_log and isinstance(error, cobaya_log.LoggedError):
            raise InputError(str(error)) from error
        raise
    finally:
        root.handlers[:], sys.excepthook = handlers, hook
        root.setLevel(level)
