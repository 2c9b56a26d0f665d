"""Model calls that all the mocks share: a surrogate trained on them, or a bank of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from cobaya.model import Model

from covlike_cobaya import core
from covlike_cobaya.diagnostics.mocks.held_out import Likelihoods, Whitener
from covlike_cobaya.diagnostics.mocks.importance import Sample, sample_posterior
from covlike_cobaya.diagnostics.mocks.polynomial import Polynomial
from covlike_cobaya.diagnostics.mocks.proposal import Proposal
from covlike_cobaya.diagnostics.parallel.evaluator import Evaluation
from covlike_cobaya.stats.arrays import Floats

#: In choosing the surrogate's terms, a template counts as if it moved the model by so many σ.
_TEMPLATE_SIZE = 10.0


class Posterior(NamedTuple):
    """One mock's sample, the derived parameters at its points, and χ² at its peak."""

    sample: Sample
    derived: Floats
    chi2: float


def log_prior(model: Model, points: Floats) -> Floats:
    """The run's own and external priors at points (n, d). No theory is computed."""
    logs: Any = sum(
        pdf.logpdf(column) for pdf, column in zip(model.prior.pdf, points.T, strict=True)
    )
    for i in np.flatnonzero(logs > -np.inf) if model.prior.external else ():
        logs[i] += sum(model.prior.logps_external(model.parameterization.to_input(points[i])))
    return np.where(np.isnan(logs), -np.inf, logs)


def log_fixed(call: Evaluation, likelihoods: Likelihoods) -> float:
    """ln L of all the likelihoods that keep their real data."""
    ours = sum(call.log_likes[name] for name in call.predictions if name not in likelihoods)
    return call.log_other - call.log_external + ours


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
    derived
        The positions of the derived parameters to follow.
    """

    def __init__(
        self, calls: list[Evaluation], likelihoods: Likelihoods, start: Proposal, derived: list[int]
    ) -> None:
        self._centre, self._start = calls[0], start
        points = np.array([call.point for call in calls])
        fixed = np.array([log_fixed(call, likelihoods) for call in calls])
        means, templates, white = {}, {}, [fixed[:, None] - fixed[0]]
        squares = 2 * np.abs(fixed - fixed[0])
        for name, like in likelihoods.items():
            at = self._centre.predictions[name]
            whiten = Whitener(like, self._centre.params, at)
            means[name] = np.array([call.predictions[name].mean for call in calls])
            white.append(whiten(means[name] - at.mean))
            squares += (white[-1] ** 2).sum(axis=1)
            if _templates_change(calls, name):
                rows = templates[name] = np.array([c.predictions[name].templates for c in calls])
                sigma = np.sqrt(like.density.matrix().diagonal())
                sizes = np.sqrt(((rows / sigma) ** 2).sum(axis=2).mean(axis=0))[:, None] + 1e-300
                white.append((rows / sigma / sizes * _TEMPLATE_SIZE).reshape(len(calls), -1))
        # Far from the mocks it is enough to know that the posterior is small.
        weights = 1 / (1 + squares / (np.median(squares) + 1))
        self.polynomial = fit = Polynomial.choose(points, np.hstack(white), weights)
        self._means = {name: fit.coefficients(rows) for name, rows in means.items()}
        self._templates = {name: fit.coefficients(rows) for name, rows in templates.items()}
        self._fixed, self._ceiling = fit.coefficients(fixed), fixed.max() + len(points.T) + 10
        values = np.array([call.derived[derived] for call in calls])
        values = np.where(np.isfinite(values), values, values[0])  # the fresh calls will show it
        self._for_derived = fit
        if derived:
            units = (values - values[0]) / (np.median(np.abs(values - values[0]), axis=0) + 1e-300)
            self._for_derived = Polynomial.choose(points, units, weights)
        self._derived = self._for_derived.coefficients(values)

    def derived(self, points: Floats) -> Floats:
        """The derived parameters, of shape (n, n_derived)."""
        if not self._derived.size:
            return points[:, :0]
        return self._for_derived.terms(points) @ self._derived

    def log_like(self, likelihoods: Likelihoods, model: Model) -> Callable[[Floats], Floats]:
        """The sum of every ln L in the run, less a constant, as a function of points (n, d)."""
        squares, others = [], {}
        for name, like in likelihoods.items():
            at = self._centre.predictions[name]
            if at.error is not None:  # an emulator's is held fixed, and so factorised only once
                known = at.error + (0 if like.known_covariance is None else like.known_covariance)
                part = like.covariance
                if isinstance(part, core.CalibratedCovariance):  # which would refuse the change
                    part = replace(part, origin=replace(part.origin, fingerprint={}))
                like = like.replace(known_covariance=known, covariance=part)
            whiten = Whitener(like, self._centre.params, replace(at, error=None))
            if whiten.exact and name not in self._templates:
                residuals = self._means[name].copy()
                residuals[0] -= like.dataset.data
                # The residuals span no more dimensions than the polynomial has terms.
                squares.append((whiten, np.linalg.qr(whiten(residuals).T)[1].T))
            else:
                others[name] = like

        def log_like(points: Floats) -> Floats:
            terms = self.polynomial.terms(points)
            total = np.minimum(terms @ self._fixed, self._ceiling)  # a polynomial can run away
            total += sum(whiten.log_like(terms @ matrix) for whiten, matrix in squares)
            for name, like in others.items():
                for start in range(0, len(points), 500):  # templates for all would fill the memory
                    part = slice(start, start + 500)
                    pairs = self._arguments(name, like, points[part], terms[part], model)
                    total[part] += [like.log_like(*pair) for pair in pairs]
            return np.where(np.isnan(total), -np.inf, total)

        return log_like

    def posterior(
        self, likelihoods: Likelihoods, model: Model, rng: np.random.Generator
    ) -> Posterior | None:
        """The posterior of one mock, given as likelihoods, from points drawn for it alone."""
        log_like = self.log_like(likelihoods, model)

        def log_posterior(points: Floats) -> Floats:
            logs = log_prior(model, points)
            logs[logs > -np.inf] += log_like(points[logs > -np.inf])
            return logs

        if (sample := sample_posterior(log_posterior, self._start, rng)) is None:
            return None
        # In many dimensions the mean is nearer the peak than any point that was drawn.
        best = np.array(
            [sample.points[sample.log_posterior.argmax()], sample.weights @ sample.points]
        )
        best = best[[log_posterior(best).argmax()]]
        chi2 = sum(
            like.chi2(*self._arguments(name, like, best, self.polynomial.terms(best), model)[0])
            for name, like in likelihoods.items()
        )
        return Posterior(sample, self.derived(sample.points), chi2)

    def _arguments(
        self, name: str, like: core.Likelihood, points: Floats, terms: Floats, model: Model
    ) -> list[tuple[dict[str, Any], core.Predicted]]:
        """What ``like.log_like`` takes at each point, but for an emulator's error."""
        params, at = [self._centre.params] * len(points), self._centre.predictions[name]
        if like.covariance.parameters:
            params = [params[0] | model.parameterization.to_input(point) for point in points]
        templates: Any = [at.templates] * len(points)
        if name in self._templates:
            templates = np.tensordot(terms, self._templates[name], 1)
        rows = zip(params, terms @ self._means[name], templates, strict=True)
        return [(p, core.Predicted(mean, t)) for p, mean, t in rows]


