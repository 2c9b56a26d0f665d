"""The likelihood with one weight for each of several correlated data sets."""

from collections.abc import Mapping, MutableMapping
from typing import Any

from cobaya.likelihood import Likelihood as CobayaLikelihood
from cobaya.model import Model
from cobaya.parameterization import expand_info_param
from cobaya.theory import Provider
from cobaya.typing import unset_params

from covlike_cobaya.core import Likelihood, RejectedPointError
from covlike_cobaya.core.covariances.sets import dataset_names
from covlike_cobaya.core.covariances.weighted import weight_names
from covlike_cobaya.core.load import KINDS
from covlike_cobaya.core.prediction import Params
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.base import CovlikeLikelihood, Prepared
from covlike_cobaya.likelihoods.internals import asked_as_base, components_of, params_of_run
from covlike_cobaya.likelihoods.refusal import refusal, refusing
from covlike_cobaya.likelihoods.routing import inputs_of
from covlike_cobaya.likelihoods.slow_part import SlowPart
from covlike_cobaya.likelihoods.summary import describe_calibration
from covlike_cobaya.stats import FORMS, WeightedLikelihood

_PAPERS = "Ma & Berndsen 2014 (arXiv:1309.3271); Hobson, Bridle & Lahav 2002"


class HyperparameterMatrix(CovlikeLikelihood):
    r"""Correlated data sets, each with a free weight, as in \cite{Ma2014}.

    A set's variances are divided by its weight, so a set whose errors were understated gets a
    small one. For independent sets it is the method of \cite{Hobson2002}.
    """

    _kind = KINDS["HyperparameterMatrix"]
    _citations = ("Ma2014", "Hobson2002")
    _later_options = (
        "resampling",
        "n_patches",
        "groups",
        "test_simulations",
        "templates",
        "known_covariance",
    )
    _options = (
        "path",
        "data",
        "simulations",
        "covariance",
        "n_sims",
        "covariance_scale",
        "select",
        "model",
        "n_params",
        "normalized",
        "chi2_param",
        *_later_options,
        "stop_at_error",
    )

    @classmethod
    def _declared_params(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        others = super()._declared_params(options)
        if options["marginalize_alpha"] is True or asked_as_base():
            return others
        weights = {name: _default_entry(name) for name in _names_of_weights(options)}
        # The user may write about a weight in this block's params, and in those of the run. The
        # run's entry builds on the block's, and that builds on ours.
        in_block = options.get("params") or {}
        _complete_entries(in_block, weights)
        completed = {name: in_block.get(name, weights[name]) for name in weights}
        _complete_entries(params_of_run(), completed)
        return {**weights, **others}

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

    def _describe(self, like: Likelihood) -> dict[str, Any]:
        for line in self._summary(like):
            self.mpi_info("%s", line)
        return {
            "form": like.form,
            "extras": ["hyperparameters"],  # so `covlike reweight` knows that no one χ² gives logp
            "normalized": like.normalized,
            "logdet": like.density.logdet,
        }

    def _summary(self, like: Likelihood) -> list[str]:
        """The lines for the log."""
        dataset, covariance = like.dataset, self._parts["covariance"]
        sets = [f"{name} ({len(bins)})" for name, bins in covariance.sets.items()]
        lines = [
            f"HyperparameterMatrix: form = {self.form}, n_sims = {dataset.n_sims or 'not given'}, "
            f"n_data = {len(dataset.data)} in {listing(sets, 30)}."
        ]
        if covariance.calibration:
            lines += describe_calibration(covariance.calibration, dataset, self._kept)
        for form in dict.fromkeys(self.core.forms):
            lines.append(f"Before the weights, {form.formula}.")
        if self.ignore_cross_covariance:
            lines.append("Correlations between sets are ignored.")
        else:
            lines.append(f"Correlations between sets reach {self.core.cross_correlation:.2g}.")
        citation = FORMS[like.form].citation
        papers = f"{_PAPERS}; {citation}" if citation else _PAPERS
        return [*lines, f"Please cite {papers}."]

    def initialize_with_params(self) -> None:
        super().initialize_with_params()
        missing = [name for name in self._weights if name not in self.input_params]
        if missing:
            raise refusal(
                self,
                f"the weight {listing(missing)} is neither sampled nor set. Under params give it "
                'a prior, a number, or a tie such as value: "lambda alpha_a: alpha_a".',
            )

    def initialize_with_provider(self, provider: Provider) -> None:
        super().initialize_with_provider(provider)
        with refusing(self):
            self._check_fixed_weights(provider.model)
            self._check_names_of_weights(provider.model)
        self._slow_part.join(provider.model)

    def _check_fixed_weights(self, model: Model) -> None:
        fixed = model.parameterization.constant_params()
        bad = [f"{name} = {fixed[name]:g}" for name in self._weights if fixed.get(name, 1) <= 0]
        if bad:
            raise InputError(
                f"a weight must be positive; got {listing(bad)}. To drop a set, cut it with select."
            )

    def _check_names_of_weights(self, model: Model) -> None:
        """Refuse a weight whose name means something else too."""
        self._check_clash("the model", {*self._optional, *self._required_names()}, may_share=False)
        for other in components_of(model):
            if other is self:
                continue
            # Another likelihood may well hold a prior on a weight, unless it has weights itself.
            is_likelihood = isinstance(other, CobayaLikelihood)
            may_share = is_likelihood and not isinstance(other, HyperparameterMatrix)
            self._check_clash(other.get_name(), inputs_of(model, other), may_share)

    def _check_clash(self, user: str, its_parameters: set[str], may_share: bool) -> None:
        shared = [name for name in self._weights if name in its_parameters]
        if not shared:
            return
        clash = (
            f"{user} also uses {listing(shared)}, the name of a weight here. Keep them apart with "
            "another alpha_prefix"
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

    def _prepare(self, params: Params) -> Prepared | None:
        """All that the weights do not enter; None at a point that will be rejected."""
        try:
            predicted = self._predict(params)
        except RejectedPointError:
            return None
        except InputError as error:
            raise refusal(self, error) from None
        like = self.likelihood
        assert like is not None
        return Prepared(predicted, like.density.reduce(like.residual(params, predicted)))

    def _log_like(
        self, params: Params, derived: dict[str, float] | None, prepared: Prepared | None = None
    ) -> float:
        return super()._log_like(params, derived, self._slow_part.result(params))


def _names_of_weights(options: Mapping[str, Any]) -> tuple[str, ...]:
    try:
        sets = dataset_names(options["datasets"], options["dataset_labels"], options["path"])
        return weight_names(options["alpha_prefix"], sets)
    except InputError:
        # Start-up says what is wrong. Tools such as cobaya-bib must work without the files.
        return ()


def _default_entry(name: str) -> dict[str, Any]:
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
        entry, default = given[name], defaults[name]
        if entry is None:
            entry = {}
        elif isinstance(entry, list | tuple):  # the shorthand [min, max]
            entry = expand_info_param(entry)
        if not isinstance(entry, Mapping) or not isinstance(default, Mapping):
            continue  # one of them fixes the weight
        if "prior" in entry:
            kept = {key: default[key] for key in ("proposal", "latex") if key in default}
            given[name] = {**kept, "ref": None, **entry}
        elif "value" not in entry and "derived" not in entry:
            given[name] = {**default, **entry}
