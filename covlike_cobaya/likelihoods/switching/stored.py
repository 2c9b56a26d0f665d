"""What a finished chain's chi2 column means, and the step from there to another form.

Only the likelihood's block in the chain's updated.yaml is read: no class, data or theory.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, listing, suggestion
from covlike_cobaya.likelihoods.record import EXTRAS, MARK, form_record
from covlike_cobaya.likelihoods.switching.known import facts_of_options, rounding_margin
from covlike_cobaya.options import as_choice, as_count, as_number
from covlike_cobaya.stats import FORMS, Form, make_form

#: What a user may say of a switch. All but the first three describe the chain.
KEYS = ("form", "n_params", "region_dim", "from_form", "n_sims", "n_data", "logp_offset")
_FORM_OF_CLASS = {spec.class_name: name for name, spec in FORMS.items()}
#: The classes whose logp is no function of one χ², and an option that only each has.
_OTHER_CLASSES = {"HyperparameterMatrix": "datasets", "EmulatedCovariance": "emulator"}
_MEANINGS = {
    "from_form": "the form it was sampled under: gaussian if plain, hartlap if it had that factor",
    "n_sims": "how many simulations made the covariance",
    "n_data": "the number of data points after cuts",
    "n_params": "how many parameters these data constrain",
    "logp_offset": "the constant in its logp, or 0",
}


@dataclass(frozen=True)
class Switch:
    """From ``old.log_like(χ²) + old_offset`` to ``new.log_like(χ²) + new_offset``."""

    old: Form
    old_offset: float
    new: Form
    new_offset: float
    #: ln|S|, if the likelihood was normalised and so should stay.
    logdet: float | None
    #: Whether the chain has our record, and not only a user's word, for the old form.
    recorded: bool

    def chi2(self, column: Any, spell: Callable[[str], str] = str) -> Any:
        """The plain χ² behind stored values of −2 logp."""
        with np.errstate(over="ignore"):
            chi2 = self.old.chi2_from(-0.5 * column - self.old_offset)
        if np.min(chi2) < -rounding_margin(self.old_offset):
            raise InputError(
                f"the stored -2 logp gives a negative chi-squared ({np.min(chi2):.6g}). If logp "
                f"holds a constant, such as a normalisation, give it as {spell('logp_offset')}. If "
                "it holds other terms (a prior, a determinant that varies), no form applies to it."
            )
        if not np.isfinite(chi2).all():
            raise InputError(f"the stored -2 logp is too large to come from {self.old.name}.")
        return np.maximum(chi2, 0.0)

    def log_like(self, chi2: Any) -> Any:
        return self.new.log_like(chi2) + self.new_offset

    def record(self) -> dict[str, Any]:
        """The record of the new chain, so that it can be switched again."""
        normalized = {} if self.logdet is None else {"normalized": True, "logdet": self.logdet}
        return form_record(self.new, self.new_offset) | normalized


def find_block(info: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """The options of one likelihood in a chain's updated info."""
    blocks = info["likelihood"]
    if name not in blocks:
        raise InputError(
            f"the chain has no likelihood '{name}'.{suggestion(name, blocks)} "
            f"It has: {listing(blocks, 30)}."
        )
    return blocks[name] if isinstance(blocks[name], Mapping) else {}


def types_of(block: Mapping[str, Any]) -> list[str]:
    """The groups whose chi2__<type> columns include this likelihood."""
    types = block.get("type") or []
    return [str(item) for item in (types if isinstance(types, list | tuple) else [types])]


