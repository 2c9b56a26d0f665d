"""What our likelihoods share. They only translate between Cobaya and `core.Likelihood`."""

import logging
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeGuard

from cobaya.likelihood import Likelihood
from cobaya.theory import Provider

from covlike_cobaya import core
from covlike_cobaya.core.likelihood import models_of
from covlike_cobaya.core.load import Kind, notes_of, read_parts
from covlike_cobaya.core.prediction import Params
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods import internals, metadata
from covlike_cobaya.likelihoods.declarations import (
    NO_OPTIONS,
    check_chi2_is_stored,
    check_chi2_param,
    chi2_declaration,
    declare_params,
)
from covlike_cobaya.likelihoods.kept_calibration import KeptCalibration
from covlike_cobaya.likelihoods.record import MARK, can_record, data_record, guard_chain
from covlike_cobaya.likelihoods.refusal import refusal, refusing, warn_of_rejection
from covlike_cobaya.likelihoods.routing import count_parameters
from covlike_cobaya.likelihoods.sharing import SharesParameters
from covlike_cobaya.stats.arrays import Floats


class Prepared(NamedTuple):
    """The part of an evaluation that a subclass has done ahead."""

    predicted: core.Predicted
    #: The residual, after `core.Density.reduce`.
    residual: Floats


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
    _later_options: tuple[str, ...] = ("resampling", "n_patches", "groups", "test_simulations")
    #: Keys in citations.bibtex.
    _citations: tuple[str, ...] = ()
    # A chain does not use these mocks, so it may resume after they were added or changed.
    _at_resume_prefer_new = internals.free_on_resuming(Likelihood, "test_simulations")

    # Cobaya accepts an option that is only annotated. Each class uses, ignores or refuses these.
    simulations: Any
    covariance: Any
    n_sims: Any
    covariance_scale: Any
    resampling: Any
    n_patches: Any
    groups: Any
    test_simulations: Any
    n_params: Any
    region_dim: Any
    templates: Any
    known_covariance: Any
    covariance_prior: Any
    compression: Any

    def __init__(self, info: Mapping[str, Any] = NO_OPTIONS, *args: Any, **kwargs: Any) -> None:
        self._can_record = can_record(info)
        self._warned: set[str] = set()
        #: What goes under ``version`` in the chain's updated.yaml; see record.py.
        self._record: dict[str, Any] = {}
        #: What the model gave in the last call of `_log_like`; None at a rejected point.
        self._predicted: core.Predicted | None = None
        #: A higher ln L than this calls `_at_best_fit_so_far`. With inf, nothing does.
        self._highest_log_like = math.inf
        self.likelihood: core.Likelihood | None = None
        super().__init__(info, *args, **kwargs)

    # Options, defaults and citations.

    @classmethod
    def get_associated_file_content(cls, ext: str, file_root: str | None = None) -> str | None:
        own = super().get_associated_file_content(ext, file_root)
        # A user's subclass inherits the options through its base, so it must not list them again.
        if ext == ".yaml" and vars(cls).get("_options"):
            return (own or "") + metadata.options_text(cls._options)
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
            name: value
            for name, value in defaults.items()
            if value is not None or name not in cls._later_options
        }
        params = cls._declared_params({**defaults, **input_options})
        declare_params(defaults, input_options, params)
        return defaults

    @classmethod
    def _declared_params(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters that these options call for. Bad options wait for `initialize`."""
        return chi2_declaration(options.get("chi2_param"))

    @classmethod
    def compare_versions(cls, version_a: Any, version_b: Any, equal: bool = True) -> bool:
        return super().compare_versions(_release_in(version_a), _release_in(version_b), equal)

    # Start-up.

    def initialize(self) -> None:
        """Read all files. Build the core's likelihood too, unless that needs Cobaya's model."""
        self._is_debugging = self.log.isEnabledFor(logging.DEBUG)
        self._kept = KeptCalibration(self.get_name())
        with refusing(self):
            check_chi2_param(self.chi2_param)
            parts = read_parts(self._kind, self._options_for_core())
            self._parts = parts
            self.analysis: core.Dataset = parts["dataset"]
            for note in notes_of(parts):
                self.mpi_info("%s", note)
            # We warn before we build, because a warning may explain why that is refused.
            self._warn(self.analysis.measurement.warnings + self._kept.warnings)
            models = models_of(parts["prediction"], parts["templates"])
            for model in models:
                self._ask_for(model.required, model.optional)
            self._theory_results = [model.theory for model in models if model.theory]
            if parts["prediction"] and parts["n_params"] != "auto":
                self.likelihood = core.Likelihood(**parts)
        self._model_outputs = self._find_model_outputs()

    def _options_for_core(self) -> dict[str, Any]:
        names = (*self._kind.options, *self._kind.refused, "python_path", "input_params")
        options = {name: getattr(self, name) for name in names if hasattr(self, name)}
        if hasattr(self, "predict"):  # a user's subclass may give its model as this method
            if self.model is not None:
                raise InputError(
                    "model is given, but the class also defines predict. Keep one of them."
                )
            options["model"] = self.predict
        return options | {"_self": self, "_calibrate": self._kept.obtain}

    def _find_model_outputs(self) -> list[str]:
        """The derived parameters that must come from the model or the covariance."""
        return [
            name
            for name in self.output_params or ()
            if name != self.chi2_param and not name.startswith("chi2__")  # Cobaya fills those in
        ]

    def initialize_with_provider(self, provider: Provider) -> None:
        super().initialize_with_provider(provider)
        self._model_outputs = self._find_model_outputs()  # Cobaya has now assigned the outputs
        if self.chi2_param:
            check_chi2_is_stored(self, provider.model, self.chi2_param)
        with refusing(self):
            like, n_params = self.likelihood, self._parts["n_params"]
            if n_params == "auto":  # count each time, as one instance may serve several models
                n_params = count_parameters(provider.model, self)
            if like is None or like.n_params != n_params:
                like = core.Likelihood(**{**self._parts, "n_params": n_params})
            self._use(like)
            if self._given_to_class:
                self._record["given_to_class"] = sorted(self._given_to_class)
            guard_chain(self.get_name(), self.version, self._record, self._can_record)
            self._kept.keep()

    def _use(self, like: core.Likelihood) -> None:
        """Evaluate this likelihood from now on. Unless that is no news, log and record it."""
        if like is self.likelihood and self._record:
            return
        self.likelihood = like
        self._record = data_record(like) | self._describe(like)
        if self._kept.target:
            self._record["kept_calibration"] = True
        internals.forget_states(self)
        self._warn(like.warnings)

    def _describe(self, like: core.Likelihood) -> dict[str, Any]:
        """Log what the likelihood is, and return the class's own part of the chain's record."""
        raise NotImplementedError

    def _warn(self, warnings: tuple[str, ...]) -> None:
        """Log those of the warnings that have not been logged before."""
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self.mpi_warning("%s", warning)

    def get_version(self) -> Any:
        return self._record if self._can_record else None

    # Evaluation.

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
        # This does what Cobaya's does, but without a debug message and some copies of dictionaries.
        # Those cost as much as a small χ².
        derived: dict[str, float] | None = {} if want_derived else None
        state["derived"] = derived
        if type(self).logp is CovlikeLikelihood.logp:
            state["logp"] = self._log_like(params, derived)
        else:
            self._predicted = None  # a subclass's logp may return without calling ours
            state["logp"] = self.logp(_derived=derived, **params)
        state["predicted"] = self._predicted

    def param_dict_debug(self, msg: str, dic: dict[str, Any]) -> None:
        # Cobaya calls this at every point. Its own version looks up the log's level each time.
        if self._is_debugging:
            self.log.debug(msg, dic)

    def _log_like(
        self, params: Params, derived: dict[str, float] | None, prepared: Prepared | None = None
    ) -> float:
        """ln L at one point, which also fills ``derived``. Every evaluation comes through here."""
        like, residual = self.likelihood, None
        try:
            if prepared is not None:
                predicted, residual = prepared
            elif like is None or like.templates or self._theory_results:
                predicted = self._predict(params)
                like = self.likelihood  # counting the templates replaces it
            else:  # _predict would add nothing here, and its call would slow down every point
                predicted = like.predict(params)
            assert like is not None
            if self.chi2_param and derived is not None:
                log_like, chi2 = like.evaluate_with_chi2(params, predicted, derived, residual)
                derived[self.chi2_param] = chi2
            else:
                log_like = like.evaluate(params, predicted, derived, residual)
            if log_like > self._highest_log_like:
                self._highest_log_like = log_like
                self._at_best_fit_so_far(like, log_like, predicted, params)
            if derived is not None and (predicted.derived or self._model_outputs):
                self._pass_on_derived(predicted.derived, derived)
        except core.RejectedPointError as reason:
            self._reject(str(reason), params, derived)
            return -math.inf
        except InputError as error:
            raise refusal(self, error) from None
        self._predicted = predicted
        return log_like

    def _predict(self, params: Params) -> core.Predicted:
        like = self.likelihood
        if like is None:
            raise InputError("n_params: auto needs a Cobaya model. Give a number.")
        results = self._get_theory_results() if self._theory_results else None
        predicted = like.predict(params, results)
        if like.templates and like.templates.count is None:
            # The first call tells how many templates there are, and their number enters the form.
            self._use(like.counted(predicted))
        return predicted

    def _get_theory_results(self) -> dict[str, Any]:
        """What the theories have computed for ``model: {theory: name}``, by that name."""
        results = {}
        for name in self._theory_results:
            # A theory offers a result either as a method get_<name> or through get_result.
            getter = getattr(self.provider.requirement_providers[name], f"get_{name}", None)
            results[name] = getter() if getter else self.provider.get_result(name)
        return results

    def _reject(self, reason: str, params: Params, derived: dict[str, float] | None) -> None:
        warn_of_rejection(self, self._warned, reason, params)
        self._predicted = None
        if derived is not None:
            derived.update(dict.fromkeys(self.output_params, math.nan))

    def _at_best_fit_so_far(
        self, like: core.Likelihood, log_like: float, predicted: core.Predicted, params: Params
    ) -> None:
        """A subclass that lowers ``_highest_log_like`` is told here of each better point."""
        raise NotImplementedError

    def _pass_on_derived(self, returned: Params | None, derived: dict[str, float]) -> None:
        """Give Cobaya those of the model's derived parameters that it expects from here."""
        if returned:
            wanted = {*self.output_params, *self.get_can_provide_params()} - derived.keys()
            for name, value in returned.items():
                if name in wanted or not self.provider:  # outside a model, the caller gets all
                    derived[name] = value
        missing = [name for name in self._model_outputs if name not in derived]
        if missing and not is_overridden(self):  # a subclass may add them afterwards
            raise InputError(
                f"the run expects the derived parameter {listing(missing)} from this likelihood, "
                f"but the model gave none. Let it return (prediction, {{'{missing[0]}': value}})."
            )


def is_overridden(like: CovlikeLikelihood) -> bool:
    """Whether a user's subclass has its own ``logp`` or ``calculate``, which may add terms."""
    # We ask the object and not its class, since it may have replaced a method at start-up.
    return any(method.__module__ != __name__ for method in (like.logp, like.calculate))


def is_ours(component: object) -> TypeGuard[CovlikeLikelihood]:
    """Whether a Cobaya component holds a `core.Likelihood`. One under `Corrected` does not."""
    return isinstance(component, CovlikeLikelihood)


def _release_in(version: Any) -> str:
    """The release that wrote a record. Any other kind of ``version`` stands for itself."""
    return str(version.get(MARK, "0") if isinstance(version, Mapping) else version)
