"""Turn Cobaya's refusals into ours, so that a command prints each once."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from covlike_cobaya.errors import InputError


@contextmanager
def as_input_errors() -> Iterator[None]:
    """Re-raise Cobaya's ``LoggedError`` as ``InputError``."""
    root = logging.getLogger()
    handlers, level, hook = root.handlers[:], root.level, sys.excepthook
    # Cobaya adopts a handler that is already on standard output. Errors are held back from it,
    # as they come out again in the exception.
    handler = logging.StreamHandler(sys.stdout)
    handler.addFilter(lambda record: record.levelno < logging.ERROR)
    root.handlers[:] = [handler]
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