def plan_switch(
    name: str,
    block: Mapping[str, Any],
    asked: Mapping[str, Any],
    spell: Callable[[str], str] = str,
) -> Switch:
    """Join what the block says with the `KEYS` that the user gave, which ``spell`` words."""
    given = _checked(asked, spell)
    form = as_choice(asked.get("form"), spell("form"), FORMS)
    stated, note = _stated(name, block)
    found = _checked(stated, lambda key: f"the chain's {key}")
    for key in KEYS[3:]:
        if key in given and key in found and not _agree(given[key], found[key]):
            raise InputError(
                f"{spell(key)} is {given[key]}, but the chain was made with {found[key]}. Leave "
                f"{spell(key)} out. Only the form, n_params and region_dim can change."
            )
    known = {"from_form": None, **stated.get("assumed", {}), **given, **found}
    forms = [FORMS[key] for key in (form, known["from_form"]) if key]
    needed = ["from_form", "n_data", "logp_offset"]
    needed += ["n_sims"] * any(spec.spare_sims for spec in forms)
    needed += ["n_params"] * any(spec.needs_n_params for spec in forms)
    if missing := [key for key in needed if known.get(key) is None]:
        wanted = ", ".join(f"{spell(key)} ({_MEANINGS[key]})" for key in missing)
        because = f" ({note})" if note else ""
        raise InputError(f"the chain does not say all that is needed{because}. Give {wanted}.")

    def build(name: str, sizes: Mapping[str, Any]) -> Form:
        keys = ("n_sims", "n_data", "n_params", "region_dim")
        return make_form(name, **{key: sizes[key] for key in keys if key in sizes})

    old, new = build(known["from_form"], known), build(form, known | given)
    logdet = stated.get("logdet") if stated.get("normalized") else None
    try:
        new_offset = 0.0 if logdet is None else new.log_norm(as_number(logdet, "logdet"))
    except InputError:  # this form has no normalisation at these sizes; the posterior needs none
        new_offset, logdet = 0.0, None
    return Switch(old, known["logp_offset"], new, new_offset, logdet, MARK in stated)


def _agree(a: Any, b: Any) -> bool:
    return math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-9) if isinstance(a, float) else a == b


def _checked(values: Mapping[str, Any], spell: Callable[[str], str]) -> dict[str, Any]:
    checks: dict[str, Callable[[Any, str], Any]] = {
        "from_form": lambda value, what: as_choice(value, what, FORMS),
        "n_sims": lambda value, what: as_count(value, what, 2),
        "n_data": as_count,
        "n_params": lambda value, what: as_count(value, what, 0),
        "region_dim": as_count,
        "logp_offset": as_number,
    }
    return {k: f(values[k], spell(k)) for k, f in checks.items() if values.get(k) is not None}


def _stated(name: str, block: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """What the block says of the old form, and why it does not say more.

    The entries under ``assumed`` hold unless the user says otherwise.
    """
    # Cobaya looks at external first, and writes true for a class or function that is an object.
    class_name = "" if block.get("external") else str(block.get("class") or name)
    last = class_name.rpartition(".")[2] if class_name.startswith("covlike_cobaya.") else ""
    # Subclasses of ours, and classes passed as objects, show by their options.
    if last or ("chi2_param" in block and block.keys() & {"region_dim", *_OTHER_CLASSES.values()}):
        return _stated_by_ours(last, block), "" if last else "its class is not named in it"
    facts = facts_of_options(class_name, block)
    stated: dict[str, Any] = {"assumed": {"logp_offset": facts.logp_offset}}
    if facts.n_data:  # one of Cobaya's Gaussians, though the user's cov may hold a factor
        stated = {"n_data": facts.n_data, "logp_offset": facts.logp_offset}
        stated["assumed"] = {"from_form": "gaussian"}
    if facts.hartlap_applied:
        stated |= {"from_form": "hartlap", "n_sims": facts.n_sims}
    return stated, facts.note


def _stated_by_ours(class_name: str, block: Mapping[str, Any]) -> dict[str, Any]:
    version = block.get("version")
    record = dict(version) if isinstance(version, Mapping) and MARK in version else {}
    other = [cls for cls, option in _OTHER_CLASSES.items() if cls == class_name or option in block]
    # With wraps, options of these names are the wrapped likelihood's.
    extras = [] if "wraps" in block else other or [k for k in EXTRAS if block.get(k) is not None]
    if extras := extras or record.get("extras") or []:
        raise InputError(
            f"it uses {listing(extras)}, so its logp is not a function of one chi-squared and the "
            "stored column is not enough. Run a new chain, or recompute the likelihood with a "
            "post block that removes it and adds it under the new form."
        )
    options = {"form": _FORM_OF_CLASS.get(class_name, block.get("form"))}
    options |= {key: block.get(key) for key in ("n_sims", "n_data", "n_params", "region_dim")}
    options = {key: value for key, value in options.items() if value not in (None, "auto")}
    # Cobaya's post writes no record, and keeps any that was pasted in from another run.
    if "logp_offset" in record and all(_same(v, record.get(k)) for k, v in options.items()):
        return record | {"from_form": record.get("form")}
    normalized = block.get("normalized") and "wraps" not in block
    return options | {"from_form": options.get("form"), "logp_offset": None if normalized else 0.0}


def _same(option: Any, recorded: Any) -> bool:
    try:
        return as_number(option, "") == recorded
    except InputError:
        return bool(option == recorded)
