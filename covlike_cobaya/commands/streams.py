"""Keep standard output for the report alone.

Cobaya and GetDist log to it, and a theory code or a program that a model starts may write to it
without Python's knowing. All of that goes to standard error instead.
"""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import TextIO

#: The system's numbers for standard output and standard error.
_OUTPUT, _ERROR = 1, 2


@contextmanager
def report_stream() -> Iterator[TextIO]:
    """A stream to standard output. Whatever else Python prints in the block goes to the errors."""
    with ExitStack() as stack:
        stream = sys.stdout
        if stream is not None and sys.stdout is sys.__stdout__:
            # A copy still reaches standard output when the original has been diverted.
            stream.flush()
            stream = os.fdopen(os.dup(_OUTPUT), "w", encoding=stream.encoding, errors=stream.errors)
            stack.callback(_close, stream)
        with redirect_stdout(sys.stderr):
            yield stream


@contextmanager
def foreign_output_diverted(for_good: bool) -> Iterator[None]:
    """Divert what compiled code writes too, and all the output of processes that start here.

    ``for_good`` makes that last after the block. Fortran holds its output back until the process
    ends, so it would otherwise follow the report.
    """
    if sys.__stdout__ is None or sys.__stderr__ is None:  # The shell has closed it.
        yield
        return
    _flush()
    original = os.dup(_OUTPUT)
    os.dup2(_ERROR, _OUTPUT)
    try:
        yield
    finally:
        _flush()
        if not for_good:
            os.dup2(original, _OUTPUT)
        os.close(original)


def show(text: str, stream: TextIO) -> bool:
    """Print a result at once. If that fails, it goes to standard error and False is returned."""
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        pass  # The reader has left, as `head` does.
    except OSError as error:
        print(f"Cannot write to standard output: {error.strerror}.\n{text}", file=sys.stderr)
        return False
    return True


def _close(stream: TextIO) -> None:
    with suppress(OSError):  # It tries again to write whatever `show` could not.
        stream.close()


def _flush() -> None:
    """Write out what Python and C have held back."""
    if sys.__stdout__:
        sys.__stdout__.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)
