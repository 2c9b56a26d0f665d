"""The Cobaya class behind the seven forms."""

import math
from typing import Any

from covlike_cobaya.core import Likelihood
from covlike_cobaya.core.load import FORM_OPTIONS
from covlike_cobaya.core.prediction import Params, Predicted, measured_values
from covlike_cobaya.likelihoods.base import CovlikeLikelihood
from covlike_cobaya.likelihoods.noise_free import least_chi2, too_good
from covlike_cobaya.likelihoods.record import EXTRAS, form_record
from covlike_cobaya.likelihoods.refusal import refusing
from covlike_cobaya.likelihoods.routing import sampled_parameters
from covlike_cobaya.likelihoods.summary import describe_flat_templates
from covlike_cobaya.stats import Form, ResidualLikelihood

#: The options of each form class.
OPTIONS = (*FORM_OPTIONS, "input_params_prefix", "stop_at_error")


class EstimatedCovarianceLikelihood(CovlikeLikelihood):
    """Data, a covariance from simulations and a model, under one form.

    After `initialize`, ``analysis`` is the `core.Dataset`. Once the model is built, ``core`` is
    the `stats.ResidualLikelihood`.
    """

    def initialize(self) -> None:
        if getattr(self, "mean", None) is not None:
            # As in Cobaya's gaussian likelihood, the empty prefix then claims every parameter.
            self.input_params_prefix: str | None = self.input_params_prefix or ""
        super().initialize()

    def initialize_with_params(self) -> None:
        super().initialize_with_params()
        if self._parts["prediction"] is None:  # with mean, the parameters themselves are the model
            with refusing(self):
                names = tuple(self.input_params)
                self._parts["prediction"] = measured_values(names, self.analysis.measurement)

    @property
    def core(self) -> ResidualLikelihood | None:
        """None while the form waits for ``n_params: auto``, or for the templates' first call."""
        like = self.likelihood
        if like is None or like.n_flat is None:
            return None
        return like.density.core

    def _describe(self, like: Likelihood) -> dict[str, Any]:
        density = like.density
        extras = [name for name in EXTRAS if getattr(self, name, None) is not None]
        if like.prediction.uncertain:
            extras.append("emulator_error")
        record = {
            "form": like.form,
            "extras": extras,
            "normalized": like.normalized,
            "logdet": density.logdet,
        }
        if like.n_flat is None:  # the form is not final until the templates have been counted
            return record
        n_sampled = len(sampled_parameters(self.provider.model, self)) if self.provider else 0
        n_fitted = n_sampled + like.n_flat
        for line in self._summary(like, n_fitted):
            self.mpi_info("%s", line)
        self._watch_for_noise_free_data(density.form, n_fitted)
        record |= density.record
        record |= _flat_templates_record(like)
        return record | form_record(density.form, density.core.offset)

    def _summary(self, like: Likelihood, n_fitted: int) -> list[str]:
        """The lines for the log."""
        headline, *details = like.density.summary(n_fitted)
        if like.n_flat:
            return [headline, describe_flat_templates(like.n_flat), *details]
        return [headline, *details]

    def _watch_for_noise_free_data(self, form: Form, n_fitted: int) -> None:
        self._n_fitted = max(n_fitted, form.n_params or 0)
        self._highest_log_like = -math.inf if form.width_follows_chi2 else math.inf

    def _at_best_fit_so_far(
        self, like: Likelihood, log_like: float, predicted: Predicted, params: Params
    ) -> None:
        """Warn if the data fit too well for a form that counts on their noise."""
        density = like.density
        chi2 = density.equivalent_chi2(log_like, predicted, params)
        if chi2 < least_chi2(density.form, self._n_fitted, density.follows_hotelling):
            self._highest_log_like = math.inf  # so that we warn only once
            self.log.warning("%s", too_good(chi2, density.form, self._n_fitted))


def _flat_templates_record(like: Likelihood) -> dict[str, Any]:
    """What `covlike reweight` needs of the templates. It can use only fixed ones, all flat."""
    templates = like.templates
    if templates is None or templates.vectors is None or like.n_flat != templates.count:
        return {}
    return {"n_flat": like.n_flat, "template_logdet": like.density.core.templates.logdet}
