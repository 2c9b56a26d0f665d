"""A polynomial that stands in for the model, trained on calls that all the mocks share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from cobaya.model import Model

from covlike_cobaya import core
from covlike_cobaya.core.density import add_covariances
from covlike_cobaya.diagnostics.mocks.importance import sample_posterior
from covlike_cobaya.diagnostics.mocks.mock_data import Likelihoods
from covlike_cobaya.diagnostics.mocks.polynomial import Polynomial
from covlike_cobaya.diagnostics.mocks.posterior import (
    Posterior,
    chi2_at,
    log_fixed,
    sum_of_squares,
    templates_change,
)
from covlike_cobaya.diagnostics.mocks.proposal import Proposal
from covlike_cobaya.diagnostics.mocks.truth import Truth
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.stats.arrays import Floats

#: In choosing the surrogate's terms, a template counts as if it moved the model by so many σ.
_TEMPLATE_SIZE = 10.0
#: So many points are predicted at a time. The templates of all of them would fill the memory.
_BATCH = 500
#: Keeps a divisor from being zero.
_TINY = 1e-300

#: Gives ln L from points (n, d) and the polynomial's terms at them.
_LogLike = Callable[[Floats, Floats], Floats]


class Surrogate:
    """The predictions, the other likelihoods and the derived parameters as polynomials.

    Parameters
    ----------
    calls
        The model calls to train on. The first is the best fit to the mocks' mean.
    likelihoods
        Those that have mocks.
    start
        Where the search for each posterior starts.
    truth
        It has the priors, and the derived parameters to follow.
    """

    method = "surrogate"

    def __init__(
        self, calls: list[Evaluation], likelihoods: Likelihoods, start: Proposal, truth: Truth
    ) -> None:
        self._centre, self._start, self._prior = calls[0], start, truth.prior
        points = np.array([call.point for call in calls])
        fixed = np.array([log_fixed(call, likelihoods) for call in calls])
        means, templates = {}, {}
        for name in likelihoods:
            means[name] = np.array([call.predictions[name].mean for call in calls])
            if templates_change(calls, name):
                templates[name] = np.array([call.predictions[name].templates for call in calls])
        targets, weights = self._in_sigma(likelihoods, fixed, means, templates)
        self.polynomial = polynomial = Polynomial.choose(points, targets, weights)
        self._means = {name: polynomial.coefficients(rows) for name, rows in means.items()}
        self._templates = {name: polynomial.coefficients(rows) for name, rows in templates.items()}
        self._fixed = polynomial.coefficients(fixed)
        # A polynomial can run away, so the other likelihoods may rise only so far above any call.
        self._ceiling = fixed.max() + points.shape[1] + 10
        self._train_derived(points, truth.derived_at(calls), weights)

    def derived(self, points: Floats) -> Floats:
        """The derived parameters, of shape (n, n_derived)."""
        if not self._derived.size:
            return np.empty((len(points), 0))
        return self._for_derived.terms(points) @ self._derived

    def log_like(self, likelihoods: Likelihoods, model: Model) -> Callable[[Floats], Floats]:
        """The sum of every ln L in the run, less a constant, as a function of points (n, d)."""
        parts = [self._log_like_of(name, like, model) for name, like in likelihoods.items()]

        def log_like(points: Floats) -> Floats:
            terms = self.polynomial.terms(points)
            total = np.minimum(terms @ self._fixed, self._ceiling)
            total += sum(part(points, terms) for part in parts)
            return np.where(np.isnan(total), -np.inf, total)

        return log_like

    def posterior(
        self, likelihoods: Likelihoods, model: Model, rng: np.random.Generator
    ) -> Posterior | None:
        """The posterior of one mock, given as likelihoods, from points drawn for it alone."""
        log_like = self.log_like(likelihoods, model)

        def log_posterior(points: Floats) -> Floats:
            logs = self._prior.log(model, points)
            allowed = logs > -np.inf
            logs[allowed] += log_like(points[allowed])
            return logs

        sample = sample_posterior(log_posterior, self._start, rng)
        if sample is None:
            return None
        # In many dimensions the mean is nearer the peak than any point that was drawn.
        highest, mean = sample.points[sample.log_posterior.argmax()], sample.weights @ sample.points
        candidates = np.array([highest, mean])
        peak = candidates[log_posterior(candidates).argmax()]
        chi2 = sum(self._chi2(name, like, peak) for name, like in likelihoods.items())
        return Posterior(sample, self.derived(sample.points), chi2)

    def _in_sigma(
        self,
        likelihoods: Likelihoods,
        fixed: Floats,
        means: dict[str, Floats],
        templates: dict[str, Floats],
    ) -> tuple[Floats, Floats]:
        """All that the polynomial must follow, in units of what matters; and each call's weight."""
        columns = [fixed[:, None] - fixed[0]]
        distances = 2 * np.abs(fixed - fixed[0])  # each call's χ² from the centre
        for name, like in likelihoods.items():
            at = self._centre.predictions[name]
            white = sum_of_squares(like, self._centre.params, at).whiten(means[name] - at.mean)
            columns.append(white)
            distances += (white**2).sum(axis=1)
            if name in templates:
                rows = templates[name] / np.sqrt(like.density.matrix().diagonal())
                sizes = np.sqrt((rows**2).sum(axis=2).mean(axis=0))[:, None] + _TINY
                columns.append((rows / sizes * _TEMPLATE_SIZE).reshape(len(fixed), -1))
        # Far from the mocks it is enough to know that the posterior is small.
        return np.hstack(columns), 1 / (1 + distances / (np.median(distances) + 1))

    def _train_derived(self, points: Floats, values: Floats, weights: Floats) -> None:
        # A value that is not finite gets the centre's. The fresh calls will show the error.
        values = np.where(np.isfinite(values), values, values[0])
        self._for_derived = self.polynomial
        if values.size:
            changes = values - values[0]
            typical = np.median(np.abs(changes), axis=0) + _TINY
            self._for_derived = Polynomial.choose(points, changes / typical, weights)
        self._derived = self._for_derived.coefficients(values)

    def _log_like_of(self, name: str, like: core.Likelihood, model: Model) -> _LogLike:
        at = self._centre.predictions[name]
        if at.error is not None:  # an emulator's is held fixed, and so factorised only once
            known = add_covariances(like.known_covariance, at.error)
            like = like.replace(known_covariance=known, covariance=like.covariance.untied())
        squares = sum_of_squares(like, self._centre.params, replace(at, error=None))
        if not squares.exact or name in self._templates:
            return lambda points, terms: self._one_by_one(name, like, model, points, terms)
        residuals = self._means[name].copy()
        residuals[0] -= like.dataset.data  # the first term is the constant
        # The residuals span no more dimensions than the polynomial has terms.
        reduced = np.linalg.qr(squares.whiten(residuals).T)[1].T
        return lambda points, terms: squares.log_like(terms @ reduced)

    def _one_by_one(
        self, name: str, like: core.Likelihood, model: Model, points: Floats, terms: Floats
    ) -> Floats:
        logs = []
        for start in range(0, len(points), _BATCH):
            batch = slice(start, start + _BATCH)
            for point, at in zip(points[batch], self._predict(name, terms[batch]), strict=True):
                params = self._centre.params
                # Only a covariance reads the parameters, once there is a prediction.
                if like.covariance.parameters:
                    params = params | model.parameterization.to_input(point)
                logs.append(like.log_like(params, at))
        return np.array(logs)

    def _predict(self, name: str, terms: Floats) -> list[core.Predicted]:
        """The prediction at each point, without an emulator's error."""
        templates: Any = [self._centre.predictions[name].templates] * len(terms)
        if name in self._templates:
            templates = np.tensordot(terms, self._templates[name], 1)
        return list(map(core.Predicted, terms @ self._means[name], templates))

    def _chi2(self, name: str, like: core.Likelihood, point: Floats) -> float:
        (at,) = self._predict(name, self.polynomial.terms(point[None]))
        at.error = self._centre.predictions[name].error
        return chi2_at(like, self._centre.params, at)
