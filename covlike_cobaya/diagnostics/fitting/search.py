"""A run's best fit and its derivatives there, by Gauss-Newton steps within the priors' bounds."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from covlike_cobaya.core import Likelihood
from covlike_cobaya.diagnostics.fitting.derivatives import Differencer, Tangent
from covlike_cobaya.diagnostics.fitting.terms import LocalModel, Term
from covlike_cobaya.diagnostics.parallel.evaluator import Evaluation, Evaluator
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.joint import JointPosterior

_MOST_STEPS, _MOST_RESTARTS, _START_TRIES = 60, 3, 200
#: Gains in the log-posterior: one not worth a step, and one that a theory's noise can hide.
_NO_GAIN, _SMALL_GAIN = 1e-6, 0.02
NOT_CONVERGED = (
    "The search for the best fit did not converge. Give each parameter a ref near the best fit, "
    "and try again."
)


@dataclass(frozen=True, eq=False)
class Combinations:
    """Independent combinations of the parameters, those that one data set measures best first."""

    #: Shape (n_sampled + n_amplitudes, k). Each column is one σ of the whole posterior.
    directions: Floats
    #: Shape (n_data, k): how this data set's model changes along each.
    slopes: Floats
    #: Shape (k,): the part of the precision that comes from these data, from 0 to 1. The rest is
    #: from priors and other likelihoods.
    shares: Floats

    def split(self, least_share: float = 0.5) -> tuple[Floats, Floats | None]:
        """What these data constrain, and what the priors and other likelihoods fix.

        Returns
        -------
        jacobian
            Shape (n_data, p): the slopes of the combinations with at least this share.
        covariance
            Shape (n_data, n_data): how the model scatters when the others vary as the priors and
            other likelihoods allow. None if there are no others.
        """
        own = self.shares >= least_share
        root = self.slopes[:, ~own] / np.sqrt(1 - self.shares[~own])
        return self.slopes[:, own], root @ root.T if root.size else None


@dataclass(frozen=True, eq=False)
class BestFit:
    """The result of `find_best_fit`: a run, linearised at the highest point found.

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
    """

    names: list[str]
    at: Evaluation
    terms: dict[str, Term]
    data_sets: list[str]
    tangent: Tangent
    converged: bool
    error: str | None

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

    def require_converged(self) -> None:
        """Raise `InputError`, with the remedy, if no maximum was found."""
        if not self.converged:
            met = f" On the way it met this error: {self.error}" if self.error else ""
            raise InputError(f"no best fit was found. {NOT_CONVERGED}{met}")

    def combinations(self, name: str) -> Combinations:
        """The combinations of parameters and amplitudes that reach one likelihood.

        Parameters
        ----------
        name
            One of ``terms``.

        Returns
        -------
        Combinations
            Its ``split`` parts what these data constrain from what priors and other data fix.
        """
        directions, shares = self.tangent.joint.shares(self.data_sets.index(name))
        return Combinations(directions, self.tangent.jacobians[name] @ directions, shares)

    def departures(self, run: Evaluator) -> list[float | None]:
        """How far our models leave their tangent when each parameter moves by ±1σ.

        The other parameters follow as the posterior says.

        Parameters
        ----------
        run
            The run that was fitted. It is called twice a parameter.

        Returns
        -------
        list
            Distances in σ of the data; None where the run rejects a point within its bounds.
        """
        count, root = len(self.names), self.posterior.root
        moves = root[:count] @ root.T / self.sigma[:, None]
        moves = np.vstack([-moves, moves])
        points = self.point + moves[:, :count]
        inside = ((points > run.lower) & (points < run.upper)).all(axis=1)
        found = run.evaluate(points[inside], "linearity", on_error=lambda error: None)
        pairs = zip(found, moves[inside], strict=True)
        return [self._departure(there, move) if there else None for there, move in pairs]

    def _departure(self, there: Evaluation, move: Floats) -> float:
        squares, start = 0.0, len(self.names)
        for name, term in self.terms.items():
            residual = term.residual_at(there, move[start : start + len(term.widths)])
            gap = residual - term.residual + self.tangent.jacobians[name] @ move
            squares += float(term.weights @ term.noise.whiten(gap) ** 2)
            start += len(term.widths)
        return math.sqrt(squares)


def find_best_fit(
    run: Evaluator,
    likelihoods: Mapping[str, Likelihood] | None = None,
    start: ArrayLike | None = None,
    seed: int = 0,
) -> BestFit:
    """Climb to a maximum of a run's posterior; if it is a poor one, try from elsewhere.

    Parameters
    ----------
    run
        The run, with at least one likelihood of this package.
    likelihoods
        Core likelihoods to fit in place of the run's own of these names, such as
        ``run.likelihoods[name].replace(data=mock)``. They share the run's model calls.
    start
        The sampled parameters to start from. Default: near the middle of each ``ref``.
    seed
        For the starting points.

    Returns
    -------
    BestFit
        See its ``converged``. If no point at all can be computed, `InputError` says why.
    """
    if not run.names:
        raise InputError("the run samples no parameter. Give at least one a prior.")
    rng = np.random.default_rng(seed)
    with run.stage("best fit", expected_calls=10 * len(run.names) + 5):
        first = (None if start is None else run(start)) or _start(run, rng, 0.05)
        chosen = run.likelihoods | dict(likelihoods or {})
        best = _climb(run, chosen, first)
        for _ in range(_MOST_RESTARTS):
            if best.converged and not any(term.grossly_misfits for term in best.terms.values()):
                break
            with suppress(InputError):  # a start of our own choosing may lie where the model fails
                other = _start(run, rng, 0.45)
                if not np.array_equal(other.point, first.point):
                    best = max(best, _climb(run, chosen, other), key=_log_posterior)
    return best


def _log_posterior(fit: BestFit) -> float:
    """With the likelihoods that were fitted, which may not be the run's own."""
    at = fit.at
    ours = (t.likelihood.log_like(at.params, at.predictions[n]) for n, t in fit.terms.items())
    return at.log_prior + at.log_other + sum(ours)


