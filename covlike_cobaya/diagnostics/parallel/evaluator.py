"""The `Evaluator`: a Cobaya run, as every diagnostic sees it.

Each worker builds its own Cobaya model from the run's description, and is then sent only points.
Results come back in order, so they do not depend on the number of workers.
"""

import math
import os
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import dill
import numpy as np
from cobaya.log import LoggedError
from cobaya.model import Model
from numpy.typing import ArrayLike
from tqdm import tqdm

from covlike_cobaya.core import Likelihood
from covlike_cobaya.diagnostics.parallel.model import (
    Evaluation,
    build_model,
    evaluate_point,
    logs_silenced,
    model_entries,
    our_likelihoods,
)
from covlike_cobaya.diagnostics.parallel.progress import progress
from covlike_cobaya.diagnostics.parallel.workers import process_pool
from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.switching.correction import correction_of
from covlike_cobaya.options import as_count
from covlike_cobaya.stats import Form
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.joint import prior_scales
from covlike_cobaya.stats.periodic import TurnedPrior, nearest_to

#: A worker is sent about this many seconds of work at a time.
_TASK_SECONDS = 0.5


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
    info, model
        The run as given, and its Cobaya model in this process.
    names, priors, lower, upper
        The sampled parameters, their priors as frozen SciPy distributions, and their bounds.
    prior_scales
        Half of the central 68 % range of each of those priors.
    periods, floor, ceiling
        The period of each, which is 0 unless it is ``periodic``; and the bounds that a fit may not
        cross. A periodic parameter has none, and may be given any value.
    others
        The names of the run's likelihoods that are not among `likelihoods`.
    n_calls
        How many points have been evaluated.
    """

    def __init__(self, info: Mapping[str, Any], jobs: int | Executor = 1) -> None:
        self.info, self._exits = info, ExitStack()
        self.model = self._exits.enter_context(build_model(info))
        self.names = list(self.model.parameterization.sampled_params())
        self.priors = list(self.model.prior.pdf)
        bounds = np.array([prior.support() for prior in self.priors], float)
        self.lower, self.upper = bounds.reshape(-1, 2).T
        self.prior_scales = prior_scales(self.priors)
        entries = self.model.parameterization.sampled_params_info().values()
        is_periodic = np.array([bool(entry.get("periodic")) for entry in entries], dtype=bool)
        self.periods = np.where(is_periodic, self.upper - self.lower, 0.0)
        lowest, highest = np.reshape([_range_to_search(prior) for prior in self.priors], (-1, 2)).T
        self.floor = np.where(is_periodic, -np.inf, lowest)
        self.ceiling = np.where(is_periodic, np.inf, highest)
        self.others = [
            name for name in self.model.likelihood if name not in our_likelihoods(self.model)
        ]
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
            # The id makes a worker that has served another run build this model afresh.
            self._recipe = dill.dumps((uuid.uuid4(), model_entries(info)), recurse=True)

    def __enter__(self) -> "Evaluator":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._exits.__exit__(*exception)

    @property
    def likelihoods(self) -> dict[str, Likelihood]:
        """The run's core likelihoods, by name."""
        return {name: like.likelihood for name, like in our_likelihoods(self.model).items()}

    @property
    def corrected(self) -> dict[str, Form]:
        """The form of each `Corrected` likelihood. These are among ``others``."""
        corrections = {name: correction_of(like) for name, like in self.model.likelihood.items()}
        return {name: found.form for name, found in corrections.items() if found}

    def wrap(self, points: ArrayLike) -> Floats:
        """The same points, with each periodic parameter brought into the range of its prior.

        Parameters
        ----------
        points
            Shape (..., n_sampled).
        """
        moved = nearest_to(self.lower + self.periods / 2, points, self.periods)
        return np.where(self.periods > 0, moved.clip(self.lower, self.upper), moved)

    def priors_about(self, point: Floats) -> list[Any]:
        """The `priors`, with the seam of each periodic one moved as far as it can be from a point.

        Parameters
        ----------
        point
            Shape (n_sampled,).
        """
        return [
            TurnedPrior(prior, value) if period else prior
            for prior, value, period in zip(self.priors, point, self.periods, strict=True)
        ]

    def priors_allow(self, point: ArrayLike) -> bool:
        """Whether no prior is zero at a point. No likelihood or theory is called.

        Parameters
        ----------
        point
            Shape (n_sampled,).
        """
        try:
            with np.errstate(all="ignore"):
                return bool(self.model.prior.logp(self.wrap(point)) > -np.inf)
        except Exception:  # the user's function, at a point of our choosing
            return False

    def __call__(self, point: ArrayLike) -> Evaluation | None:
        """`evaluate` for one point."""
        return self.evaluate([point])[0]

    def evaluate(
        self,
        points: Any,
        label: str | None = "model",
        on_error: Callable[[InputError], object] | None = None,
    ) -> list[Evaluation | None]:
        """An `Evaluation` at each point, in order; None where the posterior is zero.

        Parameters
        ----------
        points
            Shape (n_points, n_sampled).
        label
            What the progress bar says, outside a `stage`. None shows no bar.
        on_error
            If given, it is called with any error that would stop a chain, and that point gives
            None. Otherwise the error is raised.
        """
        points = np.array(points, dtype=float).reshape(len(points), len(self.names))
        found: list[Evaluation | None] = []
        stage = self.stage(label) if self._bar is None else nullcontext(self._bar)
        with stage as bar:
            bar.total = max(bar.total, bar.n + len(points))
            for point, result in zip(points, self._results(self.wrap(points)), strict=True):
                self.n_calls += 1
                bar.update()
                if isinstance(result, InputError):
                    if on_error is None:
                        raise result
                    on_error(result)
                # It keeps the point as it was asked for, so that differences ignore any seam.
                found.append(
                    replace(result, point=point) if isinstance(result, Evaluation) else None
                )
        return found

    @contextmanager
    def stage(self, label: str | None, expected_calls: int = 0) -> Iterator[tqdm]:
        """One progress bar for all the evaluations inside.

        Parameters
        ----------
        label, expected_calls
            What the bar says, and its total, which grows if it has to.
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
        """``function(item)`` for each item, in order, spread over the same workers.

        Parameters
        ----------
        function, items, label
            A function and its arguments, all of which must pickle, and what the bar says.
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
        """
        if self._pool:
            return self.map(partial(_with_model, self._recipe, function), items, label)
        return self.map(partial(function, self.model), items, label)

    def why_rejected(self, point: ArrayLike) -> str | None:
        """The error that Cobaya hides when a theory code or a likelihood fails, if any.

        Parameters
        ----------
        point
            Shape (n_sampled,).
        """
        lenient = [part for part in self.model.components if not part.stop_at_error]
        try:
            for part in lenient:
                part.stop_at_error = True
            with np.errstate(all="ignore"):
                self.model.logposterior(self.wrap(point), cached=False)
        except Exception as error:  # another package's, of any kind
            return f"{type(error).__name__}: {str(error).strip()}"
        finally:
            for part in lenient:
                part.stop_at_error = False
        return None

    def _results(self, points: Floats) -> Iterator[Evaluation | InputError | None]:
        for done, point in enumerate(points):
            # Calls are made here until one has shown how long they take.
            if self._pool and self._seconds_a_call and len(points) - done > 1:
                yield from self._from_workers(points[done:], self._seconds_a_call)
                return
            start = time.perf_counter()
            result = evaluate_point(self.model, point)
            if result:
                self._seconds_a_call = time.perf_counter() - start
            yield result

    def _from_workers(
        self, points: Floats, seconds_a_call: float
    ) -> Iterator[Evaluation | InputError | None]:
        # At least four tasks a worker, so that they all finish at about the same time.
        size = math.ceil(min(len(points) / self.workers / 4, _TASK_SECONDS / seconds_a_call))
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


def _range_to_search(prior: Any) -> Floats:
    """A prior's bounds. If its density is infinite at one, as a beta's can be, we stop short."""
    bounds = np.array(prior.support(), dtype=float)
    with np.errstate(all="ignore"):
        return np.where(prior.logpdf(bounds) == np.inf, prior.ppf([0.05, 0.95]), bounds)


@contextmanager
def evaluator_of(run: Mapping[str, Any] | Evaluator, jobs: int | Executor) -> Iterator[Evaluator]:
    """A new `Evaluator` for the contents of a run file. One that is given is left open."""
    if isinstance(run, Evaluator):
        yield run
    else:
        with Evaluator(run, jobs) as new:
            yield new


@lru_cache(maxsize=1)
def _worker_model(recipe: bytes) -> Model:
    return build_model(dill.loads(recipe)[1])


def _with_model(recipe: bytes, function: Callable[[Model, Any], Any], item: Any) -> Any:
    try:
        with logs_silenced():
            return function(_worker_model(recipe), item)
    except LoggedError as error:  # which does not pickle
        raise InputError(str(error)) from None


def _evaluate_all(model: Model, points: Floats) -> list[Evaluation | InputError | None]:
    return [evaluate_point(model, point) for point in points]
