"""The likelihood with one weight for each of several correlated data sets."""

from collections.abc import Mapping, MutableMapping
from typing import Any

from cobaya.likelihood import Likelihood
from cobaya.parameterization import expand_info_param
from cobaya.typing import unset_params

from covlike_cobaya.core import Predicted, RejectedPointError
from covlike_cobaya.core.covariances.sets import dataset_names
from covlike_cobaya.core.covariances.weighted import weight_names
from covlike_cobaya.core.load import KINDS
from covlike_cobaya.core.prediction import Params
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.base import CovlikeLikelihood
from covlike_cobaya.likelihoods.internals import asked_as_base, components_of, params_of_run
from covlike_cobaya.likelihoods.refusal import refusal, refusing
from covlike_cobaya.likelihoods.routing import inputs_of
from covlike_cobaya.likelihoods.slow_part import SlowPart
from covlike_cobaya.likelihoods.summary import describe_calibration, formula
from covlike_cobaya.stats import FORMS, WeightedLikelihood
from covlike_cobaya.stats.arrays import Floats


class HyperparameterMatrix(CovlikeLikelihood):
    r"""Correlated data sets, each with a free weight, as in \cite{Ma2014}.

    A set's variances are divided by its weight, so a set whose errors were understated gets a
    small one. For independent sets it is the method of \cite{Hobson2002}.
    """

    _kind, _citations = KINDS["HyperparameterMatrix"], ("Ma2014", "Hobson2002")
    _later_options = ("resampling", "n_patches", "groups", "templates", "known_covariance")
    # fmt: off
    _options = (
        "path", "data", "simulations", "covariance", "n_sims", "covariance_scale", "select",
        "model", "n_params", "normalized", "chi2_param", *_later_options, "stop_at_error",
    )
    # fmt: on

    @classmethod
    def _declared_params(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        if options["marginalize_alpha"] is True or asked_as_base():
            return super()._declared_params(options)
        try:
            sets = dataset_names(options["datasets"], options["dataset_labels"], options["path"])
            weights = {p: _declaration(p) for p in weight_names(options["alpha_prefix"], sets)}
        except InputError:  # start-up says why; cobaya-bib and the like must work without files
            weights = {}
        own = options.get("params") or {}
        _complete_entries(own, weights)
        _complete_entries(params_of_run(), {name: own.get(name, weights[name]) for name in weights})
        return {**weights, **super()._declared_params(options)}

    def initialize(self) -> None:
        super().initialize()
        self._weights = self._parts["covariance"].weights
        if self.input_params is not unset_params:  # a user's list, which Cobaya takes as complete
            self.input_params: list[str] = list(dict.fromkeys([*self.input_params, *self._weights]))
        self._slow_part = SlowPart(self, self._prepare, self._weights)

    @property
    def core(self) -> WeightedLikelihood:
        """The weighted χ² and form, without any templates or known covariance."""
        return self.likelihood.density.weighted  # type: ignore[union-attr]

    def _describe(self, like: Any) -> dict[str, Any]:
        sets = listing((f"{name} ({len(rows)})" for name, rows in like.covariance.sets.items()), 30)
        papers = "Ma & Berndsen 2014 (arXiv:1309.3271); Hobson, Bridle & Lahav 2002"
        calibration = describe_calibration(like, self._kept) if like.covariance.calibration else []
        for line in [
            f"HyperparameterMatrix: form = {self.form}, n_sims = "
            f"{like.dataset.n_sims or 'not given'}, n_data = {len(like.dataset.data)} in {sets}.",
            *calibration,
            *(f"Before the weights, {formula(form)}." for form in dict.fromkeys(self.core.forms)),
            "Correlations between sets are ignored."
            if self.ignore_cross_covariance
            else f"Correlations between sets reach {self.core.cross_correlation:.2g}.",
            f"Please cite {'; '.join(filter(None, [papers, FORMS[like.form].citation]))}.",
        ]:
            self.mpi_info("%s", line)
        # The extras tell `covlike reweight` that logp is no function of one χ².
        record = {"form": like.form, "extras": ["hyperparameters"], "normalized": like.normalized}
        return {**record, "logdet": self.core.logdet}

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
        for other in components_of(model):
            # Another likelihood may well hold a prior on a weight.
            weighted = isinstance(other, HyperparameterMatrix)
            if other is not self:
                may_share = isinstance(other, Likelihood) and not weighted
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

    def _prepare(self, params: Params) -> tuple[Predicted, Floats] | None:
        """All that the weights do not enter; None at a point that will be rejected."""
        try:
            predicted = self._predict(params)
        except RejectedPointError:
            return None
        except InputError as error:
            raise refusal(self, error) from None
        like: Any = self.likelihood
        return predicted, like.density.reduce(like.residual(params, predicted))

    def _log_like(self, params: Params, derived: Any, prepared: Any = None) -> float:
        return super()._log_like(params, derived, self._slow_part.result(params))


def _declaration(name: str) -> dict[str, Any]:
    """A weight's default entry under ``params``, with the prior of Ma & Berndsen 2014, Sec. 3."""
    subscript = name.removeprefix("alpha").strip("_").replace("_", r"\,")
    return {
        # Minimisers try the prior's very edge, and the −inf at α = 0 would derail them.
        "prior": {"dist": "truncexpon", "b": 10, "loc": 1e-30, "scale": 1},
        "ref": {"dist": "norm", "loc": 1, "scale": 0.1},
        "proposal": 0.1,
        "latex": rf"\alpha_\mathrm{{{subscript}}}",
    }


def _complete_entries(given: Any, defaults: Mapping[str, Any]) -> None:
    """Fill in, under a user's ``params``, what entries for these parameters leave out.

    Cobaya takes an entry with only a ``ref`` or a ``latex`` for a derived parameter, and drops
    its prior. And beside a new prior it keeps the old ``ref``, which may lie outside it.
    """
    if not isinstance(given, MutableMapping):
        return
    for name in given.keys() & defaults.keys():
        entry, default = {} if given[name] is None else given[name], defaults[name]
        if isinstance(entry, list | tuple):  # the shorthand [min, max]
            entry = expand_info_param(entry)
        if not isinstance(entry, Mapping) or not isinstance(default, Mapping):
            continue
        if "prior" in entry:
            kept = {key: default[key] for key in ("proposal", "latex") if key in default}
            given[name] = {**kept, "ref": None, **entry}
        elif not {"value", "derived"} & set(entry):
            given[name] = {**default, **entry}
