"""Evaluate a run's model at many points: in this process, in several, or on MPI ranks.

Each worker builds its own Cobaya model from the run's description, and is then sent only points.
Results come back in order, so they do not depend on the number of workers.
"""

import logging
import math
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import dill
import numpy as np
from cobaya.log import LoggedError
from cobaya.model import Model, get_model
from cobaya.tools import PythonPath
from numpy.typing import ArrayLike
from tqdm import tqdm

from covlike_cobaya.core import Likelihood, Predicted
from covlike_cobaya.diagnostics.parallel.workers import process_pool
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count
from covlike_cobaya.stats import Form
from covlike_cobaya.stats.arrays import Floats

#: The entries of a run file that make its model.
MODEL_KEYS = (
    *("likelihood", "params", "prior", "theory"),
    *("auto_params", "packages_path", "stop_at_error"),
)
#: A worker is sent about this many seconds of work at a time.
_TASK_SECONDS = 0.5


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A run at one point where its posterior is not zero."""

    #: The sampled parameters, in the order of `Evaluator.names`.
    point: Floats
    #: Every input parameter by name, as a likelihood's ``log_like`` takes them.
    params: dict[str, Any]
    #: For each of `Evaluator.likelihoods`, the model's prediction.
    predictions: dict[str, Predicted]
    #: ln L of every likelihood in the run.
    log_likes: dict[str, float]
    #: The logarithm of the parameters' own priors, and of those in the run's ``prior`` block.
    log_prior: float
    log_external: float
    #: All else that does not depend on our data: ``log_external``, the likelihoods in
    #: `Evaluator.others`, and whatever a subclass adds to ``logp``.
    log_other: float
    log_posterior: float
    #: The derived parameters, in the order of the model's ``derived_params``.
    derived: Floats


class Evaluator:
    """A run's Cobaya model, evaluated here or by workers. Use it in a ``with`` statement.

    Parameters
    ----------
    info
        The contents of a run file, or any input for Cobaya's ``get_model``.
    jobs
        The number of processes, or an executor such as that of `mpi_executor`. A script that
        asks for several processes needs the usual ``if __name__ == "__main__":``.

    Attributes
    ----------
    model
        The Cobaya model in this process.
    names, priors, lower, upper
        The sampled parameters, their priors as frozen SciPy distributions, and their bounds.
    others
        The names of the run's likelihoods that are not among `likelihoods`.
    n_calls
        How many points have been evaluated.
    """

    def __init__(self, info: Mapping[str, Any], jobs: int | Executor = 1) -> None:
        self._exits = ExitStack()
        self.model = self._exits.enter_context(build_model(info))
        self.names = list(self.model.parameterization.sampled_params())
        self.priors = list(self.model.prior.pdf)
        bounds = np.array([prior.support() for prior in self.priors], float)
        self.lower, self.upper = bounds.reshape(-1, 2).T
        self.others = [name for name in self.model.likelihood if name not in _ours(self.model)]
        self.n_calls = 0
        self._seconds_a_call: float | None = None
        self._bar: tqdm | None = None
        self._pool: Executor | None = None
        if isinstance(jobs, Executor):
            self._pool, self.workers = jobs, getattr(jobs, "num_workers", os.cpu_count() or 1)
        else:
            self.workers = as_count(jobs, "jobs")
            if self.workers > 1:
                self._pool = self._exits.enter_context(process_pool(self.workers))
        if self._pool:  # dill, unlike pickle, takes the lambdas of a notebook
            described = {key: info[key] for key in MODEL_KEYS if key in info}
            self._recipe = dill.dumps((uuid.uuid4(), described), recurse=True)

    def __enter__(self) -> "Evaluator":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._exits.__exit__(*exception)

    @property
    def likelihoods(self) -> dict[str, Likelihood]:
        """The run's core likelihoods, by name."""
        return {name: like.likelihood for name, like in _ours(self.model).items()}

    @property
    def corrected(self) -> dict[str, Form]:
        """The form of each `Corrected` likelihood. These are among ``others``."""
        likes = self.model.likelihood.items()
        return {name: like._correction.form for name, like in likes if hasattr(like, "_correction")}

    def __call__(self, point: ArrayLike) -> Evaluation | None:
        """`evaluate` for one point."""
        return self.evaluate([point])[0]

    def evaluate(
        self,
        points: Any,
        label: str | None = "model",
        on_error: Callable[[InputError], object] | None = None,
    ) -> list[Evaluation | None]:
        """The run at each point, in order.

        Parameters
        ----------
        points
            Shape (n_points, n_sampled).
        label
            What the progress bar says, outside a `stage`. None shows no bar.
        on_error
            If given, it is called with any error that would stop a chain, and that point gives
            None. Otherwise the error is raised.

        Returns
        -------
        list
            An `Evaluation` for each point, or None where the posterior is zero.
        """
        points = np.array(points, dtype=float).reshape(len(points), len(self.names))
        found: list[Evaluation | None] = []
        with nullcontext(self._bar) if self._bar is not None else self.stage(label) as bar:
            bar.total = max(bar.total, bar.n + len(points))
            for result in self._results(points):
                self.n_calls += 1
                bar.update()
                if isinstance(result, InputError):
                    if on_error is None:
                        raise result
                    on_error(result)
                found.append(result if isinstance(result, Evaluation) else None)
        return found

    @contextmanager
    def stage(self, label: str | None, expected_calls: int = 0) -> Iterator[tqdm]:
        """One progress bar for all the evaluations inside.

        Parameters
        ----------
        label, expected_calls
            What the bar says, and its total, which grows if it has to.

        Returns
        -------
        context manager
        """
        outer = self._bar
        with progress(label, expected_calls) as self._bar:
            try:
                yield self._bar
                self._bar.total = self._bar.n
            finally:
                self._bar = outer

    def map(
        self, function: Callable[[Any], Any], items: Sequence[Any], label: str | None
    ) -> list[Any]:
        """Spread other work over the same workers.

        Parameters
        ----------
        function, items, label
            A function and its arguments, all of which must pickle, and what the bar says.

        Returns
        -------
        list
            ``function(item)`` for each item, in order.
        """
        return list(progress(label, len(items), " tasks", self._spread(function, items)))

    def map_with_model(
        self, function: Callable[[Model, Any], Any], items: Sequence[Any], label: str | None
    ) -> list[Any]:
        """As `map`, for ``function(model, item)`` with the worker's own Cobaya model.

        Parameters
        ----------
        function, items, label
            As for `map`.

        Returns
        -------
        list
        """
        if self._pool:
            return self.map(partial(_with_model, self._recipe, function), items, label)
        return self.map(partial(function, self.model), items, label)

    def why_rejected(self, point: ArrayLike) -> str | None:
        """The error that Cobaya hides when a theory code or a likelihood fails.

        Parameters
        ----------
        point
            Shape (n_sampled,).

        Returns
        -------
        str or None
        """
        lenient = [part for part in self.model.components if not part.stop_at_error]
        try:
            for part in lenient:
                part.stop_at_error = True
            with np.errstate(all="ignore"):
                self.model.logposterior(np.asarray(point, dtype=float), cached=False)
        except Exception as error:  # another package's, of any kind
            return f"{type(error).__name__}: {str(error).strip()}"
        finally:
            for part in lenient:
                part.stop_at_error = False
        return None

    def _results(self, points: Floats) -> Iterator[Evaluation | InputError | None]:
        # The first calls are made here, to learn how long one takes.
        while len(points) and not (self._pool and self._seconds_a_call and len(points) > 1):
            start = time.perf_counter()
            result, points = _evaluate(self.model, points[0]), points[1:]
            if result:
                self._seconds_a_call = time.perf_counter() - start
            yield result
        if len(points) and self._seconds_a_call:
            size = math.ceil(
                min(len(points) / self.workers / 4, _TASK_SECONDS / self._seconds_a_call)
            )
            tasks = [points[start : start + size] for start in range(0, len(points), size)]
            for results in self._spread(partial(_with_model, self._recipe, _evaluate_all), tasks):
                yield from results

    def _spread(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        try:
            yield from (self._pool.map if self._pool else map)(function, items)
        except BrokenExecutor as error:
            raise InputError(
                "a worker process died, perhaps for lack of memory or from a crash in a theory "
                "code. Try again with fewer jobs."
            ) from error


def build_model(info: Mapping[str, Any]) -> Model:
    """The Cobaya model of a run, without its sampler or output. Nothing is written to disk."""
    try:
        with PythonPath("."):
            return get_model({key: info[key] for key in MODEL_KEYS if key in info})
    except InputError:
        raise
    except (ImportError, OSError, TypeError, ValueError, KeyError, AttributeError) as error:
        raise InputError(
            f"Cobaya cannot set this run up ({type(error).__name__}: {error}). Run "
            "cobaya-run --test on it for the details."
        ) from error


def progress(
    label: str | None,
    total: int | None = None,
    unit: str = " calls",
    items: Iterable[Any] | None = None,
) -> tqdm:
    """A progress bar with the time left, on standard error. Quick work shows none."""
    interval = 0.2 if sys.stderr.isatty() else 10  # a log file keeps every update
    delay = math.inf if label is None else 2
    return tqdm(items, label, total, unit=unit, delay=delay, mininterval=interval, miniters=1)


@lru_cache(maxsize=1)
def _worker_model(recipe: bytes) -> Model:
    return build_model(dill.loads(recipe)[1])


def _with_model(recipe: bytes, function: Callable[[Model, Any], Any], item: Any) -> Any:
    before = logging.root.manager.disable
    logging.disable()  # a worker would repeat what the first model has said
    try:
        return function(_worker_model(recipe), item)
    except LoggedError as error:  # which does not pickle
        raise InputError(str(error)) from None
    finally:
        logging.disable(before)


def _evaluate_all(model: Model, points: Floats) -> list[Evaluation | InputError | None]:
    return [_evaluate(model, point) for point in points]


def _ours(model: Model) -> dict[str, Any]:
    likes = model.likelihood.items()
    return {name: like for name, like in likes if hasattr(type(like), "current_prediction")}


def _evaluate(model: Model, point: Floats) -> Evaluation | InputError | None:
    try:
        with np.errstate(all="ignore"):
            result = model.logposterior(point)
    except (InputError, LoggedError) as error:
        return InputError(str(error))
    except Exception as error:  # the user's own code
        where = dict(zip(model.prior.params, point.tolist(), strict=True))
        return InputError(
            f"the model raised {type(error).__name__} ({error}) at {where}. Mend it, or narrow "
            "the priors; cobaya-run shows the traceback."
        )
    if not math.isfinite(result.logpost):
        return None
    ours, params = _ours(model), dict(model.provider.params)
    log_likes = dict(zip(model.likelihood, result.loglikes.tolist(), strict=True))
    predictions = {name: like.current_prediction for name, like in ours.items()}
    log_external = float(sum(result.logpriors[1:]))
    log_other = log_external + sum(v for name, v in log_likes.items() if name not in ours)
    for name, like in ours.items():
        params |= like.current_state["params"]  # with those that a theory computed
        if not all(m.__module__.startswith("covlike_cobaya.") for m in (like.logp, like.calculate)):
            log_other += log_likes[name] - like.likelihood.log_like(params, predictions[name])
    logs = result.logpriors[0], log_external, log_other, result.logpost
    return Evaluation(point, params, predictions, log_likes, *logs, np.array(result.derived))
