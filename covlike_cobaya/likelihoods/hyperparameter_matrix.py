"""The likelihood with one weight for each of several correlated data sets."""

import math
from collections.abc import Mapping
from typing import Any

from cobaya.likelihood import Likelihood
from cobaya.typing import unset_params

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.base import NO_OPTIONS, CovlikeLikelihood
from covlike_cobaya.likelihoods.refusal import refusal, refusing
from covlike_cobaya.likelihoods.routing import inputs_of
from covlike_cobaya.likelihoods.summary import formula
from covlike_cobaya.likelihoods.weighting.datasets import dataset_names, split_points
from covlike_cobaya.likelihoods.weighting.slow_part import SlowPart
from covlike_cobaya.likelihoods.weighting.weights import (
    asked_as_base,
    complete_entries,
    params_of_run,
    weight_declaration,
    weight_names,
)
from covlike_cobaya.options import as_flag
from covlike_cobaya.stats import FORMS, WeightedLikelihood
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.hyperparameters import check_weighted_form

_REFUSED = {
    "compression": "it mixes points of different sets. Compress each set beforehand",
    "templates": "their marginal changes with every weight. Fit the amplitudes in the model",
    "known_covariance": "a weight would scale it too. If that is meant, add it to a covariance "
    "that has no noise",
    "covariance_prior": "it changes the form. Use more simulations, or fewer points",
}


