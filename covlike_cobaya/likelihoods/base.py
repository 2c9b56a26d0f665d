"""What our likelihoods share. They only translate between Cobaya and `core.Likelihood`."""

import logging
import math
from collections.abc import Mapping, MutableMapping
from types import MappingProxyType
from typing import Any, TypeGuard

from cobaya.likelihood import Likelihood

from covlike_cobaya import core
from covlike_cobaya.core.likelihood import models_of
from covlike_cobaya.core.load import Kind, notes_of, read_parts
from covlike_cobaya.core.prediction import Params
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods import internals, metadata
from covlike_cobaya.likelihoods.kept_calibration import KeptCalibration
from covlike_cobaya.likelihoods.record import MARK, can_record, data_record, guard_chain
from covlike_cobaya.likelihoods.refusal import refusal, refusing, warn_of_rejection
from covlike_cobaya.likelihoods.routing import SharesParameters, count_parameters, is_stored
from covlike_cobaya.options import brief
from covlike_cobaya.stats.arrays import Floats

NO_OPTIONS: Mapping[str, Any] = MappingProxyType({})


def declare_params(
    defaults: dict[str, Any], given: Mapping[str, Any], params: Mapping[str, Any]
) -> None:
    """Add parameters to a class's ``defaults``, given the user's block of options."""
    if not params:
        return
    internals.recompute_in_post(params)
    defaults["params"] = {**params, **(defaults.get("params") or {})}
    # A params entry in the user's block replaces the defaults' whole, so it needs them too.
    # Cobaya passes its own copy of the block.
    if isinstance(given, MutableMapping) and "params" in given:
        given["params"] = {**params, **(given["params"] or {})}


def chi2_declaration(name: Any) -> dict[str, Any]:
    """The ``params`` entry for ``chi2_param``; none for a name that `check_chi2_param` refuses."""
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("chi2__"):
        return {}
    suffix = name.removeprefix("chi2").strip("_").replace("_", r"\ ")
    return {name: {"derived": True, "latex": rf"\chi^2_\mathrm{{{suffix or 'plain'}}}"}}


def check_chi2_param(name: Any) -> None:
    """Refuse a name that Cobaya cannot use for a derived parameter."""
    reserved = ("chi2", "weight", "minuslogpost", "minuslogprior")
    if name is not None and (not chi2_declaration(name) or name in reserved):
        raise InputError(
            "chi2_param must be a plain name that is not one of Cobaya's own columns (chi2, "
            f"chi2__...); got {brief(name)}. Try chi2_plain."
        )


def check_chi2_is_stored(like: Any, model: Any, name: str) -> None:
    """Refuse a ``chi2_param`` that is an input; under ``post``, say that it is not recomputed."""
    if name in model.output_params:
        return
    if not is_stored(model, name):
        raise refusal(like, f"chi2_param is {name}, which is an input here. Choose another name.")
    like.mpi_warning(
        "%s keeps the chain's old values. To compute it again, add params: [%s] under remove in "
        "the post block.",
        name,
        name,
    )


