"""How `Corrected` reads another likelihood's logp as a χ², and the form that it applies to that."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.switching.known import Facts
from covlike_cobaya.likelihoods.switching.sizes import describe_missing, refuse_contradictions
from covlike_cobaya.stats import Form, hartlap_factor, make_form
from covlike_cobaya.stats.forms import check_n_sims


@dataclass(frozen=True)
class Conversion:
    """The wrapped logp is −χ²/(2h) + ``logp_offset``. It becomes ``form.log_like(χ²)``."""

    form: Form
    logp_offset: float
    hartlap_applied: bool
    #: h, which is 1 unless the wrapped likelihood applies Hartlap's factor.
    hartlap_factor: float

    @property
    def reading(self) -> str:
        """The line of the log that says how the wrapped logp is read."""
        formula = "-chi2/2"
        if self.hartlap_applied:
            formula = f"-chi2/(2h) with the Hartlap factor h = {self.hartlap_factor:.7g}"
        if self.logp_offset:
            formula += f", plus {self.logp_offset:.8g}, which is dropped"
        return f"The wrapped likelihood's logp is read as {formula}."


def plan_conversion(
    form_name: str, n_params: int | None, given: Mapping[str, Any], facts: Facts
) -> Conversion:
    """Join the sizes that the user has ``given`` with what the wrapped likelihood tells."""
    known = _join_with_facts(given, facts)
    n_data, n_sims = known["n_data"], given.get("n_sims", facts.n_sims)
    form = make_form(
        form_name,
        n_data=n_data,
        n_sims=n_sims,
        n_params=n_params,
        region_dim=given.get("region_dim", 1),
    )
    factor = 1.0
    if known["hartlap_applied"]:
        # The factor to take out is the one that went in, whatever the option n_sims now says.
        if facts.n_sims and facts.hartlap_applied is not False:
            n_sims = facts.n_sims
        check_n_sims("hartlap", n_sims, n_data)
        factor = hartlap_factor(n_sims, n_data)
    return Conversion(form, known["logp_offset"], known["hartlap_applied"], factor)


def _join_with_facts(given: Mapping[str, Any], facts: Facts) -> dict[str, Any]:
    """The user overrules what we assume of a likelihood, but not what we are certain of."""
    assumed = {
        "n_data": facts.n_data,
        "logp_offset": facts.logp_offset,
        "hartlap_applied": facts.hartlap_applied,
    }
    certain = {}
    if facts.class_is_known:
        certain = {key: value for key, value in assumed.items() if value is not None}
        if facts.hartlap_applied is False:
            # The user's files may hold a Hartlap factor that the code knows nothing of.
            del certain["hartlap_applied"]
    refuse_contradictions(given, certain, "the wrapped likelihood itself has")
    known = {**assumed, **given, **certain}
    missing = describe_missing(known, needed=assumed)
    if missing:
        because = f", since {facts.note}" if facts.note else ""
        raise InputError(
            f"Corrected cannot find out all that it needs to know about this likelihood{because}. "
            f"Add {missing}."
        )
    return known
