"""What a finished chain's chi2 column means, and the step from there to another form.

Only the likelihood's block in the chain's updated.yaml is read: no class, data or theory.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, listing, suggestion
from covlike_cobaya.likelihoods.record import EXTRAS, MARK, form_record
from covlike_cobaya.likelihoods.summary import describe_flat_templates
from covlike_cobaya.likelihoods.switching.known import facts_of_options
from covlike_cobaya.likelihoods.switching.sizes import (
    Spell,
    lacking,
    read_sizes,
    reconcile,
    rounding_margin,
)
from covlike_cobaya.options import as_choice, as_number
from covlike_cobaya.stats import FORMS, Form, make_form
from covlike_cobaya.stats.templates import flat_constant

#: What a user may say of a switch. All but the first three describe the chain.
KEYS = ("form", "n_params", "region_dim", "from_form", "n_sims", "n_data", "logp_offset")
_FORM_OF_CLASS = {spec.class_name: name for name, spec in FORMS.items()}
#: The classes that have no form to change, and an option that only each has.
_OTHER_CLASSES = {
    "HyperparameterMatrix": "datasets",
    "EmulatedCovariance": "emulator",
    "Calibrated": "calibration",
}
#: The options that leave logp a function of one χ², and the key of the record that says which.
_RECORDED_AS = {"templates": "n_flat", "covariance_prior": "prior_dof"}
_CARRIED = ("extras", "n_flat", "template_logdet", "prior_dof", "normalized", "logdet")


@dataclass(frozen=True)
class Switch:
    """From ``old.log_like(χ²) + old_offset`` to ``new.log_like(χ²) + new_offset``.

    With flat-prior templates, χ² is that of their best fit and each form is integrated over them.
    """

    old: Form
    old_offset: float
    new: Form
    new_offset: float
    #: Whether the chain has our record, and not only a user's word, for the old form.
    recorded: bool
    #: The entries of that record that hold under any form.
    carried: Mapping[str, Any] = field(default_factory=dict)
    #: What the user should hear of how the column is read.
    notes: tuple[str, ...] = ()

    @cached_property
    def n_flat(self) -> int:
        return self.carried.get("n_flat", 0)

    def chi2(self, column: Any, spell: Spell = str) -> Any:
        """The plain χ² behind stored values of −2 logp."""
        share, constant = self._marginal(self.old)
        with np.errstate(over="ignore"):
            chi2 = self.old.chi2_from((-0.5 * column - self.old_offset - constant) / share)
        if np.min(chi2) < -rounding_margin(self.old_offset + constant):
            raise InputError(
                f"the stored -2 logp gives a negative chi-squared ({np.min(chi2):.6g}). If logp "
                f"holds a constant, such as a normalisation, give it as {spell('logp_offset')}. If "
                "it holds other terms (a prior, a determinant that varies), no form applies to it."
            )
        if not np.isfinite(chi2).all():
            raise InputError(f"the stored -2 logp is too large to come from {self.old.name}.")
        return np.maximum(chi2, 0.0)

    def log_like(self, chi2: Any) -> Any:
        share, constant = self._marginal(self.new)
        return share * self.new.log_like(chi2) + constant + self.new_offset

    def record(self) -> dict[str, Any]:
        """The record of the new chain, so that it can be switched again."""
        return {**form_record(self.new, self.new_offset), **self.carried}

    def _marginal(self, form: Form) -> tuple[float, float]:
        """Each flat amplitude takes one from a Student form's exponent, and leaves a constant."""
        constant = flat_constant(form, self.n_flat, self.carried.get("template_logdet", 0.0))
        return 1 - self.n_flat / getattr(form, "exponent", math.inf), constant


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
    name: str, block: Mapping[str, Any], asked: Mapping[str, Any], spell: Spell = str
) -> Switch:
    """Join what the block says with the `KEYS` that the user gave, which ``spell`` words."""
    given, form = read_sizes(asked, spell), as_choice(asked.get("form"), spell("form"), FORMS)
    stated, assumed, note = _stated(name, block)
    found = read_sizes(stated, lambda key: f"the chain's {key}")
    fixed = {key: found[key] for key in KEYS[3:] if key in found}
    known = assumed | reconcile(given, fixed, "the chain was made with", spell) | found
    forms = [FORMS[key] for key in (form, known.get("from_form")) if key]
    needed = ["from_form", "n_data", "logp_offset"]
    needed += ["n_sims"] * any(spec.spare_sims for spec in forms)
    needed += ["n_params"] * any(spec.needs_n_params for spec in forms)
    if wanted := lacking(known, needed, spell):
        because = f" ({note})" if note else ""
        raise InputError(f"the chain does not say all that is needed{because}. Give {wanted}.")
    carried = {key: stated[key] for key in _CARRIED if key in stated}
    n_flat, prior_dof = carried.get("n_flat", 0), carried.get("prior_dof", 0)

    def build(name: str, values: Mapping[str, Any]) -> Form:
        sizes = {key: values[key] for key in ("n_sims", "n_data", "region_dim") if key in values}
        n_params = values["n_params"] + n_flat if "n_params" in values else None
        return make_form(name, n_params=n_params, prior_dof=prior_dof, **sizes)

    old, new, new_offset = build(known["from_form"], known), build(form, known | given), 0.0
    if carried.pop("normalized", False):
        with suppress(InputError):  # a form may have none at these sizes; the posterior needs none
            new_offset = new.log_norm(as_number(carried.get("logdet"), "logdet"))
            carried["normalized"] = True
    notes = []
    if n_flat:
        notes.append(describe_flat_templates(n_flat))
    if prior_dof:
        notes.append(f"The covariance_prior stays, and counts as {prior_dof:.6g} more simulations.")
    return Switch(old, known["logp_offset"], new, new_offset, MARK in stated, carried, tuple(notes))


