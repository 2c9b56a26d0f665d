"""The step from a finished chain's chi2 column to the same likelihood under another form."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, listing, suggestion
from covlike_cobaya.likelihoods.record import MARK, form_record
from covlike_cobaya.likelihoods.summary import describe_flat_templates
from covlike_cobaya.likelihoods.switching.sizes import (
    Spell,
    describe_missing,
    read_sizes,
    refuse_contradictions,
    rounding_margin,
)
from covlike_cobaya.likelihoods.switching.stated import Block, Statement, read_statement
from covlike_cobaya.options import as_choice, as_number
from covlike_cobaya.stats import FORMS, Form, make_form

#: The options that describe the old chain. They must agree with whatever it says itself.
_OF_THE_CHAIN = ("from_form", "n_sims", "n_data", "logp_offset")
#: All that a user may say of a switch.
KEYS = ("form", "n_params", "region_dim", *_OF_THE_CHAIN)
#: The entries of a chain's record that hold under any form.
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

    @property
    def n_flat(self) -> int:
        """The number of templates with flat priors."""
        return self.carried.get("n_flat", 0)

    def chi2(self, column: Any, spell: Spell = str) -> Any:
        """The plain χ² behind stored values of −2 logp, which may be one number or an array."""
        form, constant = self._old_integrated
        with np.errstate(over="ignore"):
            chi2 = form.chi2_from(-0.5 * column - self.old_offset - constant)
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
        """logp under the new form."""
        form, constant = self._new_integrated
        return form.log_like(chi2) + constant + self.new_offset

    def record(self) -> dict[str, Any]:
        """The record of the new chain, so that it can be switched again."""
        return {**form_record(self.new, self.new_offset), **self.carried}

    # Reweighted calls chi2 and log_like for every row, so these two are worked out only once.
    @cached_property
    def _old_integrated(self) -> tuple[Form, float]:
        return self._integrate_templates(self.old)

    @cached_property
    def _new_integrated(self) -> tuple[Form, float]:
        return self._integrate_templates(self.new)

    def _integrate_templates(self, form: Form) -> tuple[Form, float]:
        """The form that is left after integrating the flat templates out, and the constant."""
        logdet = self.carried.get("template_logdet", 0.0)
        return form.after_flat_templates(self.n_flat), form.flat_constant(self.n_flat, logdet)


def find_block(info: Mapping[str, Any], name: str) -> Block:
    """The options of one likelihood in a chain's updated info."""
    blocks = info["likelihood"]
    if name not in blocks:
        raise InputError(
            f"the chain has no likelihood '{name}'.{suggestion(name, blocks)} "
            f"It has: {listing(blocks, 30)}."
        )
    return blocks[name] if isinstance(blocks[name], Mapping) else {}


def types_of(block: Block) -> list[str]:
    """The types whose chi2__<type> columns include this likelihood."""
    types = block.get("type") or []
    if not isinstance(types, list | tuple):
        types = [types]
    return [str(name) for name in types]


def plan_switch(name: str, block: Block, asked: Mapping[str, Any], spell: Spell = str) -> Switch:
    """Join what a likelihood's block says with the `KEYS` that the user gave in ``asked``."""
    given = read_sizes(asked, spell)
    new_name = as_choice(asked.get("form"), spell("form"), FORMS)
    statement = read_statement(name, block)
    known = _sizes_of_chain(statement, given, spell)
    missing = describe_missing(known, _needed_for(new_name, known.get("from_form")), spell)
    if missing:
        because = f" ({statement.note})" if statement.note else ""
        raise InputError(f"the chain does not say all that is needed{because}. Give {missing}.")

    carried = {key: statement.stated[key] for key in _CARRIED if key in statement.stated}
    old = _make_form(known["from_form"], known, carried)
    # For the new form, the user may choose another n_params or region_dim than the chain had.
    new = _make_form(new_name, known | given, carried)
    new_offset = 0.0
    if carried.pop("normalized", False):
        # The new form may have no constant at these sizes. The posterior does not need one.
        with suppress(InputError):
            new_offset = new.log_norm(as_number(carried.get("logdet"), "logdet"))
            carried["normalized"] = True
    return Switch(
        old=old,
        old_offset=known["logp_offset"],
        new=new,
        new_offset=new_offset,
        recorded=MARK in statement.stated,
        carried=carried,
        notes=_notes_on(carried),
    )


def _sizes_of_chain(statement: Statement, given: Mapping[str, Any], spell: Spell) -> dict[str, Any]:
    """What the chain states comes first, then what the user gave, and then what we assume."""
    stated = read_sizes(statement.stated, spell=lambda key: f"the chain's {key}")
    certain = {key: stated[key] for key in _OF_THE_CHAIN if key in stated}
    refuse_contradictions(given, certain, "the chain was made with", spell)
    return {**statement.assumed, **given, **stated}


def _needed_for(new_name: str, old_name: str | None) -> list[str]:
    specs = [FORMS[name] for name in (new_name, old_name) if name]
    needed = ["from_form", "n_data", "logp_offset"]
    if any(spec.needs_n_sims for spec in specs):
        needed.append("n_sims")
    if any(spec.needs_n_params for spec in specs):
        needed.append("n_params")
    return needed


def _make_form(name: str, sizes: Mapping[str, Any], carried: Mapping[str, Any]) -> Form:
    n_params = sizes.get("n_params")
    if n_params is not None:
        n_params += carried.get("n_flat", 0)  # a form counts flat templates as parameters
    return make_form(
        name,
        n_data=sizes["n_data"],
        n_sims=sizes.get("n_sims"),
        n_params=n_params,
        region_dim=sizes.get("region_dim", 1),
        prior_dof=carried.get("prior_dof", 0),
    )


def _notes_on(carried: Mapping[str, Any]) -> tuple[str, ...]:
    notes = []
    if carried.get("n_flat"):
        notes.append(describe_flat_templates(carried["n_flat"]))
    if carried.get("prior_dof"):
        notes.append(
            f"The covariance_prior stays, and counts as {carried['prior_dof']:.6g} more "
            "simulations."
        )
    return tuple(notes)
