"""Improving a step of the search by its fast parameters alone, which needs no slow call.

A straight step leaves a curved ridge, and would have to be shortened. But the fast parameters can
often bring it back to the ridge, and then the long step stands.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from covlike_cobaya.diagnostics.fitting.quadratic import Quadratic
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.stats.arrays import Floats

#: The most rounds of Newton's method, and the step of its finite differences in error bars.
_ROUNDS, _STEP = 8, 0.02
#: A round that gains less than this in the log-posterior is the last.
_SMALL_GAIN = 0.01
#: Only directions that are this many times tighter than the parameters' error bars are followed.
#: Those lead across the ridge. Along it, the quadratic no longer holds after a long step.
_TIGHTER = 30


def settle_fast_parameters(
    run: Evaluator, quadratic: Quadratic, cost: Callable[[Evaluation], float], at: Evaluation
) -> Evaluation:
    """A point with the slow values of ``at``, and a ``cost`` that is lower or the same."""
    axes = _fast_axes(run, quadratic)
    for _ in range(_ROUNDS):
        beside = run.evaluate(at.point + _STEP * axes, on_error=lambda error: None)
        here = cost(at)
        # The curvature along each axis is 1, so Newton's step is just the slope.
        # A slope over a step to one side is too large by half that step.
        slopes = [(cost(there) - here) / _STEP - _STEP / 2 if there else 0.0 for there in beside]
        point = np.clip(at.point - np.array(slopes) @ axes, run.floor, run.ceiling)
        (better,) = run.evaluate([point], on_error=lambda error: None)
        gain = here - cost(better) if better else 0.0
        if better and gain > 0:
            at = better
        if not gain > _SMALL_GAIN:
            break
    return at


def _fast_axes(run: Evaluator, quadratic: Quadratic) -> Floats:
    """Moves of the fast parameters, one a row, along which the damped curvature is the identity."""
    fast, slow = np.flatnonzero(~run.is_slow), np.flatnonzero(run.is_slow)
    with_slow_fixed = quadratic.triangle(np.append(fast, slow))[: len(fast), : len(fast)]
    damping = np.diag(_TIGHTER / np.linalg.norm(quadratic.root[fast], axis=1))
    triangle = np.linalg.qr(np.vstack([with_slow_fixed, damping]), mode="r")
    axes = np.zeros((len(fast), len(run.names)))
    axes[:, fast] = solve_triangular(triangle, np.eye(len(fast))).T
    return axes
