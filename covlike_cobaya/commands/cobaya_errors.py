"""Turn Cobaya's refusals into ours, so that a command prints each once."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from covlike_cobaya.errors import InputError


@contextmanager
def as_input_errors() -> Iterator[None]:
    """Re-raise Cobaya's ``LoggedError`` as ``InputError``, and leave logging as we found it."""
    root = logging.getLogger()
    old_handlers, old_level, old_hook = list(root.handlers), root.level, sys.excepthook
    # Cobaya adopts a handler that is already on standard output. This one drops errors, since the
    # exception carries the same message.
    handler = logging.StreamHandler(sys.stdout)
    handler.addFilter(lambda record: record.levelno < logging.ERROR)
    root.handlers[:] = [handler]
    try:
        yield
    except Exception as error:
        # Some commands never import Cobaya, and importing it here would slow them.
        cobaya_log = sys.modules.get("cobaya.log")
        if cobaya_log and isinstance(error, cobaya_log.LoggedError):
            raise InputError(str(error)) from error
        raise
    finally:
        root.handlers[:] = old_handlers
        root.setLevel(old_level)
        sys.excepthook = old_hook
