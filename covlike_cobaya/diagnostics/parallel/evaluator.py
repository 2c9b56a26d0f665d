"""The `Evaluator`: a Cobaya run, as every diagnostic sees it.

Results come back in the order of the points, so they do not depend on the number of workers.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.model import Model
from numpy.typing import ArrayLike
from tqdm import tqdm

from covlike_cobaya.core import Likelihood
from covlike_cobaya.diagnostics.parallel.cache import Cache
from covlike_cobaya.diagnostics.parallel.cache_file import CacheFile
from covlike_cobaya.diagnostics.parallel.caller import Caller
from covlike_cobaya.diagnostics.parallel.forecast import Forecast
from covlike_cobaya.diagnostics.parallel.model import (
    Evaluation,
    Outcome,
    build_model,
    our_likelihoods,
)
from covlike_cobaya.diagnostics.parallel.progress import progress
from covlike_cobaya.diagnostics.parallel.speeds import slow_parameters
from covlike_cobaya.diagnostics.parallel.workers import process_pool
from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.switching.correction import correction_of
from covlike_cobaya.options import as_count
from covlike_cobaya.stats import Form
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.joint import prior_scales
from covlike_cobaya.stats.periodic import TurnedPrior, nearest_to

#: A stage that outgrows its bar gets one this many times as long as it has come.
_BAR_GROWTH = 1.25


class Evaluator:
    """A run's Cobaya model, evaluated here or by workers. Use it in a ``with`` statement.

    Parameters
    ----------
    info
        The contents of a run file, or any input for Cobaya's ``get_model``.
    jobs
        The number of processes, or an executor such as that of `mpi_executor`. A script that
        asks for several processes needs the usual ``if __name__ == "__main__":``.
    cache
        A file in which every call is kept. Calls that it holds for this same model are not made
        again. They give NaN for a derived parameter that depends on the data, such as a χ².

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
    is_slow
        For each sampled parameter, whether changing it makes a slow theory compute again. All are
        slow in a run that has no faster ones.
    n_calls, n_cached_calls
        How many points have been evaluated, and how many of them came from the cache.
    """

    def __init__(
        self, info: Mapping[str, Any], jobs: int | Executor = 1, *, cache: str | Path | None = None
    ) -> None:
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
        self.is_slow = slow_parameters(self.model)
        self.n_calls = self.n_cached_calls = 0
        self._slow_values: set[bytes] = set()
        self._bar: tqdm | None = None
        self._forecast: Forecast | None = None
        pool: Executor | None = None
        if isinstance(jobs, Executor):
            pool, self.workers = jobs, getattr(jobs, "num_workers", os.cpu_count() or 1)
        else:
            self.workers = as_count(jobs, "jobs")
            if self.workers > 1:
                pool = self._exits.enter_context(process_pool(self.workers))
        self._caller = Caller(info, self.model, self.is_slow, pool, self.workers)
        self._cache: Cache | None = None
        if cache is not None:
            file = self._exits.enter_context(closing(CacheFile(Path(cache).expanduser())))
            self._cache = Cache(file, info, self.model, self._caller)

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

    @property
    def effort(self) -> int:
        """`n_calls`, but without the points that differ from another in fast parameters alone."""
        return self.n_calls if self.is_slow.all() else len(self._slow_values)

    @property
    def n_model_calls(self) -> int:
        """How often the model was really called."""
        return self._caller.n_calls

    @property
    def n_slow_calls(self) -> int:
        """How many different values of the slow parameters those calls had."""
        return self._caller.n_slow_calls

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
        self._slow_values.update(point.tobytes() for point in points[:, self.is_slow])
        outcomes: list[Outcome] = [None] * len(points)
        with self._bar_for(label, len(points)) as bar:
            for position, outcome in self._outcomes(self.wrap(points)):
                self.n_calls += 1
                bar.update()
                if isinstance(outcome, InputError) and on_error is None:
                    raise outcome
                outcomes[position] = outcome
        found: list[Evaluation | None] = []
        for point, outcome in zip(points, outcomes, strict=True):
            if isinstance(outcome, InputError) and on_error is not None:
                on_error(outcome)
            # It keeps the point as it was asked for, so that differences ignore any seam.
            found.append(replace(outcome, point=point) if isinstance(outcome, Evaluation) else None)
        return found

    def expect(self, forecast: Forecast) -> None:
        """Print what the work will cost, as soon as the first calls have been timed.

        Parameters
        ----------
        forecast
            About how many calls lie ahead.
        """
        self._forecast = forecast

    def leave_note(self, topic: str, points: ArrayLike) -> None:
        """Tell later runs with the same cache about some points. With no cache, do nothing.

        Parameters
        ----------
        topic, points
            What they are, and an array of shape (n_points, n_sampled).
        """
        if self._cache:
            self._cache.leave_note(topic, np.asarray(points))

    def earlier_notes(self, topic: str) -> list[Floats]:
        """What other runs of this model had left in the cache when this run first started.

        A run that is started again finds the same notes, and so takes the same steps.

        Parameters
        ----------
        topic
            As given to `leave_note`.
        """
        return self._cache.earlier_notes(topic) if self._cache else []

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
        return list(progress(label, len(items), " tasks", self._caller.spread(function, items)))

    def map_with_model(
        self, function: Callable[[Model, Any], Any], items: Sequence[Any], label: str | None
    ) -> list[Any]:
        """As `map`, for ``function(model, item)`` with the worker's own Cobaya model.

        Parameters
        ----------
        function, items, label
            As for `map`.
        """
        return self.map(self._caller.with_model(function), items, label)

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

    @contextmanager
    def _bar_for(self, label: str | None, n_calls: int) -> Iterator[tqdm]:
        """The bar of the present `stage`, which stays short of its end; or one for these calls."""
        if self._bar is None:
            with self.stage(label, n_calls) as bar:
                yield bar
            return
        needed = self._bar.n + n_calls
        if needed > 0.98 * self._bar.total:
            self._bar.total = math.ceil(_BAR_GROWTH * needed)
        yield self._bar

    def _outcomes(self, points: Floats) -> Iterator[tuple[int, Outcome]]:
        """Each point's position and outcome: from the cache, or else from the model."""
        recalled = self._cache.recall(points) if self._cache else {}
        self.n_cached_calls += len(recalled)
        yield from recalled.items()
        missing = [position for position in range(len(points)) if position not in recalled]
        for number, outcome in self._caller.call(points[missing]):
            if self._cache:
                self._cache.keep(points[missing[number]], outcome)
            if self._forecast and self._caller.is_timed:
                self._forecast.show(self._caller, self.workers, has_cache=bool(self._cache))
                self._forecast = None
            yield missing[number], outcome


def _range_to_search(prior: Any) -> Floats:
    """A prior's bounds. If its density is infinite at one, as a beta's can be, we stop short."""
    bounds = np.array(prior.support(), dtype=float)
    with np.errstate(all="ignore"):
        return np.where(prior.logpdf(bounds) == np.inf, prior.ppf([0.05, 0.95]), bounds)


@contextmanager
def evaluator_of(
    run: Mapping[str, Any] | Evaluator, jobs: int | Executor, cache: str | Path | None = None
) -> Iterator[Evaluator]:
    """A new `Evaluator` for the contents of a run file. One that is given is left open."""
    if isinstance(run, Evaluator):
        yield run
    else:
        with Evaluator(run, jobs, cache=cache) as new:
            yield new
