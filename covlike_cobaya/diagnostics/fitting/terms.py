"""A run near one point, as least squares: residuals for our likelihoods, numbers for the rest.

Each density is stood in for by its local form: the Gaussian with its slope at the point, and the
covariance held at its value there. Template amplitudes are solved for, not searched for.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from covlike_cobaya.core import Likelihood
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.stats import Form, ResidualLikelihood, goodness_of_fit
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.goodness import BAD_FIT

#: Positions in `LocalRun.numbers`. The χ² of each `Corrected` likelihood follows the first.
LOG_REST, FIRST_WRAPPED = 0, 1


class Term:
    """One likelihood's part in a fit, at one point.

    Attributes
    ----------
    likelihood, local
        The core likelihood, and its `LocalForm` here.
    residual
        Shape (n_data,): data − model − templates, with the amplitudes at their best.
    jacobian
        Shape (n_data, n_sampled): the model's derivatives, with the amplitudes held there.
    templates, widths, amplitudes
        Shape (n_data, n_templates); their prior widths (inf for flat); and their best values.
    """

    jacobian: Floats

    def __init__(self, name: str, likelihood: Likelihood, at: Evaluation) -> None:
        predicted = at.predictions[name]
        self.name, self.likelihood = name, likelihood.counted(predicted)
        density = self.likelihood.density
        self.local = local = density.local(
            likelihood.residual(at.params, predicted), predicted, at.params
        )
        self.residual, self.templates = local.residual, local.templates
        self.widths, self.amplitudes = local.widths, local.amplitudes
        self._covariance_varies = not density.is_fixed or predicted.error is not None

    @property
    def grossly_misfits(self) -> bool:
        """Whether χ² is too large even by a lenient law: Hotelling's, with no fitted parameter."""
        n_data, n_sims = len(self.residual), self.local.form.effective_n_sims
        if n_sims is not None and n_sims <= n_data:
            n_sims = None
        return goodness_of_fit(self.local.chi2, n_data=n_data, n_sims=n_sims) < BAD_FIT

    def residual_at(self, there: Evaluation, move: Any = 0.0) -> Floats:
        """The residual at another point, with the amplitudes moved by ``move`` from these."""
        residual, templates = self._residual_and_templates(there)
        return residual - templates @ (self.amplitudes + move)

    def cost(self, there: Evaluation) -> float:
        """Minus ln L at another point, under the local form."""
        return self.local.cost(*self._residual_and_templates(there))

    def log_covariance_change(self, there: Evaluation) -> float:
        """What ln L gains at another point because the covariance is not held at this one's."""
        if not self._covariance_varies:
            return 0.0
        residual, templates = self._residual_and_templates(there)
        held = self._with_covariance_held.log_like(
            residual, templates.T if templates.size else None
        )
        return self.likelihood.log_like(there.params, there.predictions[self.name]) - held

    @cached_property
    def _with_covariance_held(self) -> ResidualLikelihood:
        local = self.local
        return ResidualLikelihood(
            local.form, local.matrix, known_covariance=local.known, sigma=local.widths
        )

    def _residual_and_templates(self, there: Evaluation) -> tuple[Floats, Floats]:
        """The data minus the model alone, and the templates as columns."""
        predicted = there.predictions[self.name]
        rows, _ = self.likelihood.density.templates_at(predicted)
        return self.likelihood.residual(there.params, predicted), rows.T


class LocalRun:
    """All of a run's terms at the point ``at``. ``corrected`` has the forms of `Corrected`."""

    def __init__(
        self, likelihoods: Mapping[str, Likelihood], corrected: Mapping[str, Form], at: Evaluation
    ) -> None:
        self.at, self.corrected = at, corrected
        self.terms = {name: Term(name, like, at) for name, like in likelihoods.items()}

    def cost(self, there: Evaluation) -> float:
        """What a step should lower: minus the log-posterior, as it is modelled here."""
        ours = sum(t.cost(there) - t.log_covariance_change(there) for t in self.terms.values())
        return ours - there.log_prior - there.log_other

    def numbers(self, there: Evaluation) -> Floats:
        """What has no residual: other likelihoods and the prior block, and each wrapped χ²."""
        rest = there.log_other + sum(t.log_covariance_change(there) for t in self.terms.values())
        rest -= sum(there.log_likes[name] for name in self.corrected)
        wrapped = [form.chi2_from(there.log_likes[name]) for name, form in self.corrected.items()]
        return np.array([rest, *wrapped])