class CovlikeLikelihood(SharesParameters, internals.QuickLogp, Likelihood):
    """Base of the likelihoods that hold their own data.

    Once the model is built, ``likelihood`` is the `core.Likelihood` that it evaluates. Cobaya takes
    every public class attribute and annotation for an option, hence the underscores below.
    """

    #: How the core reads the options.
    _kind: Kind
    #: The entries of options.yaml that the class takes, beside those of its own .yaml file.
    _options: tuple[str, ...] = ()
    #: Those that earlier chains do not hold. Cobaya resumes only if the options are the same, so
    #: these are left out of a run's options unless they are set.
    _later_options: tuple[str, ...] = ("resampling", "n_patches", "groups")
    #: Keys in citations.bibtex.
    _citations: tuple[str, ...] = ()

    # Cobaya accepts an option that is only annotated. Each class uses, ignores or refuses these.
    simulations: Any
    covariance: Any
    n_sims: Any
    covariance_scale: Any
    resampling: Any
    n_patches: Any
    groups: Any
    n_params: Any
    region_dim: Any
    templates: Any
    known_covariance: Any
    covariance_prior: Any
    compression: Any

    def __init__(self, info: Mapping[str, Any] = NO_OPTIONS, *args: Any, **kwargs: Any) -> None:
        self._can_record = can_record(info)
        self._warned: set[str] = set()
        self._record: dict[str, Any] = {}
        self._predicted: core.Predicted | None = None
        #: The highest ln L so far; inf while there is no need to follow it.
        self._highest = math.inf
        self.likelihood: core.Likelihood | None = None
        self._plain: core.Likelihood | None = None
        super().__init__(info, *args, **kwargs)

    @classmethod
    def get_associated_file_content(cls, ext: str, file_root: str | None = None) -> str | None:
        own = super().get_associated_file_content(ext, file_root)
        if ext == ".yaml" and (names := cls.__dict__.get("_options")):
            return (own or "") + metadata.options_text(names)
        if ext == ".bibtex" and not own:
            return metadata.bibtex(cls._citations)
        return own

    @classmethod
    def get_defaults(
        cls,
        return_yaml: bool = False,
        yaml_expand_defaults: bool = True,
        input_options: Mapping[str, Any] = NO_OPTIONS,
    ) -> Any:
        # Cobaya 3.5 has no get_modified_defaults, the hook that is meant for this.
        defaults = super().get_defaults(return_yaml, yaml_expand_defaults, input_options)
        if return_yaml:
            return defaults
        defaults = {
            k: v for k, v in defaults.items() if v is not None or k not in cls._later_options
        }
        declare_params(defaults, input_options, cls._declared_params({**defaults, **input_options}))
        return defaults

    @classmethod
    def _declared_params(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters that these options call for. Bad options wait for `initialize`."""
        return chi2_declaration(options.get("chi2_param"))

    @classmethod
    def compare_versions(cls, version_a: Any, version_b: Any, equal: bool = True) -> bool:
        a, b = (v.get(MARK, "0") if isinstance(v, Mapping) else v for v in (version_a, version_b))
        return super().compare_versions(str(a), str(b), equal)

    def initialize(self) -> None:
        names = (*self._kind.options, *self._kind.refused, "python_path", "input_params")
        options = {name: getattr(self, name) for name in names if hasattr(self, name)}
        with refusing(self):
            check_chi2_param(self.chi2_param)
            if hasattr(self, "predict"):
                if self.model is not None:
                    raise InputError(
                        "model is given, but the class also defines predict. Keep one of them."
                    )
                options["model"] = self.predict
            self._kept = KeptCalibration(self.get_name())
            options |= {"_self": self, "_calibrate": self._kept.obtain}
            self._parts = parts = read_parts(self._kind, options)
            self.analysis: core.Dataset = parts["dataset"]
            for note in notes_of(parts):
                self.mpi_info("%s", note)
            # Now, as they may explain a refusal.
            self._warn(self.analysis.measurement.warnings + self._kept.warnings)
            models = models_of(parts["prediction"], parts["templates"])
            for model in models:
                self._ask_for(model.required, model.optional)
            self._theories = [model.theory for model in models if model.theory]
            if parts["prediction"] and parts["n_params"] != "auto":
                self.likelihood = core.Likelihood(**parts)

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        if self.chi2_param:
            check_chi2_is_stored(self, provider.model, self.chi2_param)
        with refusing(self):
            like, n_params = self.likelihood, self._parts["n_params"]
            if n_params == "auto":  # anew each time, as an instance may serve several models
                n_params = count_parameters(provider.model, self)
            if like is None or like.n_params != n_params:
                like = core.Likelihood(**{**self._parts, "n_params": n_params})
            self._use(like)
            if self._given_to_class:
                self._record["given_to_class"] = sorted(self._given_to_class)
            guard_chain(self.get_name(), self.version, self._record, self._can_record)
            self._kept.keep()

    def _use(self, like: core.Likelihood) -> None:
        """Evaluate this likelihood from now on, and say what it is."""
        more = self._theories or set(self.output_params) - {self.chi2_param}
        self._plain = like if like.is_plain and not more else None
        if like is self.likelihood and self._record:
            return
        self.likelihood, self._record = like, data_record(like) | self._describe(like)
        if self._kept.target:
            self._record["kept_calibration"] = True
        internals.forget_states(self)
        self._warn(like.warnings)

    def _describe(self, like: core.Likelihood) -> dict[str, Any]:
        """Log what the likelihood is, and return the class's own part of the chain's record."""
        raise NotImplementedError

    def _warn(self, warnings: tuple[str, ...]) -> None:
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self.mpi_warning("%s", warning)

    def get_version(self) -> Any:
        return self._record if self._can_record else None

    @property
    def current_prediction(self) -> core.Predicted | None:
        """What the model gave at the point that Cobaya last evaluated."""
        return self.current_state.get("predicted")

    def residual(self, params: Params) -> tuple[Floats, Floats | None]:
        """The data minus the model, in the space of the fit.

        Parameters
        ----------
        params : mapping
            The parameters' values, by name.

        Returns
        -------
        residual : array of shape (n_data,)
        templates : array of shape (n_templates, n_data), or None
            The templates, if they depend on parameters.
        """
        predicted = self._predict(params)
        return self.analysis.data - predicted.mean, predicted.templates

    def logp(self, _derived: dict[str, float] | None = None, **params: Any) -> float:
        return self._log_like(params, _derived)

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: Any) -> None:
        # Cobaya's own, less a debug message and copies that cost as much as a small χ².
        state["derived"] = derived = {} if want_derived else None  # type: ignore[var-annotated]
        if type(self).logp is not CovlikeLikelihood.logp:
            self._predicted = None
            state["logp"] = self.logp(_derived=derived, **params)
        elif (plain := self._plain) is None:
            state["logp"] = self._log_like(params, derived)
        else:
            # With only a χ² to compute, the calls of the general path would cost a fifth more.
            try:
                self._predicted = predicted = plain.prediction(params)
            except InputError as error:
                raise refusal(self, error) from None
            residual, fixed = plain.dataset.data - predicted.mean, plain.density.core
            chi2 = fixed.factor.chi2(residual)
            state["logp"] = value = fixed.form.log_like(chi2) + fixed.offset
            if predicted.derived or not -math.inf < value <= self._highest:
                state["logp"] = self._log_like(params, derived, (predicted, residual))
            elif derived is not None and self.chi2_param:
                derived[self.chi2_param] = chi2
        state["predicted"] = self._predicted

    def param_dict_debug(self, msg: str, dic: dict[str, Any]) -> None:
        # Cobaya calls this at every point; unlike its own test of the level, this one is cached.
        if self.log.isEnabledFor(logging.DEBUG):
            self.log.debug(msg, dic)

    def _predict(self, params: Params) -> core.Predicted:
        if (like := self.likelihood) is None:
            raise InputError("n_params: auto needs a Cobaya model. Give a number.")
        if not self._theories:
            predicted = like.predict(params)
        else:
            predicted = like.predict(params, {name: self._result(name) for name in self._theories})
        if like.templates and like.templates.count is None:
            self._use(like.counted(predicted))
        return predicted

    def _result(self, name: str) -> Any:
        getter = getattr(self.provider.requirement_providers[name], f"get_{name}", None)
        return getter() if getter else self.provider.get_result(name)

    def _log_like(
        self,
        params: Params,
        derived: dict[str, float] | None,
        prepared: tuple[core.Predicted, Floats] | None = None,
    ) -> float:
        """ln L, filling ``derived``. ``prepared`` stands in for the prediction and residual."""
        try:
            predicted, residual = prepared or (self._predict(params), None)
            like: core.Likelihood = self.likelihood  # type: ignore[assignment]
            value = like.evaluate(params, predicted, derived, residual)
            if value > self._highest:
                self._highest = value
                self._at_best_fit_so_far(params, predicted)
            if derived is not None and (self.output_params or self.chi2_param or predicted.derived):
                if self.chi2_param:
                    residual = like.residual(params, predicted) if residual is None else residual
                    derived[self.chi2_param] = like.density.chi2(residual, predicted, params)
                self._pass_on(predicted.derived, derived)
        except core.RejectedPointError as reason:
            warn_of_rejection(self, self._warned, str(reason), params)
            if derived is not None:
                derived.update(dict.fromkeys(self.output_params, math.nan))
            predicted, value = None, -math.inf
        except InputError as error:
            raise refusal(self, error) from None
        self._predicted = predicted
        return value

    def _at_best_fit_so_far(self, params: Params, predicted: core.Predicted) -> None:
        raise NotImplementedError

    def _pass_on(self, returned: Params | None, derived: dict[str, float]) -> None:
        """Give Cobaya those of the model's derived parameters that it expects from here."""
        if returned:
            wanted = {*self.output_params, *self.get_can_provide_params()} - derived.keys()
            derived.update({k: v for k, v in returned.items() if k in wanted or not self.provider})
        # Cobaya fills its own chi2__ names afterwards, and a subclass may add others.
        cls, base = type(self), CovlikeLikelihood
        missing = [p for p in self.output_params if p not in derived and not p.startswith("chi2__")]
        if missing and cls.logp is base.logp and cls.calculate is base.calculate:
            raise InputError(
                f"the run expects the derived parameter {listing(missing)} from this likelihood, "
                f"but the model gave none. Let it return (prediction, {{'{missing[0]}': value}})."
            )


def is_ours(component: object) -> TypeGuard[CovlikeLikelihood]:
    """Whether a Cobaya component holds a `core.Likelihood`. One under `Corrected` does not."""
    return isinstance(component, CovlikeLikelihood)
