"""How noisy a run's model is. Theory codes that integrate or interpolate are never quite smooth."""

import math

import numpy as np

from covlike_cobaya.diagnostics.fitting.terms import FIRST_WRAPPED, LocalRun
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.stats.arrays import Floats

#: Differences of this order are taken, among so many further points.
_ORDER, _N_POINTS = 6, 8


def measure_noise(run: Evaluator, local: LocalRun, move: Floats) -> float:
    """The noise in a finite difference, in error bars; 0 if the run rejects a point on the way.

    The run is called at even steps along ``move``, which must be well below an error bar. Repeated
    differences then leave nothing of a smooth function, but keep its noise (Moré & Wild 2011).
    """
    points = local.at.point + np.outer(np.arange(1, _N_POINTS + 1) / _N_POINTS, move)
    calls = [local.at, *filter(None, run.evaluate(points, "noise", on_error=lambda error: None))]
    if len(calls) <= _N_POINTS:
        return 0.0
    # A slope is half the difference of two calls. Its square is the curvature that the data give.
    variance = 0.0
    for term in local.terms.values():
        white = np.array([term.local.noise.whiten(term.residual_at(call)) for call in calls])
        variance += float(term.local.weights @ _variance_of(white)) / 2
    # The other terms give their curvature directly, from three calls with the weights 1, −2 and 1.
    numbers = np.array([local.numbers(call) for call in calls])
    numbers[:, FIRST_WRAPPED:] /= 2  # from χ² to ln L
    return math.sqrt(variance + math.sqrt(6 * _variance_of(numbers).sum()))


def _variance_of(rows: Floats) -> Floats:
    """The variance of the noise in each column."""
    differences = np.diff(rows, _ORDER, axis=0)
    return (differences**2).mean(axis=0) / math.comb(2 * _ORDER, _ORDER)
