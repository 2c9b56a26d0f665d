"""Put a form on a live likelihood, by taking over a few of that one object's methods.

The object stays an instance of its own class, so Cobaya treats it exactly as it did, and our
options never become attributes that could collide with its own.
"""

import math
from collections.abc import Mapping
from functools import partial
from inspect import ismethod
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood

from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.base import check_chi2_is_stored, check_chi2_param
from covlike_cobaya.likelihoods.internals import forget_states
from covlike_cobaya.likelihoods.record import can_record, form_record, guard_chain
from covlike_cobaya.likelihoods.refusal import refusal, refusing, warn_of_rejection
from covlike_cobaya.likelihoods.routing import count_parameters, sampled_parameters
from covlike_cobaya.likelihoods.summary import describe, least_chi2, too_good
from covlike_cobaya.likelihoods.switching.known import KNOWN_PACKAGES, Facts, facts_of
from covlike_cobaya.likelihoods.switching.sizes import (
    lacking,
    read_sizes,
    reconcile,
    rounding_margin,
)
from covlike_cobaya.likelihoods.switching.traces import own_corrections
from covlike_cobaya.options import as_choice, as_count_or_auto, brief
from covlike_cobaya.stats import FORMS, Form, StudentForm, hartlap_factor, make_form
from covlike_cobaya.stats.forms import check_n_sims

#: The key of the record that holds the wrapped likelihood's own version.
WRAPPED_VERSION = "wrapped_version"


