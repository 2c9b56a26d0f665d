"""Making the calls of a run's model: in a good order, here or in worker processes.

Each worker builds its own Cobaya model from the run's description, and is then sent only points.
"""

import math
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor
from functools import lru_cache, partial
from typing import Any

import dill
import numpy as np
from cobaya.log import LoggedError
from cobaya.model import Model

from covlike_cobaya.diagnostics.parallel.model import (
    Outcome,
    build_model,
    evaluate_point,
    logs_silenced,
    model_entries,
)
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats, Mask

#: A worker is sent about this many seconds of work at a time.
_TASK_SECONDS = 0.5
#: The time of a call is the median of so many.
_TIMED = 5


class Caller:
    """Calls the ``model`` of the run ``info``, with the help of a ``pool`` of workers or none.

    Points that share their slow parameters are called one after another, in one process. Cobaya
    then computes its slow theories once for all of them.

    Attributes
    ----------
    n_calls : int
        How many calls were made.
    """

    def __init__(
        self,
        info: Mapping[str, Any],
        model: Model,
        is_slow: Mask,
        pool: Executor | None,
        workers: int,
    ) -> None:
        self._model, self._is_slow, self._pool, self._workers = model, is_slow, pool, workers
        self.n_calls = 0
        self._slow_values_seen: set[bytes] = set()
        #: The slow values of the last call in this process.
        self._last_slow_values: bytes | None = None
        #: The times of the first calls that changed a slow parameter, and of those that did not.
        self._slow_times: list[float] = []
        self._fast_times: list[float] = []
        if pool:  # dill, unlike pickle, takes the lambdas of a notebook
            # The id makes a worker that has served another run build this model afresh.
            self._recipe = dill.dumps((uuid.uuid4(), model_entries(info)), recurse=True)

    @property
    def n_slow_calls(self) -> int:
        """How many different values of the slow parameters the calls had."""
        return len(self._slow_values_seen)

    @property
    def is_timed(self) -> bool:
        """Whether enough calls were made for `seconds_for`."""
        return bool(self._slow_times) and bool(self._fast_times or self._is_slow.all())

    def seconds_for(self, n_calls: int, n_slow_calls: int) -> float:
        """How long one process takes for so many calls, of which so many are slow."""
        slow, fast = np.median(self._slow_times), np.median(self._fast_times or [0])
        return float(n_slow_calls * slow + (n_calls - n_slow_calls) * fast)

    def call(self, points: Floats) -> Iterator[tuple[int, Outcome]]:
        """Each point's position and what the model gave there, in the order of the calls."""
        for position, outcome in self._call_in_groups(points):
            self.n_calls += 1
            self._slow_values_seen.add(self._slow_values(points[position]))
            yield position, outcome

    def spread(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """``function(item)`` for each item, in order."""
        try:
            yield from (self._pool.map if self._pool else map)(function, items)
        except BrokenExecutor as error:
            raise InputError(
                "a worker process died, perhaps for lack of memory or from a crash in a theory "
                "code. Try again with fewer jobs."
            ) from error

    def with_model(self, function: Callable[[Model, Any], Any]) -> Callable[[Any], Any]:
        """For `spread`: the function, with the model of the process that runs it filled in."""
        if self._pool:
            return partial(_with_model, self._recipe, function)
        return partial(function, self._model)

    def _call_in_groups(self, points: Floats) -> Iterator[tuple[int, Outcome]]:
        by_slow_values: dict[bytes | None, list[int]] = defaultdict(list)
        for position, point in enumerate(points):
            by_slow_values[self._slow_values(point)].append(position)
        # Cobaya still holds the slow results of the last call here, so its like go first.
        for position in by_slow_values.pop(self._last_slow_values, []):
            yield position, self._call_here(points[position])
        groups = list(by_slow_values.values())
        for n_done, group in enumerate(groups):
            if self._pool and self.is_timed and len(groups) - n_done > 1:
                yield from self._call_in_workers(points, groups[n_done:])
                return
            for position in group:
                yield position, self._call_here(points[position])

    def _call_here(self, point: Floats) -> Outcome:
        start = time.perf_counter()
        outcome = evaluate_point(self._model, point)
        if outcome:  # A point that the priors reject does not reach the theories.
            seconds, slow_values = time.perf_counter() - start, self._slow_values(point)
            times = self._fast_times if slow_values == self._last_slow_values else self._slow_times
            is_first_call = self._last_slow_values is None  # which may load and prepare much
            if len(times) < _TIMED and not is_first_call:
                times.append(seconds)
            self._last_slow_values = slow_values
        return outcome

    def _call_in_workers(
        self, points: Floats, groups: list[list[int]]
    ) -> Iterator[tuple[int, Outcome]]:
        seconds = self.seconds_for(sum(map(len, groups)), len(groups))
        # At least four tasks a worker, so that they all finish at about the same time.
        size = math.ceil(len(groups) / max(4 * self._workers, seconds / _TASK_SECONDS))
        tasks = [
            [position for group in groups[start : start + size] for position in group]
            for start in range(0, len(groups), size)
        ]
        answers = self.spread(self.with_model(_evaluate_all), [points[task] for task in tasks])
        for task, outcomes in zip(tasks, answers, strict=True):
            yield from zip(task, outcomes, strict=True)

    def _slow_values(self, point: Floats) -> bytes:
        return point[self._is_slow].tobytes()


@lru_cache(maxsize=1)
def _worker_model(recipe: bytes) -> Model:
    return build_model(dill.loads(recipe)[1])


def _with_model(recipe: bytes, function: Callable[[Model, Any], Any], item: Any) -> Any:
    try:
        with logs_silenced():
            return function(_worker_model(recipe), item)
    except LoggedError as error:  # which does not pickle
        raise InputError(str(error)) from None


def _evaluate_all(model: Model, points: Floats) -> list[Outcome]:
    return [evaluate_point(model, point) for point in points]
