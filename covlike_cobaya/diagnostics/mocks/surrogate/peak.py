"""The highest point of one mock's posterior on the surrogate."""

import math

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from covlike_cobaya.diagnostics.mocks.sampling import Sample
from covlike_cobaya.diagnostics.mocks.sampling.proposal import moments
from covlike_cobaya.diagnostics.mocks.surrogate.target import MockTarget
from covlike_cobaya.stats.arrays import Floats

#: With fewer parameters, a sample's mean or its highest point is near enough to the peak.
_FEWEST_TO_CLIMB = 5
#: The step of a finite difference, in error bars.
_STEP = 1e-6
#: What a step beyond a cut costs, which makes the search turn back.
_BEYOND_A_CUT = 100.0


def find_peak(target: MockTarget, sample: Sample) -> Floats:
    """The sampled parameters there."""
    mean, covariance = moments(sample.positions, sample.weights)
    candidates = np.array([sample.positions[sample.log_posterior.argmax()], mean])
    log_posterior, points = target(candidates, rng=None)
    best = log_posterior.argmax()
    if log_posterior[best] == -math.inf:  # The best linear parameters lie beyond a bound.
        return sample.points[sample.log_posterior.argmax()]
    if points.shape[1] < _FEWEST_TO_CLIMB or not sample.error < math.inf:
        return points[best]
    position = _climb(target, candidates[best], log_posterior[best], np.linalg.cholesky(covariance))
    _, (peak,) = target(position[None], rng=None)
    return peak


def _climb(target: MockTarget, start: Floats, height: float, root: Floats) -> Floats:
    """The search moves by ``root`` times its own variables, so that those are in error bars."""
    steps = np.vstack([np.zeros(len(start)), _STEP * np.eye(len(start))])

    def cost_and_slope(move: Floats) -> tuple[float, Floats]:
        logs, _ = target(start + (move + steps) @ root.T, rng=None)
        if not np.isfinite(logs).all():
            return _BEYOND_A_CUT, np.zeros(len(start))
        return height - logs[0], (logs[0] - logs[1:]) / _STEP

    margins = 10 * _STEP * np.linalg.norm(root, axis=1)  # so that the differences stay inside too
    lower, upper = target.lower + margins - start, target.upper - margins - start
    bounded = np.isfinite(lower) | np.isfinite(upper)
    within_bounds = LinearConstraint(root[bounded], lower[bounded], upper[bounded])
    found = minimize(
        cost_and_slope,
        np.zeros(len(start)),
        jac=True,
        method="SLSQP",
        constraints=[within_bounds] if bounded.any() else [],
        options={"maxiter": 50, "ftol": 1e-6},
    )
    return start + root @ found.x if found.fun < 0 else start