def _stated(name: str, block: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any], str]:
    """What the block says of the old form, what is assumed of it, and why it does not say more."""
    # Cobaya looks at external first, and writes true for a class or function that is an object.
    class_name = "" if block.get("external") else str(block.get("class") or name)
    last = class_name.rpartition(".")[2] if class_name.startswith("covlike_cobaya.") else ""
    # Subclasses of ours, and classes passed as objects, show by their options.
    if last or ("chi2_param" in block and block.keys() & {"region_dim", *_OTHER_CLASSES.values()}):
        return _stated_by_ours(last, block), {}, "" if last else "its class is not named in it"
    facts = facts_of_options(class_name, block)
    stated: dict[str, Any] = {}
    if facts.hartlap_applied:
        stated = {"from_form": "hartlap", "n_sims": facts.n_sims}
    if facts.n_data:  # one of Cobaya's Gaussians, though the user's cov may hold a factor
        stated |= {"n_data": facts.n_data, "logp_offset": facts.logp_offset}
        return stated, {"from_form": "gaussian"}, facts.note
    return stated, {"logp_offset": facts.logp_offset}, facts.note


def _stated_by_ours(class_name: str, block: Mapping[str, Any]) -> dict[str, Any]:
    """The record, with ``n_params`` not counting templates; or failing that, the options."""
    version = block.get("version")
    record = dict(version) if isinstance(version, Mapping) and MARK in version else {}
    if record.get("n_params") is not None:
        record["n_params"] -= record.get("n_flat", 0)
    # With wraps, options of other names are the wrapped likelihood's.
    own = {} if "wraps" in block else block
    extras = [cls for cls, option in _OTHER_CLASSES.items() if cls == class_name or option in own]
    extras = extras or [key for key in EXTRAS if own.get(key) is not None]
    extras += ["emulator_error"] * (isinstance(m := own.get("model"), Mapping) and "emulator" in m)
    options = {"form": _FORM_OF_CLASS.get(class_name, block.get("form"))}
    options |= {key: block.get(key) for key in ("n_sims", "n_data", "n_params", "region_dim")}
    options = {key: value for key, value in options.items() if value not in (None, "auto")}
    if own.get("resampling"):  # the form counts patches, not rows
        options.pop("n_sims", None)
    # Cobaya's post writes no record, and keeps any that was pasted in from another run.
    compared = {k: v if k == "form" else as_number(v, k) for k, v in options.items()}
    if "prior_dof" in record:  # whose form takes no notice of these
        compared = {k: v for k, v in compared.items() if k not in ("n_params", "region_dim")}
    if "logp_offset" in record and compared.items() <= record.items():
        stated = record | options | {"from_form": record.get("form")}
    else:
        offset = None if own.get("normalized") else 0.0
        stated = options | {"from_form": options.get("form"), "logp_offset": offset}
    barred = [key for key in extras if _RECORDED_AS.get(key) not in stated]
    if not barred and class_name != "Reweighted":
        barred = [key for key in record.get("extras") or () if key not in extras]
    if barred:
        raise _not_one_chi2(barred, old=str(record.get(MARK)).startswith("0.1."))
    return stated


def _not_one_chi2(extras: list[str], old: bool) -> InputError:
    rerun = (
        "Run a new chain, or recompute the likelihood with a post block that removes it and adds "
        "it under the new form."
    )
    if not _RECORDED_AS.keys() >= set(extras):
        return InputError(
            f"it uses {listing(extras)}, so its logp is not a function of one chi-squared and the "
            f"stored column is not enough. {rerun}"
        )
    renew = (
        "Release 0.1 recorded neither: `cobaya-run RUN.yaml --resume --test` adds them, and "
        "leaves the samples as they are. If that does not help: "
    )
    return InputError(
        f"it uses {listing(extras)}. Only fixed templates with flat priors, and a "
        "covariance_prior, leave logp a function of one chi-squared, and only if the chain's "
        f"record has their numbers. {renew * old}{rerun}"
    )
