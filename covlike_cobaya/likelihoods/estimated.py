"""The Cobaya class behind the seven forms."""

import math
from typing import Any

from covlike_cobaya.core.load import FORM_OPTIONS
from covlike_cobaya.core.prediction import Params, Predicted, measured_values
from covlike_cobaya.likelihoods.base import CovlikeLikelihood
from covlike_cobaya.likelihoods.record import EXTRAS, form_record
from covlike_cobaya.likelihoods.refusal import refusing
from covlike_cobaya.likelihoods.routing import sampled_parameters
from covlike_cobaya.likelihoods.summary import (
    describe,
    describe_flat_templates,
    describe_prior,
    least_chi2,
    too_good,
)
from covlike_cobaya.stats import ResidualLikelihood, StudentForm

OPTIONS = (*FORM_OPTIONS, "input_params_prefix", "stop_at_error")


class EstimatedCovarianceLikelihood(CovlikeLikelihood):
    """Data, a covariance from simulations and a model, under one form.

    After `initialize`, ``analysis`` is the `core.Dataset`. Once the model is built, ``core`` is
    the `stats.ResidualLikelihood`.
    """

    def initialize(self) -> None:
        if getattr(self, "mean", None) is not None:  # as in Cobaya's gaussian likelihood
            self.input_params_prefix: str | None = self.input_params_prefix or ""
        super().initialize()

    def initialize_with_params(self) -> None:
        super().initialize_with_params()
        if self._parts["prediction"] is None:
            with refusing(self):
                names = tuple(self.input_params)
                self._parts["prediction"] = measured_values(names, self.analysis.measurement)

    @property
    def core(self) -> ResidualLikelihood | None:
        """None while the form waits for ``n_params: auto``, or for the templates' first call."""
        like = self.likelihood
        return None if like is None or like.n_flat is None else like.density.core

    def _describe(self, like: Any) -> dict[str, Any]:
        density, templates, n_flat = like.density, like.templates, like.n_flat
        record = {
            "form": like.form,
            "extras": [name for name in EXTRAS if getattr(self, name, None) is not None],
            "normalized": like.normalized,
            "logdet": density.core.factor.logdet,
        }
        if like.prediction.uncertain:
            record["extras"].append("emulator_error")
        if n_flat is None:
            return record
        n_sampled = len(sampled_parameters(self.provider.model, self)) if self.provider else 0
        self._n_fitted = max(n_sampled + n_flat, density.form.n_params or 0)
        self._highest = -math.inf if isinstance(density.form, StudentForm) else math.inf
        for line in self._summary(like, n_sampled + n_flat):
            self.mpi_info("%s", line)
        if density.posterior:
            record["prior_dof"] = float(density.posterior.dof)
        if templates and templates.vectors is not None and n_flat == templates.count:
            record |= {"n_flat": n_flat, "template_logdet": density.core.templates.logdet}
        return record | form_record(density.form, density.core.offset)

    def _summary(self, like: Any, n_fitted: int) -> list[str]:
        posterior = like.density.posterior
        lines = describe_prior(posterior) if posterior else describe(like.density.form, n_fitted)
        if n_flat := like.n_flat:
            lines.insert(1, describe_flat_templates(n_flat))
        return lines

    def _at_best_fit_so_far(self, params: Params, predicted: Predicted) -> None:
        """Warn if the data fit too well for a Student form, which counts on their noise."""
        like: Any = self.likelihood
        form, perfect = like.density.form, 0 * predicted.mean
        drop = like.evaluate(params, predicted, None, perfect) - self._highest
        chi2 = form.chi2_from(-drop * form.exponent / (form.exponent - like.n_flat))
        # Any further term takes up some of the scatter, so only the lowest law is sure to hold.
        only_flat = not like.templates or like.templates.count == like.n_flat
        plain = only_flat and like.known_covariance is None and predicted.error is None
        if chi2 < least_chi2(form, self._n_fitted, plain and not like.density.posterior):
            self._highest = math.inf
            self.log.warning("%s", too_good(chi2, form, self._n_fitted))
