"""Worker processes that can be ended at any moment.

Python's own pool waits for a task that hangs, and can itself hang if a worker is killed while it
answers. Here each worker has a pipe of its own, so its end harms nothing else.
"""

import ctypes
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from multiprocessing import connection, resource_tracker
from typing import Any, NamedTuple

from cobaya import mpi

from covlike_cobaya.errors import InputError

#: How long a worker that has nothing to do may take to end by itself.
_EXIT_SECONDS = 5
#: Linux's number for the request "send me a signal when my parent ends".
_PR_SET_PDEATHSIG = 1


class _Answer(NamedTuple):
    """What a function returned, or else what it raised and where."""

    value: Any
    error: Exception | None = None
    trace: str = ""


#: By the number of the item.
_Answers = dict[int, _Answer]


class ProcessPool(Executor):
    """Fresh processes, since a fork of a running OpenMP code such as CAMB can hang.

    They start with the first `map`, which is all that this executor offers.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        #: Each worker's process, by our end of its pipe.
        self._workers: dict[Any, Any] = {}
        #: For each busy worker: the answers of the `map` that it works for, and its item's number.
        self._busy: dict[Any, tuple[_Answers, int]] = {}

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:  # type: ignore[override]
        """``function(item)`` for each item, in order."""
        while len(self._workers) < self._count:
            self._start_worker()
        waiting = deque(enumerate(items))
        answers: _Answers = {}
        for wanted in range(len(waiting)):
            try:
                while wanted not in answers:
                    self._send(function, waiting, answers)
                    self._receive()
            except BaseException:
                # A message may be half read, and a later `map` must not take it for its own.
                self.kill()
                raise
            answer = answers.pop(wanted)
            if answer.error is not None:
                raise answer.error from RuntimeError(f"in a worker:\n{answer.trace}")
            yield answer.value

    def finish(self) -> None:
        """Let the workers that have nothing to do end by themselves, and write their output."""
        idle = [pipe for pipe in self._workers if pipe not in self._busy]
        for pipe in idle:
            pipe.close()
        for pipe in idle:
            self._workers[pipe].join(_EXIT_SECONDS)

    def kill(self) -> None:
        """End every worker now, whatever it is doing."""
        for process in self._workers.values():
            process.kill()
        for pipe, process in self._workers.items():
            process.join()
            pipe.close()
        self._workers, self._busy = {}, {}

    def _start_worker(self) -> None:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        in_main_thread = threading.current_thread() is threading.main_thread()
        process = context.Process(target=_serve, args=(theirs, in_main_thread))
        with theirs, _ctrl_c_blocked():
            process.start()
            self._workers[ours] = process

    def _send(
        self, function: Callable[[Any], Any], waiting: deque[tuple[int, Any]], answers: _Answers
    ) -> None:
        """Give a waiting item to each worker that has nothing to do."""
        for pipe in self._workers:
            if waiting and pipe not in self._busy:
                number, item = waiting.popleft()
                with self._noticing_death(pipe):
                    pipe.send((function, item))
                self._busy[pipe] = (answers, number)

    def _receive(self) -> None:
        """Collect the answers that come within a second."""
        ready: list[Any] = connection.wait(list(self._busy), timeout=1)
        for pipe in ready:
            answers, number = self._busy.pop(pipe)
            with self._noticing_death(pipe):
                answers[number] = pipe.recv()
        # A dead worker's pipe stays open if the model has started a program that lives on.
        for pipe, process in self._workers.items():
            if not process.is_alive():
                raise self._death_of(pipe)

    @contextmanager
    def _noticing_death(self, pipe: Any) -> Iterator[None]:
        try:
            yield
        except (EOFError, OSError) as error:
            raise self._death_of(pipe) from error

    def _death_of(self, pipe: Any) -> InputError:
        process = self._workers[pipe]
        process.join(_EXIT_SECONDS)
        process.kill()
        process.join()
        status = process.exitcode
        cause = f"signal {-status}" if status < 0 else f"exit status {status}"
        return InputError(
            f"a worker process died ({cause}), perhaps for lack of memory or from a crash in a "
            "theory code. Try again with fewer jobs."
        )


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """A worker inherits this, and so prints no traceback if Ctrl-C comes while it starts."""
    if os.name != "posix":
        yield
        return
    resource_tracker.ensure_running()  # Python would start it with the worker, and unblock Ctrl-C.
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _serve(pipe: Any, started_by_main_thread: bool) -> None:
    """A worker's life: answer tasks until the pipe is closed."""
    _end_with_parent(started_by_main_thread)
    # The parent ends the work. Had we ignored Ctrl-C, so would any program that the model starts.
    signal.signal(signal.SIGINT, lambda number, frame: None)
    if os.name == "posix":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    os.dup2(2, 1)  # standard output holds the report alone
    mpi.set_mpi_disabled()
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send_bytes(_answer(pipe.recv_bytes()))


def _answer(task: bytes) -> bytes:
    try:
        function, item = pickle.loads(task)
        return pickle.dumps(_Answer(function(item)))
    except Exception as error:
        trace = traceback.format_exc()
        try:
            answer = pickle.dumps(_Answer(None, error, trace))
            pickle.loads(answer)
        except Exception:  # Not every kind of error survives pickling.
            answer = pickle.dumps(_Answer(None, RuntimeError(repr(error)), trace))
        return answer


def _end_with_parent(started_by_main_thread: bool) -> None:
    # Linux can end a worker even if compiled code keeps all of Python waiting. It does so when the
    # thread that started the worker ends, and only the main one lives as long as the parent.
    if sys.platform == "linux" and started_by_main_thread:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    threading.Thread(target=_wait_for_parent, daemon=True).start()


def _wait_for_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
