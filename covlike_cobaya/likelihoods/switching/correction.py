"""Put a form on a live likelihood, by taking over a few of that one object's methods.

The object stays an instance of its own class, so Cobaya treats it exactly as it did, and our
options never become attributes that could collide with its own.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from inspect import ismethod
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.model import Model
from cobaya.theory import Provider

from covlike_cobaya.core.prediction import Params
from covlike_cobaya.core.summary import describe_form
from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.declarations import check_chi2_is_stored, check_chi2_param
from covlike_cobaya.likelihoods.internals import forget_states
from covlike_cobaya.likelihoods.noise_free import least_chi2, too_good
from covlike_cobaya.likelihoods.record import can_record, form_record, guard_chain
from covlike_cobaya.likelihoods.refusal import refusal, refusing, warn_of_rejection
from covlike_cobaya.likelihoods.routing import count_parameters, sampled_parameters
from covlike_cobaya.likelihoods.switching.conversion import Conversion, plan_conversion
from covlike_cobaya.likelihoods.switching.known import KNOWN_PACKAGES, Facts, facts_of
from covlike_cobaya.likelihoods.switching.sizes import read_sizes, rounding_margin
from covlike_cobaya.likelihoods.switching.traces import own_corrections, package_of
from covlike_cobaya.options import as_choice, as_count_or_auto, brief
from covlike_cobaya.stats import FORMS, Form

#: The key of the record that holds the wrapped likelihood's own version.
WRAPPED_VERSION = "wrapped_version"


class Correction:
    """The options of `Corrected`, at work on one likelihood. Its life has three steps.

    1. The constructor checks the options, before the likelihood has read any file.
    2. `attach` takes over the methods of the new likelihood.
    3. `conversion` builds the form when it is first needed, because some likelihoods know their
       length only late. That is when the likelihood joins a model, and again for each further
       model. A likelihood that is used with no model gets its form at its first call.
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        check_chi2_param(options["chi2_param"])
        self.chi2_param: str | None = options["chi2_param"]
        self._form_name = as_choice(options["form"], "form", FORMS)
        # n_params is read apart from the other sizes, because it may be auto.
        self._given = read_sizes({**options, "n_params": None})
        n_params = options["n_params"]
        self._n_params = None if n_params is None else as_count_or_auto(n_params, "n_params")
        self._can_record = can_record(options)
        self._old_record = options.get("version")

        #: The likelihood's own methods that `attach` has replaced, by name.
        self._original: dict[str, Callable[..., Any]] = {}
        #: True while one of those runs. If it calls ``self.logp``, it must get no correction.
        self._in_original = False
        #: Whether its own ``calculate`` is Cobaya's, which does nothing but call ``logp``.
        self._only_calls_logp = False
        self._warned: set[str] = set()

        self._model: Model | None = None
        self._conversion: Conversion | None = None
        self._n_fitted = 0
        #: A χ² below this is too good for noisy data.
        self._least_chi2 = -math.inf

    def attach(self, like: Likelihood) -> None:
        """Take over the likelihood's methods. From then on `correction_of` finds this object."""
        self.like = like
        like._correction = self
        names = ["calculate", "initialize_with_provider"]
        if hasattr(like, "logp"):
            names.append("logp")
        if self._can_record:
            names += ["get_version", "has_version"]
        if self.chi2_param:
            names += ["get_can_provide_params", "initialize_with_params"]
        for name in names:
            original = getattr(like, name)
            if ismethod(original):
                # A bound method is pickled by its name, which from now on would lead back here.
                original = partial(original.__func__, original.__self__)
            self._original[name] = original
            setattr(like, name, getattr(self, name))

    @property
    def form(self) -> Form:
        """The form that is applied."""
        return self.conversion.form

    @property
    def conversion(self) -> Conversion:
        """How the wrapped logp is read, and the form. It is built and logged on first use."""
        if self._conversion is None:
            self._conversion = self._build_conversion()
        return self._conversion

    # The methods that stand in for the likelihood's own.

    def get_can_provide_params(self) -> list[str]:
        return [*self._original["get_can_provide_params"](), str(self.chi2_param)]

    def initialize_with_params(self) -> None:
        # A likelihood may count its outputs, or expect a function to return them all. So it must
        # not see the one that we add.
        like = self.like
        like.output_params = [name for name in like.output_params if name != self.chi2_param]
        self._call_original("initialize_with_params")

    def initialize_with_provider(self, provider: Provider) -> None:
        self._call_original("initialize_with_provider", provider)
        like = self.like
        if like.calculate != self.calculate:
            raise refusal(
                like,
                "it replaces its calculate method late in start-up, which would bypass the "
                "form. Do that in initialize.",
            )
        own_calculate = getattr(self._original["calculate"], "func", None)
        self._only_calls_logp = own_calculate is Likelihood.calculate and like.logp == self.logp
        if self.chi2_param:
            check_chi2_is_stored(like, provider.model, self.chi2_param)
            self._check_chi2_param_is_free(provider.model)
        # The form for an earlier model may not suit this one, which can have other parameters.
        self._model, self._conversion = provider.model, None
        record = form_record(self.form) | {"sources": "", "fingerprint": {}}
        with refusing(like):
            guard_chain(like.get_name(), self._old_record, record, in_version=True)

    def has_version(self) -> bool:
        return True

    def get_version(self) -> dict[str, Any]:
        version = self._original["get_version"]() or getattr(self.like, "version", None)
        return {**form_record(self.form), WRAPPED_VERSION: version}

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: Any) -> Any:
        if self._in_original:
            return self._original["calculate"](state, want_derived, **params)
        result = None
        self._in_original = True  # as in _call_original, which would slow down every point
        try:
            if self._only_calls_logp:  # this is Cobaya's calculate, with two calls fewer
                state["derived"] = {} if want_derived else None
                state["logp"] = self._original["logp"](_derived=state["derived"], **params)
            else:
                result = self._original["calculate"](state, want_derived, **params)
        finally:
            self._in_original = False
        if result is not False:  # False is how a component rejects a point
            derived = state.get("derived") if want_derived else None
            state["logp"] = self._correct(state.get("logp"), derived, params)
        return result

    def logp(self, *args: Any, **params: Any) -> Any:
        """Corrected for a caller outside, but not for the likelihood's own methods."""
        if self._in_original:
            return self._original["logp"](*args, **params)
        logp = self._call_original("logp", *args, **params)
        return self._correct(logp, params.get("_derived"), params)

    def _call_original(self, method: str, /, *args: Any, **params: Any) -> Any:
        was_in_original = self._in_original
        self._in_original = True
        try:
            return self._original[method](*args, **params)
        finally:
            self._in_original = was_in_original

    # One point.

    def _correct(self, logp: Any, derived: dict[str, float] | None, params: Params) -> float:
        """The wrapped likelihood's logp under the new form. It also fills in ``chi2_param``."""
        conversion = self.conversion
        if not isinstance(logp, float):
            logp = self._as_float(logp)
        chi2 = 2 * conversion.hartlap_factor * (conversion.logp_offset - float(logp))
        if not chi2 >= 0:  # negative or NaN
            chi2 = self._mend_or_refuse(chi2, logp, params)
        if chi2 < self._least_chi2:
            self._least_chi2 = -math.inf  # so that we warn only once
            self.like.log.warning("%s", too_good(chi2, conversion.form, self._n_fitted))
        if derived is not None and self.chi2_param:
            derived[self.chi2_param] = chi2
        return conversion.form.log_like(chi2)

    def _as_float(self, logp: Any) -> float:
        try:
            return float(np.ravel(logp)[0])  # Cobaya too takes an array's first value
        except (TypeError, ValueError, IndexError):
            raise refusal(self.like, f"its logp must be a number; got {brief(logp)}.") from None

    def _mend_or_refuse(self, chi2: float, logp: float, params: Params) -> float:
        """A NaN rejects the point. A negative χ² stops the run, unless it comes from rounding."""
        if math.isnan(chi2):
            warn_of_rejection(self.like, self._warned, "logp is NaN", params)
            return math.inf
        offset = self.conversion.logp_offset
        if chi2 > -rounding_margin(offset):
            return 0.0
        raise refusal(
            self.like,
            f"the wrapped likelihood gave logp = {logp:.8g} at {dict(params)}, which with "
            f"logp_offset = {offset:.8g} is a negative chi-squared ({chi2:.6g}). If its logp "
            "holds a constant, such as a normalisation, give that as logp_offset. If it holds "
            "other terms (a prior, a determinant that varies), no form applies to it.",
        )

    # Start-up.

    def _check_chi2_param_is_free(self, model: Model) -> None:
        """Cobaya's own check misses a clash, because the name is not among our output_params."""
        for other in model.components:
            if other is self.like:
                continue
            their_chi2_param = getattr(correction_of(other) or other, "chi2_param", None)
            if self.chi2_param in (their_chi2_param, *other.output_params):
                raise refusal(
                    self.like,
                    f"chi2_param is {self.chi2_param}, which {other} stores too. Rename one.",
                )

    def _build_conversion(self) -> Conversion:
        like = self.like
        with refusing(like):
            facts = facts_of(like)
            conversion = plan_conversion(self._form_name, self._count_params(), self._given, facts)
        form = conversion.form
        n_sampled = len(sampled_parameters(self._model, like)) if self._model else 0
        self._n_fitted = max(n_sampled, form.n_params or 0)
        self._least_chi2 = least_chi2(form, self._n_fitted)
        forget_states(like)  # they may hold results under an earlier form

        headline, *details = describe_form(form, n_sampled)
        if facts.class_is_known and facts.note:
            details.append(facts.note)
        for line in [headline, conversion.reading, *details]:
            like.mpi_info("%s", line)
        self._warn_of_own_corrections(facts, conversion)
        if facts.n_sims and facts.n_sims != form.n_sims:
            like.mpi_warning(
                f"n_sims is {form.n_sims}, but the wrapped likelihood's own options say "
                f"{facts.n_sims:g}. The form uses {form.n_sims}."
            )
        return conversion

    def _count_params(self) -> int | None:
        """The option ``n_params``, with a number in place of auto."""
        if not isinstance(self._n_params, str):
            return self._n_params
        if self._model is None:
            raise InputError("n_params: auto works only inside a Cobaya model.")
        if not FORMS[self._form_name].needs_n_params:
            return None
        return count_parameters(self._model, self.like)

    def _warn_of_own_corrections(self, facts: Facts, conversion: Conversion) -> None:
        like = self.like
        # What a known class does is in the facts, but a user's subclass of it may do more.
        if facts.class_is_known and package_of(type(like)) in KNOWN_PACKAGES:
            return
        known_bases = {package_of(cls) for cls in type(like).__mro__} & KNOWN_PACKAGES
        factor_settled = conversion.hartlap_applied or "hartlap_applied" in self._given
        for warning in own_corrections(like, factor_settled, skip=known_bases):
            like.mpi_warning(
                f"{like.get_name()}: {warning} For a Hartlap factor, say hartlap_applied: true or "
                "false. Switch any other correction off, or do not wrap this likelihood."
            )


def correction_of(component: object) -> Correction | None:
    """The correction on a Cobaya component that was built through `Corrected`, or else None."""
    attached = getattr(component, "_correction", None)  # another package may use the name too
    return attached if isinstance(attached, Correction) else None
