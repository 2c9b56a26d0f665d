"""The result of the search: a whole run, linearised at its best fit."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from covlike_cobaya.diagnostics.fitting.derivatives import Tangent
from covlike_cobaya.diagnostics.fitting.linear_fit import Combinations, LinearFit, Neighbour
from covlike_cobaya.diagnostics.fitting.terms import Term
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.joint import Cut, JointPosterior

#: A model is too noisy if that moves its best fit by this many error bars. The error bars are then
#: some 5 % too small.
MOST_BLUR = 0.3


@dataclass(frozen=True)
class OtherPeak:
    """A second maximum of the posterior, which holds a share of the probability that matters."""

    #: The sampled parameters there, by name.
    point: dict[str, float]
    #: By how much its log-posterior is lower than the best fit's.
    lower_by: float
    #: The parameters that have clearly other values there than at the best fit.
    differs_in: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        where = listing(f"{name} = {self.point[name]:.4g}" for name in self.differs_in)
        return (
            f"The posterior has a second peak, at {where}, where its logarithm is lower by "
            f"{self.lower_by:.1f}."
        )


@dataclass(frozen=True, eq=False)
class BestFit:
    """The result of `find_best_fit`: a run, linearised at the highest point found.

    ``fit[name]`` is the linear fit of one of its ``data_sets``, with that likelihood's error bars,
    goodness of fit and non-linearity.

    Attributes
    ----------
    names, at
        The sampled parameters, and the run's `Evaluation` at the best fit.
    terms
        For each core likelihood by name: its ``residual``, ``jacobian`` and ``templates``.
    tangent, data_sets
        The linearised run, and the names of its data sets: the terms, then any `Corrected`.
    converged
        Whether the point is a maximum.
    error
        The first error met on the way that would stop a chain, or None.
    other_peaks
        Any other maxima that the search found, the highest first.
    blur
        How far the model's numerical noise may have moved the best fit, in error bars.
    """

    names: list[str]
    at: Evaluation
    terms: dict[str, Term]
    data_sets: list[str]
    tangent: Tangent
    converged: bool
    error: str | None
    other_peaks: list[OtherPeak] = field(default_factory=list)
    blur: float = 0.0

    def __getitem__(self, name: str) -> LinearFit:
        if name not in self.data_sets:
            raise KeyError(name)
        return LinearFit(self, name)

    @property
    def point(self) -> Floats:
        """The sampled parameters, in the order of ``names``."""
        return self.at.point

    @cached_property
    def posterior(self) -> JointPosterior:
        """The linearised posterior of the sampled parameters and the templates' amplitudes."""
        return self.tangent.joint.posterior(0)

    @property
    def covariance(self) -> Floats:
        """The sampled parameters' covariance in it, which the priors keep finite."""
        root = self.posterior.root[: len(self.names)]
        return root @ root.T

    @property
    def sigma(self) -> Floats:
        """The square root of its diagonal."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def trouble(self) -> str | None:
        """Why no maximum was found, with the remedy; None if one was."""
        if self.converged:
            return None
        if self.blur >= MOST_BLUR:
            return (
                "The model is too noisy to take its derivatives: its numerical noise would move "
                f"the best fit by {self.blur:.2g} error bars. Raise the theory code's accuracy."
            )
        return (
            "The search for the best fit did not converge. Give each parameter a ref near the "
            "best fit, and try again."
        )

    @property
    def measured(self) -> list[str]:
        """The sampled parameters on whose error bars the ``data_sets`` bear."""
        is_measured = self.tangent.joint.is_measured
        return [name for i, name in enumerate(self.names) if is_measured[i]]

    def edges(self, run: Evaluator) -> list[Cut]:
        """The bounds of each sampled parameter, and the walls that were found near the best fit.

        Parameters
        ----------
        run
            The run that was fitted.
        """
        bounds = map(Cut, np.eye(len(self.names)), run.floor, run.ceiling)
        return [*bounds, *self.tangent.joint.cuts]

    def require_converged(self) -> None:
        """Raise `InputError`, with the remedy, if no maximum was found."""
        if not self.converged:
            met = f" On the way it met this error: {self.error}" if self.error else ""
            raise InputError(f"no best fit was found. {self.trouble}{met}")

    def combinations(self, name: str) -> Combinations:
        """The combinations of parameters and amplitudes that reach one likelihood.

        Their ``split`` parts what these data constrain from what priors and other data fix.

        Parameters
        ----------
        name
            One of ``terms``.
        """
        return self[name].combinations

    def neighbours(self, run: Evaluator) -> list[Neighbour | None]:
        """The run where each parameter in turn is off by ±1σ, and the others follow it.

        A move that would leave the priors' bounds is shortened. The result has None where the run
        rejects a point all the same.

        Parameters
        ----------
        run
            The run that was fitted. It is called twice a parameter.
        """
        n_sampled, root = len(self.names), self.posterior.root
        one_sigma = root[:n_sampled] @ root.T / self.sigma[:, None]
        moves = [self._within_bounds(run, move) for move in (*-one_sigma, *one_sigma)]
        points = [self.point + move[:n_sampled] for move in moves]
        found = run.evaluate(points, "testing for linearity", on_error=lambda error: None)
        return [
            Neighbour(there, move) if there else None
            for there, move in zip(found, moves, strict=True)
        ]

    def departures(self, run: Evaluator) -> list[float | None]:
        """How far our models leave their tangent at each of `neighbours`, in σ of the data.

        Parameters
        ----------
        run
            The run that was fitted. It is called twice a parameter.
        """
        return [
            math.hypot(*(self[name].departure(neighbour) for name in self.terms))
            if neighbour
            else None
            for neighbour in self.neighbours(run)
        ]

    def nonlinearity(self, neighbours: list[Neighbour | None]) -> float | None:
        """The largest non-linearity among our likelihoods; None if there is none to measure.

        Parameters
        ----------
        neighbours
            From `neighbours`.
        """
        each = [self[name].nonlinearity(neighbours) for name in self.terms]
        return max((value for value in each if value is not None), default=None)

    def _within_bounds(self, run: Evaluator, move: Floats) -> Floats:
        step = move[: len(self.names)]
        room = np.where(step > 0, run.ceiling - self.point, self.point - run.floor)
        moving = np.abs(step) > 1e-9 * self.sigma
        share_that_fits = (0.99 * room[moving] / np.abs(step[moving])).min(initial=1.0)
        # A parameter that moves only by rounding stays put, as it may sit on its bound.
        move = move.copy()
        move[: len(step)][~moving] = 0
        return share_that_fits * move
