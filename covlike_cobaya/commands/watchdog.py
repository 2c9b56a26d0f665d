"""End a command that does not answer Ctrl-C or SIGTERM.

Python acts on a signal only between two of its own steps, so never while a model hangs in compiled
code. But it does write the signal's number to a pipe at once. A small second process, which runs
this file, reads that pipe and kills the command if it has not ended a few seconds later.
"""

import os
import select
import signal
import sys
import time

_PATIENCE_SECONDS = 5
_SIGNALS = {signal.SIGINT, signal.SIGTERM}


def start_watchdog() -> None:
    """Watch this process for the rest of its life. Windows has no watchdog."""
    if os.name != "posix":
        return
    reader, writer = os.pipe()
    os.posix_spawn(
        sys.executable,
        [sys.executable, "-I", "-S", __file__, str(os.getpid())],
        os.environ,
        file_actions=[(os.POSIX_SPAWN_DUP2, reader, 0)],
        setsigmask=_SIGNALS,
    )
    os.close(reader)
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    # A model may fork processes and end them with SIGTERM. They must not report that as ours.
    os.register_at_fork(before=_block, after_in_parent=_unblock, after_in_child=_leave_the_pipe)


def _block() -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)


def _unblock() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)


def _leave_the_pipe() -> None:
    signal.set_wakeup_fd(-1)
    _unblock()


def _watch(command: int) -> None:
    """Read signals from standard input, until the command with this process id has ended."""
    deadline = float("inf")
    while os.getppid() == command:
        if time.monotonic() > deadline:
            os.kill(command, signal.SIGKILL)
            print("covlike: interrupted, and killed because it did not stop.", file=sys.stderr)
            return
        if select.select([0], [], [], 0.5)[0]:
            numbers = os.read(0, 100)
            if not numbers:  # The command has closed the pipe.
                return
            if _SIGNALS.intersection(numbers):
                deadline = min(deadline, time.monotonic() + _PATIENCE_SECONDS)


if __name__ == "__main__":
    _watch(int(sys.argv[1]))
