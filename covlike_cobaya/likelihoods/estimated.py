"""The likelihood behind the seven form classes."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.analysis import load_analysis
from covlike_cobaya.likelihoods.base import CovlikeLikelihood
from covlike_cobaya.likelihoods.record import EXTRAS, form_record
from covlike_cobaya.likelihoods.refusal import refusal, refusing
from covlike_cobaya.likelihoods.routing import count_parameters, sampled_parameters
from covlike_cobaya.likelihoods.summary import cautions, describe, describe_prior
from covlike_cobaya.options import as_count, as_count_or_auto
from covlike_cobaya.stats import (
    FORMS,
    Form,
    ResidualLikelihood,
    apply_covariance_prior,
    factorize,
    make_form,
)
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.forms import check_n_sims
from covlike_cobaya.stats.templates import DegenerateTemplatesError

# fmt: off
OPTIONS = (
    "path", "data", "simulations", "covariance", "n_sims", "covariance_scale", "select", "model",
    "n_params", "region_dim", "normalized", "chi2_param", "templates", "known_covariance",
    "covariance_prior", "compression", "mean", "cov", "input_params_prefix", "stop_at_error",
)
# fmt: on


class EstimatedCovarianceLikelihood(CovlikeLikelihood):
    """Data, a covariance from simulations and a model, under the form ``_form_name``.

    After start-up, ``analysis`` holds the arrays and ``core`` the `ResidualLikelihood`. ``core``
    is None while the form waits for n_params: auto, or for a template model's first call.
    ``covariance_posterior`` is what a covariance_prior gives, or None.
    """

    _form_name: str = ""

    def _set_up(self) -> None:
        self.core: ResidualLikelihood | None = None
        self._plain_core: ResidualLikelihood | None = None
        self._watcher: Callable[[Floats, Floats | None], None] | None = None
        self._announced = False
        self._region_dim = as_count(self.region_dim, "region_dim")
        measurement = self._load_measurement(**self._gaussian_block())
        self.analysis = analysis = load_analysis(self, measurement)
        self._data = measurement.data
        self._n_params = self._given_n_params()
        self._prediction = self._load_prediction(
            self.model if self.mean is None else self._measured_values, measurement
        )
        self._template_prediction = None
        if analysis.template_model is not None:
            self._template_prediction = self._load_prediction(
                analysis.template_model, measurement, "templates.model", rows=True
            )
        self._n_templates: int | None = None
        self._factorize()
        self._settle()

    def _gaussian_block(self) -> dict[str, Any]:
        """Sources from a block written for Cobaya's own gaussian likelihood."""
        sources = {}
        for theirs, ours in [("mean", "data"), ("mean", "model"), ("cov", "covariance")]:
            if getattr(self, theirs) is not None and getattr(self, ours) is not None:
                raise InputError(f"{theirs} stands in for {ours}, but both are given. Keep one.")
        if self.cov is not None:
            sources["covariance"] = self.cov
        if self.mean is not None:
            sources["data"] = self.mean
            self.input_params_prefix: str | None = self.input_params_prefix or ""
            self._measured = list(self.input_params)  # now: Cobaya 3.5 goes on to reorder them
        return sources

    def _measured_values(self, **params: float) -> list[float]:
        return [params[name] for name in self._measured]

    def _given_n_params(self) -> int | str | None:
        value = "auto" if self.n_params is None and self.mean is not None else self.n_params
        value = None if value is None else as_count_or_auto(value, "n_params")
        return None if value == "auto" and not FORMS[self._form_name].needs_n_params else value

    def _factorize(self) -> None:
        analysis, n_sims = self.analysis, self.analysis.measurement.n_sims
        self._covariance, self.covariance_posterior = analysis.covariance, None
        if analysis.prior_covariance is None:
            check_n_sims(self._form_name, n_sims, analysis.n_data)
        elif self._form_name != "t_distribution":
            raise InputError(
                f"covariance_prior has no exact meaning under {FORMS[self._form_name].class_name}, "
                "which has a prior or correction of its own. Use TDistribution, or remove it."
            )
        elif n_sims is None:
            raise InputError("covariance_prior needs n_sims beside the covariance. Add it.")
        else:
            self.covariance_posterior = apply_covariance_prior(
                analysis.covariance,
                n_sims,
                analysis.prior_covariance,
                analysis.prior_dof,
                analysis.bins,
            )
            self._covariance = self.covariance_posterior.covariance
        self._factor = factorize(self._covariance, bins=analysis.bins)
        self._record.update(n_data=analysis.n_data, logdet=self._factor.logdet)

    def _settle(self) -> None:
        """Build ``core`` once the number of fitted parameters is known."""
        analysis = self.analysis
        n_flat = analysis.n_flat(self._n_templates)
        extras = [name for name in EXTRAS if getattr(self, name) is not None]
        self._record.update(form=self._form_name, extras=extras, normalized=bool(self.normalized))
        if self.core is not None or isinstance(self._n_params, str):
            return
        form = self._make_form(n_flat)
        if n_flat is None:
            return
        self.core = ResidualLikelihood(
            form,
            self._covariance,
            known_covariance=analysis.known_covariance,
            templates=analysis.templates,
            sigma=analysis.sigma,
            normalized=self.normalized,
            factor=self._factor,
            bins=analysis.bins,
        )
        self._record.update(form_record(form, self.core.offset))
        if not extras and analysis.compression is None:
            self._plain_core = self.core

    def _make_form(self, n_flat: int | None) -> Form:
        if self.covariance_posterior is not None:
            return self.covariance_posterior.form
        assert not isinstance(self._n_params, str)
        # Until the templates are counted there is at least one, which lets bad sizes show early.
        added = 1 if n_flat is None else n_flat
        return make_form(
            self._form_name,
            n_data=self.analysis.n_data,
            n_sims=self.analysis.measurement.n_sims,
            n_params=None if self._n_params is None else self._n_params + added,
            region_dim=1 if n_flat is None else self._region_dim,
        )

    def initialize_with_params(self) -> None:
        super().initialize_with_params()
        if self.mean is None:
            return
        self._measured = self._measured or list(self.input_params)
        if len(self._measured) != (n_uncut := self.analysis.measurement.n_uncut):
            raise refusal(
                self,
                f"mean has {n_uncut} values, but the likelihood receives {len(self._measured)} "
                f"parameters ({listing(self._measured)}). List one for each under input_params.",
            )

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        with refusing(self):
            if self._n_params == "auto":
                self._n_params = count_parameters(provider.model, self)
            self._settle()
        self._announce()

    def _announce(self) -> None:
        if self.core is None or self._announced:
            return
        self._announced = True
        form, n_flat = self.core.form, self.analysis.n_flat(self._n_templates) or 0
        n_sampled = len(sampled_parameters(self.provider.model, self)) if self.provider else 0
        if self.covariance_posterior is None:
            lines = describe(form, n_sampled + n_flat)
        else:
            lines = describe_prior(self.covariance_posterior)
        if n_flat:
            lines.insert(1, f"Flat-prior templates, marginalised and added to n_params: {n_flat}.")
        for line in lines:
            self.mpi_info("%s", line)
        for warning in cautions(form, self.analysis):
            self.mpi_warning("%s", warning)

    def watch_residuals(self, watcher: Callable[[Floats, Floats | None], None]) -> None:
        """Show ``watcher`` each `residual` that logp uses, to spare a slow model a second call."""
        self._watcher, self._plain_core = watcher, None

    def residual(self, params: Mapping[str, Any]) -> tuple[Floats, Floats | None]:
        """data − model in the space of the fit, and the templates if they depend on parameters."""
        residual = self._data - self._prediction(params)
        if self._template_prediction is None:
            return self.analysis.compress(residual), None
        templates = self._template_prediction(params)
        if self._n_templates is None:
            self._n_templates = len(templates)
            self._settle()
            self._announce()
        if len(templates) != self._n_templates:
            raise InputError(
                f"templates.model returned {len(templates)} templates, after {self._n_templates} "
                "before. Their number must not change."
            )
        return self.analysis.compress(residual), self.analysis.compress(templates)

    def _log_like(self, params: Mapping[str, Any], derived: dict[str, float] | None) -> float:
        try:
            if (core := self._plain_core) is not None:  # the common case, with the fewest calls
                chi2 = core.factor.chi2(self._data - self._prediction(params))
                log_like = core.form.log_like(chi2) + core.offset
            else:
                residual, templates = self.residual(params)
                if self._watcher:
                    self._watcher(residual, templates)
                if (core := self.core) is None:
                    raise InputError("n_params: auto needs a Cobaya model. Give a number.")
                log_like = core.log_like(residual, templates)
                wanted = self.chi2_param and math.isfinite(log_like)
                chi2 = core.chi2(residual, templates) if wanted else math.nan
        except DegenerateTemplatesError as error:  # may hold at this point alone
            raise refusal(self, f"at {params}, {error}") from None
        except InputError as error:
            raise refusal(self, error) from None
        if self.chi2_param and derived is not None:
            derived[self.chi2_param] = chi2
        if math.isfinite(log_like):
            return log_like
        return self._reject("The prediction is not finite", params)