class Correction:
    """The options of `Corrected`, which `attach` puts to work. ``form`` is None in start-up."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        check_chi2_param(options["chi2_param"])
        self.chi2_param: str | None = options["chi2_param"]
        self.form: Form | None = None
        self._name = as_choice(options["form"], "form", FORMS)
        self._given = read_sizes({**options, "n_params": None})
        n_params = options["n_params"]
        self._n_params = None if n_params is None else as_count_or_auto(n_params, "n_params")
        self._can_record, self._old_record = can_record(options), options.get("version")
        self._inside = self._direct = False
        self._warned: set[str] = set()
        #: A χ² below this is too good to be true.
        self._least = -math.inf

    def attach(self, like: Any) -> None:
        """Take over the likelihood's methods, and become its ``_correction``."""
        hooks = ["calculate", "initialize_with_provider"]
        hooks += ["logp"] * hasattr(like, "logp")
        hooks += ["get_version", "has_version"] * self._can_record
        hooks += ["get_can_provide_params", "initialize_with_params"] * bool(self.chi2_param)
        self.like, like._correction, self._own = like, self, {}
        for name in hooks:
            own = getattr(like, name)
            # A bound method is pickled by its name, which from now on leads back here.
            self._own[name] = partial(own.__func__, own.__self__) if ismethod(own) else own
            setattr(like, name, getattr(self, name))

    def get_can_provide_params(self) -> list[str]:
        return [*self._own["get_can_provide_params"](), str(self.chi2_param)]

    def initialize_with_params(self) -> None:
        # A likelihood may count its outputs, or expect a function to return them all.
        like, name = self.like, self.chi2_param
        like.output_params = [p for p in like.output_params if p != name]
        self._raw("initialize_with_params")

    def initialize_with_provider(self, provider: Any) -> None:
        self._raw("initialize_with_provider", provider)
        like = self.like
        if like.calculate != self.calculate:
            raise refusal(
                like,
                "it replaces its calculate method late in start-up, which would bypass the "
                "form. Do that in initialize.",
            )
        usual = getattr(self._own["calculate"], "func", None) is Likelihood.calculate
        self._direct = usual and like.logp == self.logp
        if name := self.chi2_param:
            check_chi2_is_stored(like, provider.model, name)
            # Cobaya's own test misses this, as the name is not among our output_params.
            for other in provider.model.components:
                theirs = getattr(getattr(other, "_correction", other), "chi2_param", None)
                if other is not like and name in (theirs, *other.output_params):
                    raise refusal(
                        like, f"chi2_param is {name}, which {other} stores too. Rename one."
                    )
        # Anew each time, as an instance may serve several models.
        record = form_record(self._settle(provider.model)) | {"sources": "", "fingerprint": {}}
        with refusing(like):
            guard_chain(like.get_name(), self._old_record, record, in_version=True)

    def has_version(self) -> bool:
        return True

    def get_version(self) -> dict[str, Any]:
        version = self._own["get_version"]() or getattr(self.like, "version", None)
        return {**form_record(self.form or self._settle(None)), WRAPPED_VERSION: version}

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: Any) -> Any:
        if self._inside:
            return self._own["calculate"](state, want_derived, **params)
        self._inside = True  # as in _raw, whose call would cost a little on every point
        try:
            if self._direct:  # what Cobaya's calculate does, with two calls fewer
                result, state["derived"] = None, {} if want_derived else None
                state["logp"] = self._own["logp"](_derived=state["derived"], **params)
            else:
                result = self._own["calculate"](state, want_derived, **params)
        finally:
            self._inside = False
        if result is not False:
            derived = state.get("derived") if want_derived else None
            state["logp"] = self._corrected(state.get("logp"), derived, params)
        return result

    def logp(self, *args: Any, **params: Any) -> Any:
        """Corrected for a caller outside, but not for the likelihood's own methods."""
        if self._inside:
            return self._own["logp"](*args, **params)
        return self._corrected(self._raw("logp", *args, **params), params.get("_derived"), params)

    def _raw(self, method: str, /, *args: Any, **params: Any) -> Any:
        before, self._inside = self._inside, True
        try:
            return self._own[method](*args, **params)
        finally:
            self._inside = before

    def _corrected(self, logp: Any, derived: Any, params: Mapping[str, Any]) -> float:
        form = self.form or self._settle(None)
        if not isinstance(logp, float):
            logp = self._as_float(logp)
        chi2 = self._scale * (self._offset - float(logp))
        if not chi2 >= 0:
            chi2 = self._out_of_range(chi2, logp, params)
        if chi2 < self._least:
            self._least = -math.inf
            self.like.log.warning("%s", too_good(chi2, form, self._n_fitted))
        if derived is not None and self.chi2_param:
            derived[self.chi2_param] = chi2
        return form.log_like(chi2)

    def _as_float(self, logp: Any) -> float:
        try:
            return float(np.ravel(logp)[0])  # Cobaya too takes an array's first value
        except (TypeError, ValueError, IndexError):
            raise refusal(self.like, f"its logp must be a number; got {brief(logp)}.") from None

    def _out_of_range(self, chi2: float, logp: float, params: Mapping[str, Any]) -> float:
        if math.isnan(chi2):
            warn_of_rejection(self.like, self._warned, "logp is NaN", params)
            return math.inf
        if chi2 > -rounding_margin(self._offset):
            return 0.0
        raise refusal(
            self.like,
            f"the wrapped likelihood gave logp = {logp:.8g} at {dict(params)}, which with "
            f"logp_offset = {self._offset:.8g} is a negative chi-squared ({chi2:.6g}). If its logp "
            "holds a constant, such as a normalisation, give that as logp_offset. If it holds "
            "other terms (a prior, a determinant that varies), no form applies to it.",
        )

    def _settle(self, model: Any) -> Form:
        """Build the form. Some likelihoods know their length only this late."""
        like, n_params = self.like, self._n_params
        with refusing(like):
            facts = facts_of(like)
            n_data, self._offset, hartlap = self._reconciled(facts)
            n_sims = self._given.get("n_sims", facts.n_sims)
            if isinstance(n_params, str):
                if model is None:
                    raise InputError("n_params: auto works only inside a Cobaya model.")
                needed = FORMS[self._name].needs_n_params
                n_params = count_parameters(model, like) if needed else None
            sizes = {"n_sims": n_sims, "n_data": n_data, "n_params": n_params}
            form = make_form(self._name, region_dim=self._given.get("region_dim", 1), **sizes)
            # The factor to take out is the one that went in, whatever n_sims now says.
            built_in: Any = (facts.hartlap_applied is not False and facts.n_sims) or n_sims
            if hartlap:
                check_n_sims("hartlap", built_in, n_data)
        factor = hartlap_factor(built_in, n_data) if hartlap else 1.0
        n_sampled = len(sampled_parameters(model, like)) if model else 0
        self.form, self._scale, self._n_fitted = form, 2 * factor, max(n_sampled, n_params or 0)
        student = isinstance(form, StudentForm)
        self._least = least_chi2(form, self._n_fitted) if student else -math.inf
        forget_states(like)
        lines = describe(form, n_sampled)
        inner = f"-chi2/(2h) with the Hartlap factor h = {factor:.7g}" if hartlap else "-chi2/2"
        constant = f", plus {self._offset:.8g}, which is dropped" if self._offset else ""
        lines.insert(1, f"The wrapped likelihood's logp is read as {inner}{constant}.")
        for line in lines + [facts.note] * bool(facts.note and facts.n_data):
            like.mpi_info("%s", line)
        # What a known class does is in the facts, but its subclass may do more.
        bases = {cls.__module__.partition(".")[0] for cls in type(like).__mro__} & KNOWN_PACKAGES
        known = facts.n_data and type(like).__module__.partition(".")[0] in bases
        settled = hartlap or "hartlap_applied" in self._given
        for warning in [] if known else own_corrections(like, settled, bases):
            like.mpi_warning(
                f"{like.get_name()}: {warning} For a Hartlap factor, say hartlap_applied: true or "
                "false. Switch any other correction off, or do not wrap this likelihood."
            )
        if facts.n_sims and facts.n_sims != n_sims:
            like.mpi_warning(
                f"n_sims is {n_sims}, but the wrapped likelihood's own options say "
                f"{facts.n_sims:g}. The form uses {n_sims}."
            )
        return form

    def _reconciled(self, facts: Facts) -> tuple[Any, ...]:
        """n_data, logp_offset and hartlap_applied, from what is given and what was found."""
        found = {key: getattr(facts, key) for key in ("n_data", "logp_offset", "hartlap_applied")}
        # The user's files may hold a Hartlap factor that the code knows nothing of.
        sure = {k: v for k, v in found.items() if facts.n_data and v is not None and v is not False}
        known = found | reconcile(self._given, sure, "the wrapped likelihood itself has")
        if wanted := lacking(known, found):
            because = f", since {facts.note}" if facts.note else ""
            raise InputError(
                "Corrected cannot find out all that it needs to know about this "
                f"likelihood{because}. Add {wanted}."
            )
        return tuple(known[key] for key in found)


def correction_of(component: object) -> Correction | None:
    """The correction on a Cobaya component that was built through `Corrected`, or else None."""
    attached = getattr(component, "_correction", None)  # another package may use the name too
    return attached if isinstance(attached, Correction) else None