class Bank:
    """Real model calls, drawn from a known ``proposal``, which each mock weights in its own way."""

    def __init__(
        self,
        calls: Sequence[Evaluation],
        likelihoods: Likelihoods,
        proposal: Proposal,
        derived: list[int],
    ) -> None:
        self._points = np.array([call.point for call in calls])
        self._log_proposal = proposal.log_density(self._points)
        self._derived = np.array([call.derived[derived] for call in calls])
        self._log_rest = np.array(
            [c.log_prior + c.log_external + log_fixed(c, likelihoods) for c in calls]
        )
        self._changing = {name for name in likelihoods if _templates_change(calls, name)}
        self._params = [call.params for call in calls]
        self._predicted = {name: [c.predictions[name] for c in calls] for name in likelihoods}
        self._means = {k: np.array([p.mean for p in each]) for k, each in self._predicted.items()}

    def posterior(
        self, likelihoods: Likelihoods, model: Model, rng: np.random.Generator
    ) -> Posterior | None:
        """The posterior of one mock, given as likelihoods."""
        logs = self._log_rest.copy()
        for name, like in likelihoods.items():
            predicted = self._predicted[name]
            whiten = Whitener(like, self._params[0], predicted[0])
            if whiten.exact and name not in self._changing:
                logs += whiten.log_like(whiten(like.dataset.data - self._means[name]))
            else:
                logs += list(map(like.log_like, self._params, predicted))
        logs[np.isnan(logs)] = -np.inf
        if logs[best := logs.argmax()] == -np.inf:
            return None
        chi2 = sum(
            like.chi2(self._params[best], self._predicted[name][best])
            for name, like in likelihoods.items()
        )
        return Posterior(Sample(self._points, logs, self._log_proposal), self._derived, chi2)


def _templates_change(calls: Sequence[Evaluation], name: str) -> bool:
    each: list[Any] = [call.predictions[name].templates for call in calls]
    return not all(np.array_equal(rows, each[0]) for rows in each)
