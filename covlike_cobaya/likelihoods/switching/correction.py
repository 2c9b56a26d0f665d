"""Put a form on a live likelihood, by taking over a few of that one object's methods.

The object stays an instance of its own class, so Cobaya treats it exactly as it did, and our
options never become attributes that could collide with its own.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood

from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.base import check_chi2_param
from covlike_cobaya.likelihoods.record import form_record
from covlike_cobaya.likelihoods.refusal import refusal, refusing, warn_of_rejection
from covlike_cobaya.likelihoods.routing import count_parameters, sampled_parameters
from covlike_cobaya.likelihoods.summary import describe
from covlike_cobaya.likelihoods.switching.known import Facts, facts_of, rounding_margin
from covlike_cobaya.options import as_choice, as_count, as_count_or_auto, as_flag, as_number, brief
from covlike_cobaya.stats import FORMS, Form, hartlap_factor, make_form
from covlike_cobaya.stats.forms import check_n_sims

#: The key of the record that holds the wrapped likelihood's own version.
WRAPPED_VERSION = "wrapped_version"


@dataclass(frozen=True)
class Settings:
    """The options of `Corrected`, checked. None is not given."""

    form: str
    n_sims: int | None
    n_data: int | None
    n_params: int | str | None
    region_dim: int
    chi2_param: str | None
    hartlap_applied: bool | None
    logp_offset: float | None

    @classmethod
    def read(cls, options: Mapping[str, Any]) -> "Settings":
        def given(name: str, check: Any, *limits: int) -> Any:
            return None if options[name] is None else check(options[name], name, *limits)

        check_chi2_param(options["chi2_param"])
        n_params = given("n_params", as_count_or_auto)
        return cls(
            as_choice(options["form"], "form", FORMS),
            given("n_sims", as_count, 2),
            given("n_data", as_count),
            n_params,
            as_count(options["region_dim"], "region_dim"),
            options["chi2_param"],
            given("hartlap_applied", as_flag),
            given("logp_offset", as_number),
        )


class Correction:
    """Attaches itself to ``like``, as ``like._correction``. ``form`` is None in start-up."""

    def __init__(self, like: Any, settings: Settings, can_record: bool) -> None:
        self.like, self.settings = like, settings
        self.form: Form | None = None
        self._inside = self._direct = False
        self._warned: set[str] = set()
        hooks = ["calculate", "initialize_with_provider"]
        hooks += ["logp"] * hasattr(like, "logp")
        hooks += ["get_version", "has_version"] * can_record
        hooks += ["get_can_provide_params", "initialize_with_params"] * bool(settings.chi2_param)
        self._own = {name: getattr(like, name) for name in hooks}
        for name in hooks:
            setattr(like, name, getattr(self, name))
        like._correction = self

    def get_can_provide_params(self) -> list[str]:
        return [*self._own["get_can_provide_params"](), str(self.settings.chi2_param)]

    def initialize_with_params(self) -> None:
        # A likelihood may count its outputs, or expect a function to return them all.
        like, name = self.like, self.settings.chi2_param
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
        usual = getattr(self._own["calculate"], "__func__", None) is Likelihood.calculate
        self._direct = usual and like.logp == self.logp
        if self.form is None:
            self._settle(provider.model)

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
        if derived is not None and self.settings.chi2_param:
            derived[self.settings.chi2_param] = chi2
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
        like, settings = self.like, self.settings
        with refusing(like):
            facts = facts_of(like)
            n_data, self._offset, hartlap = _reconcile(settings, facts)
            n_sims = settings.n_sims or facts.n_sims
            n_params = settings.n_params
            if isinstance(n_params, str):
                if model is None:
                    raise InputError("n_params: auto works only inside a Cobaya model.")
                needed = FORMS[settings.form].needs_n_params
                n_params = count_parameters(model, like) if needed else None
            self.form = form = make_form(
                settings.form,
                n_data=n_data,
                n_sims=n_sims,
                n_params=n_params,
                region_dim=settings.region_dim,
            )
            # The factor to take out is the one that went in, whatever n_sims now says.
            built_in = facts.hartlap_applied is not False and facts.n_sims
            factor = _factor(built_in or n_sims, n_data, hartlap)
        self._scale = 2 * factor
        lines = describe(form, len(sampled_parameters(model, like)) if model else None)
        inner = f"-chi2/(2h) with the Hartlap factor h = {factor:.7g}" if hartlap else "-chi2/2"
        constant = f", plus {self._offset:.8g}, which is dropped" if self._offset else ""
        lines.insert(1, f"The wrapped likelihood's logp is read as {inner}{constant}.")
        for line in lines + [facts.note] * bool(facts.note and facts.n_data):
            like.mpi_info("%s", line)
        if facts.n_sims and facts.n_sims != n_sims:
            like.mpi_warning(
                "n_sims is %d, but the wrapped likelihood's own options say %g. The form uses %d.",
                n_sims,
                facts.n_sims,
                n_sims,
            )
        return form


def _reconcile(settings: Settings, facts: Facts) -> tuple[int, float, bool]:
    """n_data, logp_offset and hartlap_applied, from what is given and what was found."""
    wanted = {
        "n_data": "the number of data points after cuts",
        "logp_offset": "the constant in its logp, or 0",
        "hartlap_applied": "true or false",
    }
    values, missing = [], []
    for name, meaning in wanted.items():
        given, found = getattr(settings, name), getattr(facts, name)
        values.append(found if given is None else given)
        if given is None and found is None:
            missing.append(f"{name} ({meaning})")
        # The user's files may hold a Hartlap factor that the code knows nothing of.
        elif given is not None and facts.n_data and found is not False:
            if not math.isclose(given, found, rel_tol=1e-6 * (name == "logp_offset")):
                raise InputError(
                    f"{name} is {given}, but the wrapped likelihood itself has {found}. "
                    f"Remove {name}: it is found without it."
                )
            values[-1] = found
    if missing:
        because = f", since {facts.note}" if facts.note else ""
        raise InputError(
            f"Corrected cannot find out all it needs of this likelihood{because}. "
            f"Add {' and '.join(missing)}."
        )
    return values[0], values[1], values[2]


def _factor(n_sims: int | None, n_data: int, hartlap: bool) -> float:
    if not hartlap:
        return 1.0
    if n_sims is None:
        raise InputError("hartlap_applied needs n_sims, to know the factor. Add it.")
    check_n_sims("hartlap", n_sims, n_data)
    return hartlap_factor(n_sims, n_data)
