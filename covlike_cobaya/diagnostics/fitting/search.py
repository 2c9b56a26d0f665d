"""The search for a run's best fit, by damped Gauss-Newton steps within the priors' bounds."""

import math
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from covlike_cobaya.core import Likelihood
from covlike_cobaya.diagnostics.fitting.best_fit import BestFit
from covlike_cobaya.diagnostics.fitting.derivatives import Differencer, Tangent
from covlike_cobaya.diagnostics.fitting.terms import LocalRun
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats

_MOST_STEPS, _MOST_RESTARTS, _START_TRIES = 60, 3, 200
#: Gains in the log-posterior: one not worth a step, one that counts as standing still, one that a
#: theory's noise can hide, and one after which the costly derivatives are taken again.
_NO_GAIN, _TINY_GAIN, _SMALL_GAIN, _LARGE_GAIN = 1e-6, 1e-4, 0.02, 0.5
#: How far from the middle quantile of each ref the first start lies, and any later one.
_NEAR, _FAR = 0.05, 0.45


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
        first = None if start is None else run(start)
        if first is None:
            first = _start(run, rng, _NEAR)
        chosen = run.likelihoods | dict(likelihoods or {})
        best = _climb(run, chosen, first)
        for _ in range(_MOST_RESTARTS):
            if best.converged and not any(term.grossly_misfits for term in best.terms.values()):
                break
            with suppress(InputError):  # a start of our own choosing may lie where the model fails
                other = _start(run, rng, _FAR)
                if not np.array_equal(other.point, first.point):
                    best = max(best, _climb(run, chosen, other), key=_log_posterior)
    return best


def _log_posterior(fit: BestFit) -> float:
    """With the likelihoods that were fitted, which may not be the run's own."""
    at = fit.at
    ours = sum(
        term.likelihood.log_like(at.params, at.predictions[name])
        for name, term in fit.terms.items()
    )
    return at.log_prior + at.log_other + ours


def _start(run: Evaluator, rng: np.random.Generator, spread: float) -> Evaluation:
    """A point within ±``spread`` of the middle quantile of each ref or prior, if possible."""
    tried: list[list[float]] = []
    for attempt in range(_START_TRIES):
        # Never the very middle, which is a saddle for a model such as a·b.
        reach = min(spread + _NEAR * attempt, 0.4999)
        levels = 0.5 + reach * rng.uniform(-1, 1, len(run.names))
        values = list(map(_quantile, run.model.prior.ref_pdf, run.priors, levels))
        point = np.clip(values, run.lower, run.upper).tolist()
        if point in tried:  # as happens if every ref is a number
            continue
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
    """Cobaya holds a ref as a distribution, as a number, or as NaN if there is none."""
    if isinstance(ref, Real):
        return float(prior.ppf(level) if math.isnan(ref) else ref)
    return float(ref.ppf(level))


def _climb(run: Evaluator, likelihoods: Mapping[str, Likelihood], at: Evaluation) -> BestFit:
    """Step from ``at`` until nothing is gained. A step that fails is damped, and tried again."""
    differencer, damping = Differencer(run), 0.0
    gains = [math.inf]  # of each step so far, after one that stands for the start
    while True:
        local = LocalRun(likelihoods, run.corrected, at)
        tangent = differencer.linearise(local, moved=gains[-1] > _LARGE_GAIN)
        quadratic, cost = _Quadratic(run, differencer.scales, tangent), local.cost(at)
        _, expected_gain = quadratic.step(damping=0.0)
        if _has_ended(expected_gain, gains, differencer.n_rejected):
            break
        for _ in range(2 if expected_gain < _SMALL_GAIN else 16):
            point, _ = quadratic.step(damping)
            (there,) = differencer.evaluate([point])
            gain = cost - local.cost(there) if there else 0.0
            if there and gain > 0:
                at, damping = there, damping / 30
                gains.append(gain)
                break
            damping = max(10 * damping, 1e-6)
        else:  # no step gained anything
            break
    return BestFit(
        names=run.names,
        at=at,
        terms=local.terms,
        data_sets=[*local.terms, *run.corrected],
        tangent=tangent,
        converged=expected_gain < 10 * _SMALL_GAIN,
        error=str(differencer.errors[0]) if differencer.errors else None,
    )


def _has_ended(expected_gain: float, gains: list[float], n_rejected: int) -> bool:
    if expected_gain < _NO_GAIN or len(gains) > _MOST_STEPS:
        return True
    if expected_gain < _SMALL_GAIN:
        return gains[-1] < _TINY_GAIN
    # There is more to gain, but the last steps got nowhere: an edge must be in the way.
    return n_rejected > 0 and max(gains[-3:]) < _TINY_GAIN


class _Quadratic:
    """The log-posterior about a point: slope·δ − |rows δ|²/2, with δ in units of ``_units``."""

    def __init__(self, run: Evaluator, scales: Floats, tangent: Tangent) -> None:
        joint, n_sampled = tangent.joint, len(scales)
        self._run, self._scales, self._point = run, scales, joint.point[:n_sampled]
        # Add a tiny curvature. Without it, the step along an unconstrained parameter would be
        # infinite.
        prior_curvature = tangent.prior_curvature.clip(min=0)
        prior_curvature[:n_sampled] += 1e-6 / scales**2
        prior_rows = np.diag(np.sqrt(prior_curvature))
        rows = np.vstack([joint.rows, prior_rows, *(data.rows for data in joint.data)])
        slope = joint.pull + tangent.prior_slope + sum(data.pull for data in joint.data)
        # In these units each parameter alone has an error bar of 1.
        self._units = 1 / np.linalg.norm(rows, axis=0)
        self._rows, self._slope = np.linalg.qr(rows * self._units, mode="r"), slope * self._units

    def step(self, damping: float) -> tuple[Floats, float]:
        """The sampled parameters at its maximum within the bounds, and the gain expected there."""
        run, n_sampled, n_all = self._run, len(self._point), len(self._slope)
        units = self._units[:n_sampled]
        # Damping acts like a prior about this point. It is stronger for a parameter whose error
        # bar is near its prior's width, as the step would otherwise cross the whole prior.
        reach = 10 * np.linalg.norm(self._slope) * units / self._scales
        strength = np.sqrt(damping * (1 + reach**2) + 1e-14)
        damping_rows = strength[:, None] * np.eye(n_sampled, n_all)
        triangle = np.linalg.qr(np.vstack([self._rows, damping_rows]), mode="r")
        # The templates' amplitudes have no bounds.
        lower, upper = np.full(n_all, -np.inf), np.full(n_all, np.inf)
        lower[:n_sampled] = (run.lower - self._point) / units
        upper[:n_sampled] = (run.upper - self._point) / units
        # The maximum of the quadratic is the least |triangle δ − target|².
        target = solve_triangular(triangle, self._slope, trans="T")
        move = lsq_linear(triangle, target, (lower, upper), method="bvls", tol=1e-14).x
        gain = self._slope @ move - ((self._rows @ move) ** 2).sum() / 2
        point = self._point + move[:n_sampled] * units
        return np.clip(point, run.lower, run.upper), float(gain)
