"""Choose a few points around the best fit, and note what the run gives there.

A chain that uses the calibration repeats them; see likelihoods/probing.py.
"""

import math

import numpy as np

from covlike_cobaya.core.covariances.calibration_origin import Probe
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.diagnostics.parallel.evaluator import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.stats.arrays import Floats

#: The probes lie on both sides of the best fit, along at most so many directions.
_MOST_DIRECTIONS = 4
#: In σ: how far a move goes along each parameter on average, and how far the second probe lies
#: from the first. The model hardly changes between those two, so they show its noise.
_REACH, _BESIDE = 2.0, 1e-3
#: In σ: how far the probes stay inside the priors' bounds.
_INSIDE = 0.01


def take_probes(run: Evaluator, linear: LinearFit, free: list[str]) -> tuple[Probe, ...]:
    """The probes of one likelihood, which the sampled parameters ``free`` reach."""
    fit = linear.best_fit
    own = [fit.names.index(name) for name in free]
    lower, upper = run.floor, run.ceiling
    inside = (lower + _INSIDE * fit.sigma, upper - _INSIDE * fit.sigma)
    centre, moves = np.clip(fit.point, *inside), _moves(fit.covariance, own)
    points = list(np.clip(centre + np.vstack([moves, -moves]), *inside))
    # A point 1σ past each near bound shows later whether that bound is still there.
    for i in own:
        for bound, past in ((lower[i], -fit.sigma[i]), (upper[i], fit.sigma[i])):
            if abs(bound - centre[i]) < _REACH * fit.sigma[i]:
                points.append(np.where(np.arange(len(centre)) == i, bound + past, centre))

    def probes_at(points: list[Floats]) -> list[Probe]:
        points, probes = [run.wrap(point) for point in points], []
        found = run.evaluate(points, "probing near the best fit", on_error=lambda error: None)
        for point, there in zip(points, found, strict=True):
            values = dict(zip(fit.names, point.tolist(), strict=True))
            if there:
                prediction = there.predictions[linear.name].mean.tolist()
                probes.append(Probe(values, prediction, _log_rest(linear, there)))
            elif not run.priors_allow(point):  # we drop a point at which a model fails
                probes.append(Probe(values))
        return probes

    # At a hard cut, one side of the best fit is closed, and the centre itself may be.
    beside = _BESIDE / _REACH * moves[0]
    near = probes_at([centre, centre + beside, centre - beside])
    near = [probe for probe in near if probe.is_allowed] or probes_at([fit.point])
    return (near[0], near[-1], *probes_at(points)) if near else ()


def _moves(covariance: Floats, own: list[int]) -> Floats:
    """Random moves of some parameters, one a row. The others follow as the posterior has them."""
    sigma = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(sigma, sigma)
    variances, axes = np.linalg.eigh(correlation[np.ix_(own, own)])
    # Each column is a move of 1σ, independent of the other columns.
    one_sigma = sigma[:, None] * correlation[:, own] @ axes / np.sqrt(variances.clip(min=1e-14))
    directions, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(len(own), len(own))))
    return _REACH * math.sqrt(len(own)) * directions[:_MOST_DIRECTIONS] @ one_sigma.T


def _log_rest(linear: LinearFit, there: Evaluation) -> float:
    """The log-posterior without this likelihood. The others have their new calibrations."""
    others = [
        term.likelihood.log_like(there.params, there.predictions[name])
        for name, term in linear.best_fit.terms.items()
        if name != linear.name
    ]
    return float(there.log_prior + there.log_other + sum(others))
