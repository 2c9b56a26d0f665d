"""A run near one point, as least squares: residuals for our likelihoods, numbers for the rest.

Each form is stood in for by the Gaussian with its slope at the point, and each covariance is held
at its value there. Template amplitudes are solved for, not searched for.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from covlike_cobaya.core import EmulatedCovariance, Likelihood, WeightedCovariance
from covlike_cobaya.core.covariances.weighted import WeightedDensity
from covlike_cobaya.diagnostics.parallel.evaluator import Evaluation
from covlike_cobaya.stats import Form, ResidualLikelihood, goodness_of_fit, make_form
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.linear import Noise, unit_basis

#: A fit less likely than this is rejected.
BAD_FIT = 1e-3


class Term:
    """One likelihood's part in a fit, at one point.

    Attributes
    ----------
    likelihood, form
        The core likelihood, and its form.
    covariance, known
        The matrix that the form acts on, and what is added to it with no noise (or None).
    residual
        Shape (n_data,): data − model − templates, with the amplitudes at their best.
    jacobian
        Shape (n_data, n_sampled): the model's derivatives, with the amplitudes held there.
    templates, widths, amplitudes
        Shape (n_data, n_templates); their prior widths (inf for flat); and their best values.
    """

    jacobian: Floats

    def __init__(
        self, name: str, likelihood: Likelihood, at: Evaluation, last: "Term | None"
    ) -> None:
        self.name = name
        self.likelihood = likelihood = likelihood.counted(at.predictions[name])
        raw, self.templates = self._parts(at)
        self.form, self.covariance = _form_and_matrix(likelihood, at.params, raw)
        self.known, error = likelihood.known_covariance, at.predictions[name].error
        if isinstance(part := likelihood.covariance, EmulatedCovariance) and part.own_mean:
            uncompressed = np.asarray(part.bands.mean_and_error(at.params).error)
            error = likelihood.dataset.compress_covariance(uncompressed)
        if error is not None:
            self.known = error if self.known is None else self.known + error
        self._varies = error is not None or isinstance(
            part, WeightedCovariance | EmulatedCovariance
        )
        same = last is not None and not self._varies
        self.noise: Noise = last.noise if last and same else Noise(self.covariance, self.known)
        count = self.templates.shape[1]
        self.widths = likelihood.templates.widths(count) if likelihood.templates else np.empty(0)
        self.weights: Floats = np.ones(len(raw))
        for _ in range(5 if count else 1):  # weights and amplitudes depend on each other
            self.weights = self.noise.weights(self.form, self._profile(at)[1])
        self.amplitudes, self.white = self._profile(at)
        self.residual = raw - self.templates @ self.amplitudes
        if self._varies:
            self._held = ResidualLikelihood(
                self.form, self.covariance, known_covariance=self.known, sigma=self.widths
            )

    @property
    def chi2(self) -> float:
        """Of the residual, against the covariance with any known one added."""
        return float(self.white**2 @ (1 / (1 + self.noise.known)))

    @property
    def grossly_misfits(self) -> bool:
        """By Hotelling's law with no parameters, which errs on the side of accepting a fit."""
        n_data = len(self.white)
        worth = int(getattr(self.form, "scale", -1)) + 1 or self.form.n_sims or 0
        n_sims = worth if worth > n_data else None
        return goodness_of_fit(self.chi2, n_data=n_data, n_sims=n_sims) < BAD_FIT

    def residual_at(self, there: Evaluation, move: Any = 0.0) -> Floats:
        """The residual at another point, with the amplitudes moved by ``move`` from these."""
        raw, templates = self._parts(there)
        return raw - templates @ (self.amplitudes + move)

    def cost(self, there: Evaluation) -> float:
        """Minus ln L at another point, under the Gaussian that stands in for the form."""
        amplitudes, white = self._profile(there)
        with np.errstate(over="ignore"):
            return (self.weights @ white**2 + ((amplitudes / self.widths) ** 2).sum()) / 2

    def log_covariance_change(self, there: Evaluation) -> float:
        """What ln L gains at another point because the covariance is not held at this one's."""
        if not self._varies:
            return 0.0
        raw, templates = self._parts(there)
        held = self._held.log_like(raw, templates.T if templates.size else None)
        return self.likelihood.log_like(there.params, there.predictions[self.name]) - held

    def _parts(self, at: Evaluation) -> tuple[Floats, Floats]:
        likelihood, predicted = self.likelihood, at.predictions[self.name]
        raw, rows = likelihood.residual(at.params, predicted), predicted.templates
        if rows is None and likelihood.templates is not None:
            rows = likelihood.templates.vectors
        return raw, np.empty((len(raw), 0)) if rows is None else rows.T

    def _profile(self, at: Evaluation) -> tuple[Floats, Floats]:
        """The best amplitudes under the weights, and the whitened residual that they leave."""
        raw, templates = self._parts(at)
        white = self.noise.whiten(raw)
        if not templates.size:
            return np.empty(0), white
        templates, roots = self.noise.whiten(templates), np.sqrt(self.weights)
        weighted = templates * roots[:, None]
        basis = unit_basis(np.vstack([weighted, np.diag(1 / self.widths)]))[0]
        best = basis @ ((white * roots) @ (weighted @ basis))
        return best, white - templates @ best


class LocalModel:
    """All of a run's terms at the point ``at``. ``corrected`` has the forms of `Corrected`."""

    def __init__(
        self,
        likelihoods: Mapping[str, Likelihood],
        corrected: Mapping[str, Form],
        at: Evaluation,
        last: "LocalModel | None",
    ) -> None:
        self.at, self.corrected = at, corrected
        self.terms: dict[str, Term] = {
            name: Term(name, likelihood, at, last.terms[name] if last else None)
            for name, likelihood in likelihoods.items()
        }

    def cost(self, there: Evaluation) -> float:
        """What a step should lower: minus the log-posterior, as it is modelled here."""
        ours = sum(t.cost(there) - t.log_covariance_change(there) for t in self.terms.values())
        return ours - there.log_prior - there.log_other

    def numbers(self, there: Evaluation) -> Floats:
        """What has no residual: the log-prior, the rest of the log-posterior, each wrapped χ²."""
        wrapped = [there.log_likes[name] for name in self.corrected]
        rest = there.log_other + sum(t.log_covariance_change(there) for t in self.terms.values())
        chi2 = [f.chi2_from(v) for f, v in zip(self.corrected.values(), wrapped, strict=True)]
        return np.array([there.log_prior, rest - sum(wrapped), *chi2])


def _form_and_matrix(
    like: Likelihood, params: Mapping[str, Any], raw: Floats
) -> tuple[Form, Floats]:
    """One form and one covariance for the whole vector, or the nearest thing to them."""
    density, part = like.density, like.covariance
    form, matrix = density.form, density.matrix(params)
    if not (isinstance(density, WeightedDensity) and isinstance(part, WeightedCovariance)):
        return form, matrix
    weighted = density.weighted
    factors = np.array([getattr(each, "factor", 1.0) for each in weighted.forms])
    if not part.weights:  # integrated out: take each weight's posterior mean
        chi2 = weighted.products(raw).diagonal() / factors
        matrix = matrix * ((chi2 + 2) / (np.array(weighted.sizes) + 2))[part.owners]
    if len(factors) == 1:
        return form, matrix
    return make_form("gaussian", n_data=len(raw)), matrix * factors[part.owners]