def _start(run: Evaluator, rng: np.random.Generator, spread: float) -> Evaluation:
    """A point within ±``spread`` of the middle quantile of each ref or prior, if possible."""
    tried: list[list[float]] = []
    for attempt in range(_START_TRIES):
        # Never the very middle, which is a saddle for a model such as a·b.
        levels = 0.5 + min(spread + 0.05 * attempt, 0.4999) * rng.uniform(-1, 1, len(run.names))
        point = list(map(_quantile, run.model.prior.ref_pdf, run.priors, levels))
        if (point := np.clip(point, run.lower, run.upper).tolist()) not in tried:
            tried.append(point)
            if found := run(point):
                return found
    if why := run.why_rejected(tried[0]):
        where = dict(zip(run.names, tried[0], strict=True))
        raise InputError(
            f"no point can be computed ({len(tried)} tried). At {where} the error is {why}"
        )
    raise InputError(
        f"the posterior is zero or the model not finite at all starting points ({len(tried)} "
        "tried). Give each parameter a ref near the best fit."
    )


def _quantile(ref: Any, prior: Any, level: float) -> float:
    if isinstance(ref, Real):
        return float(prior.ppf(level) if math.isnan(ref) else ref)
    return float(ref.ppf(level))


def _climb(run: Evaluator, likelihoods: Mapping[str, Likelihood], at: Evaluation) -> BestFit:
    differencer, local = Differencer(run), None
    damping, gains = 0.0, [np.inf]
    while True:
        local = LocalModel(likelihoods, run.corrected, at, local)
        tangent = differencer.linearise(local, moved=gains[-1] > 0.5)
        quadratic, cost = _Quadratic(run, differencer.scales, tangent), local.cost(at)
        hope = quadratic.step(0.0)[1]
        # Small gains mean the end if little more is hoped for, or if an edge is in the way.
        blocked = differencer.n_rejected and max(gains[-3:]) < 1e-4
        stalled = gains[-1] < 1e-4 if hope < _SMALL_GAIN else blocked
        if hope < _NO_GAIN or stalled or len(gains) > _MOST_STEPS:
            break
        for _ in range(2 if hope < _SMALL_GAIN else 16):
            (there,) = differencer.evaluate([quadratic.step(damping)[0]])
            if there and (gain := cost - local.cost(there)) > 0:
                at, damping, gains = there, damping / 30, [*gains, gain]
                break
            damping = max(10 * damping, 1e-6)
        else:
            break
    error = str(differencer.errors[0]) if differencer.errors else None
    sets = [*local.terms, *run.corrected]
    return BestFit(run.names, at, local.terms, sets, tangent, hope < 10 * _SMALL_GAIN, error)


class _Quadratic:
    """The log-posterior about a point: slope·δ − |rows δ|²/2, with δ in units of ``_units``."""

    def __init__(self, run: Evaluator, scales: Floats, tangent: Tangent) -> None:
        joint = tangent.joint
        self._run, self._scales, self._point = run, scales, joint.point[: len(scales)]
        # A trace of each prior's width gives a direction that nothing constrains a finite step.
        own = tangent.prior_curvature.clip(min=0)
        own[: len(scales)] += 1e-6 / scales**2
        rows = np.vstack([joint.rows, np.diag(np.sqrt(own)), *(d.rows for d in joint.data)])
        slope = joint.pull + tangent.prior_slope + sum(data.pull for data in joint.data)
        self._units = 1 / np.linalg.norm(rows, axis=0)
        self._rows, self._slope = np.linalg.qr(rows * self._units, mode="r"), slope * self._units

    def step(self, damping: float) -> tuple[Floats, float]:
        """The sampled parameters at its maximum within the bounds, and the gain expected there."""
        run, count, size = self._run, len(self._point), len(self._slope)
        # Damping also holds a step to a part of the prior, where a slope has all but vanished.
        reach = 10 * np.linalg.norm(self._slope) * self._units[:count] / self._scales
        brake = np.sqrt(damping * (1 + reach**2) + 1e-14)[:, None] * np.eye(size)[:count]
        triangle = np.linalg.qr(np.vstack([self._rows, brake]), mode="r")
        bounds = np.full((2, size), [[-np.inf], [np.inf]])
        bounds[:, :count] = ([run.lower, run.upper] - self._point) / self._units[:count]
        target = solve_triangular(triangle, self._slope, trans="T")
        move = lsq_linear(triangle, target, tuple(bounds), method="bvls", tol=1e-14).x
        gain = self._slope @ move - ((self._rows @ move) ** 2).sum() / 2
        point = self._point + (move * self._units)[:count]
        return np.clip(point, run.lower, run.upper), float(gain)