class HyperparameterMatrix(CovlikeLikelihood):
    r"""Correlated data sets, each with a weight that the data set \cite{Ma2014}.

    For independent sets it is the method of \cite{Hobson2002}. After start-up, ``core`` holds
    the `WeightedLikelihood`.
    """

    # fmt: off
    _options = (
        "path", "data", "simulations", "covariance", "n_sims", "covariance_scale", "select",
        "model", "n_params", "normalized", "chi2_param", "stop_at_error",
    )
    # fmt: on
    _citations = ("Ma2014", "Hobson2002")

    # Options of the form classes, known here so that they are ignored or refused with a reason.
    region_dim: Any
    compression: Any
    templates: Any
    known_covariance: Any
    covariance_prior: Any

    @classmethod
    def get_defaults(
        cls,
        return_yaml: bool = False,
        yaml_expand_defaults: bool = True,
        input_options: Mapping[str, Any] = NO_OPTIONS,
    ) -> Any:
        defaults = super().get_defaults(return_yaml, yaml_expand_defaults, input_options)
        if not return_yaml:
            options = {**defaults, **input_options}
            own, weights = options.get("params") or {}, cls._declared_weights(options)
            complete_entries(own, weights)
            complete_entries(params_of_run(), {name: own[name] for name in weights if name in own})
        return defaults

    @classmethod
    def _declared_params(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        return {**cls._declared_weights(options), **super()._declared_params(options)}

    @staticmethod
    def _declared_weights(options: Mapping[str, Any]) -> dict[str, Any]:
        if options["marginalize_alpha"] is True or asked_as_base():
            return {}
        try:
            sets = dataset_names(options["datasets"], options["dataset_labels"], options["path"])
            return {p: weight_declaration(p) for p in weight_names(options["alpha_prefix"], sets)}
        except InputError:  # `_set_up` says why; cobaya-bib and the like must work without files
            return {}

    def _set_up(self) -> None:
        for option, reason in _REFUSED.items():
            if getattr(self, option, None) is not None:
                raise InputError(f"{option} cannot be used with weights: {reason}.")
        check_weighted_form(self.form)
        marginalize = as_flag(self.marginalize_alpha, "marginalize_alpha")
        separate = as_flag(self.ignore_cross_covariance, "ignore_cross_covariance")
        measurement = self._load_measurement()
        assert measurement.covariance is not None
        self._data = measurement.data
        self._sets = split_points(self.datasets, self.dataset_labels, self.path, measurement)
        self._weights = [] if marginalize else weight_names(self.alpha_prefix, self._sets)
        self._prediction = self._load_prediction(self.model, measurement)
        self.core = WeightedLikelihood(
            measurement.covariance,
            list(self._sets.values()),
            form=self.form,
            n_sims=measurement.n_sims,
            ignore_cross_covariance=separate,
            normalized=self.normalized,
            bins=measurement.keep,
        )
        if marginalize:
            self.core.marginal_factors()
        if self.input_params is not unset_params:  # a user's list, which Cobaya takes as complete
            self.input_params: list[str] = list(dict.fromkeys([*self.input_params, *self._weights]))
        self._slow_part = SlowPart(self, self._products, self._weights)
        # The extras tell `covlike reweight` that logp is no function of one χ².
        self._record.update(
            form=self.form,
            extras=["hyperparameters"],
            normalized=bool(self.normalized),
            logdet=self.core.logdet,
        )
        for line in self._summary():
            self.mpi_info("%s", line)

    def _summary(self) -> list[str]:
        sets = listing((f"{name} ({len(points)})" for name, points in self._sets.items()), 30)
        papers = "Ma & Berndsen 2014 (arXiv:1309.3271); Hobson, Bridle & Lahav 2002"
        return [
            f"HyperparameterMatrix: form = {self.form}, n_sims = "
            f"{self.core.forms[0].n_sims or 'not given'}, n_data = {len(self._data)} in {sets}.",
            *(f"Before the weights, {formula(form)}." for form in dict.fromkeys(self.core.forms)),
            "Correlations between sets are ignored."
            if self.ignore_cross_covariance
            else f"Correlations between sets reach {self.core.cross_correlation:.2g}.",
            f"Please cite {'; '.join(filter(None, [papers, FORMS[self.form].citation]))}.",
        ]

    def initialize_with_params(self) -> None:
        super().initialize_with_params()
        if missing := [name for name in self._weights if name not in self.input_params]:
            raise refusal(
                self,
                f"the weight {listing(missing)} is neither sampled nor set. Under params give it "
                'a prior, a number, or a tie such as value: "lambda alpha_a: alpha_a".',
            )

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        with refusing(self):
            self._check_weights(provider.model)
        self._slow_part.join(provider.model)

    def _check_weights(self, model: Any) -> None:
        """Refuse a weight fixed out of range, or one whose name means something else too."""
        fixed = model.parameterization.constant_params()
        if bad := [f"{p} = {fixed[p]:g}" for p in self._weights if fixed.get(p, 1) <= 0]:
            raise InputError(
                f"a weight must be positive; got {listing(bad)}. To drop a set, cut it with select."
            )
        asked = {*self._optional, *(name for name, _ in self._late_requirements())}
        users = {"the model": (asked, False)}
        for other in model._component_order:
            # Another likelihood may well hold a prior on a weight.
            may_share = isinstance(other, Likelihood) and not isinstance(
                other, HyperparameterMatrix
            )
            if other is not self:
                users[other.get_name()] = (inputs_of(model, other), may_share)
        for user, (names, may_share) in users.items():
            if not (shared := [name for name in self._weights if name in names]):
                continue
            clash = (
                f"{user} also uses {listing(shared)}, the name of a weight here. Keep them apart "
                "with another alpha_prefix"
            )
            if not may_share:
                raise InputError(f"{clash}; if they are to be equal, then tie them under params.")
            self.mpi_warning("%s, unless that is meant.", clash)

    def check_cache_and_compute(
        self,
        params_values_dict: dict[str, Any],
        dependency_params: Any = None,
        want_derived: bool = False,
        cached: bool = True,
    ) -> bool:
        # The slow part runs first, so that Cobaya times this likelihood on the weights alone.
        if not self._slow_part.prepare(params_values_dict, dependency_params, cached):
            return False
        try:
            return super().check_cache_and_compute(
                params_values_dict, dependency_params, want_derived, cached
            )
        finally:
            self._slow_part.release()

    def _products(self, params: Mapping[str, Any]) -> Floats:
        try:
            return self.core.products(self._data - self._prediction(params))
        except InputError as error:
            raise refusal(self, error) from None

    def _log_like(self, params: Mapping[str, Any], derived: dict[str, float] | None) -> float:
        products = self._slow_part.result(params)
        chi2 = float(products.sum())
        finite = math.isfinite(chi2)
        if self.chi2_param and derived is not None:
            derived[self.chi2_param] = chi2 if finite else math.inf
        if not finite:
            return self._reject("The prediction is not finite", params)
        if self.marginalize_alpha:
            return self.core.marginal_log_like(products)
        value = self.core.log_like(products, [params[name] for name in self._weights])
        return value if math.isfinite(value) else self._reject("A weight is not positive", params)
