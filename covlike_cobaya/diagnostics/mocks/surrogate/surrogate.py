"""Polynomials for a run's predictions, its other likelihoods and its derived parameters."""

from dataclasses import replace
from functools import partial

import numpy as np
from cobaya.model import Model

from covlike_cobaya import core
from covlike_cobaya.diagnostics.mocks.mock_data import Likelihoods
from covlike_cobaya.diagnostics.mocks.posterior import (
    Posterior,
    chi2_at,
    log_fixed,
    sum_of_squares,
)
from covlike_cobaya.diagnostics.mocks.sampling import sample_posterior
from covlike_cobaya.diagnostics.mocks.sampling.proposal import Proposal
from covlike_cobaya.diagnostics.mocks.surrogate.part import Part
from covlike_cobaya.diagnostics.mocks.surrogate.peak import find_peak
from covlike_cobaya.diagnostics.mocks.surrogate.polynomial import Polynomial
from covlike_cobaya.diagnostics.mocks.surrogate.stand_in import StandIn
from covlike_cobaya.diagnostics.mocks.surrogate.target import MockTarget
from covlike_cobaya.diagnostics.mocks.surrogate.terms import TrainingPoints
from covlike_cobaya.diagnostics.mocks.truth import Truth
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.likelihoods.routing import sampled_parameters
from covlike_cobaya.stats.arrays import Floats, Mask

#: Keeps a divisor from being zero.
_TINY = 1e-300


class Surrogate:
    """Stands in for a run's model wherever the mocks' posteriors lie.

    Parameters
    ----------
    run
        It tells which parameters are slow, and which reach each likelihood.
    calls
        The model calls to train on. The first is the best fit to the mocks' mean.
    likelihoods
        Those that have mocks.
    truth
        It has the priors, and the derived parameters to follow.
    is_linear
        For each sampled parameter, whether the predictions are linear in it.

    Attributes
    ----------
    models : dict of StandIn
        For each of the likelihoods.
    """

    method = "surrogate"

    def __init__(
        self,
        run: Evaluator,
        calls: list[Evaluation],
        likelihoods: Likelihoods,
        truth: Truth,
        is_linear: Mask,
    ) -> None:
        self._centre, self._prior, self._is_linear = calls[0], truth.prior, is_linear
        is_free = ~is_linear
        covariance = truth.spread_of_fits[np.ix_(is_free, is_free)]
        self._start = Proposal.around(truth.centre.point[is_free], covariance)

        fixed = np.array([log_fixed(call, likelihoods) for call in calls])
        white = {name: _white_changes(calls, name, like) for name, like in likelihoods.items()}
        # Far from the mocks it is enough to know that the posterior is small. So calls count less
        # the larger their χ² from the centre is.
        chi2 = 2 * np.abs(fixed - fixed[0]) + sum((each**2).sum(axis=1) for each in white.values())
        weights = 1 / (1 + chi2 / (np.median(chi2) + 1))
        points = np.array([call.point for call in calls])
        _, groups = np.unique(points[:, run.is_slow], axis=0, return_inverse=True)
        # The other likelihoods do not depend on the linear parameters.
        training = TrainingPoints(points, weights, groups.ravel(), is_linear, is_used=~is_linear)

        self.models = {}
        for name, like in likelihoods.items():
            reaching = sampled_parameters(run.model, run.model.likelihood[name])
            own = replace(training, is_used=np.isin(run.names, reaching))
            self.models[name] = StandIn.trained(own, calls, name, like, white[name])
        self._fixed = Polynomial.fit(training, fixed, fixed[:, None]) if np.ptp(fixed) else None
        # A polynomial can run away, so the other likelihoods may rise only so far above any call.
        self._ceiling = fixed.max() + points.shape[1] + 10
        self._derived = _fit_derived(training, truth.derived_at(calls))

    def log_fixed(self, points: Floats) -> Floats:
        """ln L of all the likelihoods that keep their real data, less a constant."""
        if self._fixed is None:
            return np.zeros(len(points))
        return np.minimum(self._fixed(points), self._ceiling)

    def derived(self, points: Floats) -> Floats:
        """The derived parameters, of shape (n, n_derived)."""
        return np.empty((len(points), 0)) if self._derived is None else self._derived(points)

    def leverage(self, points: Floats) -> Floats:
        """How much errors are magnified at each point: far above 1 where it extrapolates."""
        polynomials = filter(None, [self._fixed, *(model.mean for model in self.models.values())])
        return np.max([polynomial.leverage(points) for polynomial in polynomials], axis=0)

    def posterior(
        self, likelihoods: Likelihoods, model: Model, rng: np.random.Generator
    ) -> Posterior | None:
        """The posterior of one mock, given as likelihoods, from points drawn for it alone."""

        def log_rest(points: Floats) -> Floats:
            return self._prior.log(model, points) + self.log_fixed(points)

        params = self._centre.params
        parts = [Part(like, self.models[name], model, params) for name, like in likelihoods.items()]
        target = MockTarget(parts, log_rest, self._centre.point, self._prior, self._is_linear)
        sample = sample_posterior(partial(target, rng=rng), self._start, rng)
        if sample is None:
            return None
        peak, chi2 = find_peak(target, sample), 0.0
        params = params | model.parameterization.to_input(peak)
        for name, like in likelihoods.items():
            (predicted,) = self.models[name].predict(peak[None])
            chi2 += chi2_at(like, params, predicted)
        return Posterior(sample, self.derived(sample.points), chi2, peak)


def _white_changes(calls: list[Evaluation], name: str, like: core.Likelihood) -> Floats:
    """How each call's prediction differs from the first's, in units of the noise."""
    centre = calls[0].predictions[name]
    means = np.array([call.predictions[name].mean for call in calls])
    return sum_of_squares(like, calls[0].params, centre).whiten(means - centre.mean)


def _fit_derived(training: TrainingPoints, values: Floats) -> Polynomial | None:
    if not values.size:
        return None
    # A value that is not finite gets the centre's. The fresh calls will show the error.
    values = np.where(np.isfinite(values), values, values[0])
    changes = values - values[0]
    typical = np.median(np.abs(changes), axis=0) + _TINY
    # They need not be linear in the parameters in which the predictions are.
    every = np.ones_like(training.is_used)
    training = replace(training, is_linear=~every, is_used=every)
    return Polynomial.fit(training, values, changes / typical)
