"""Ask CLASS which parameters it reads.

Cobaya hands CLASS whatever no other component has claimed. So a parameter that one of our
likelihoods lists would stay at CLASS's default, and one that it does not list would stop CLASS.
"""

import copy
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from cobaya.model import Model
from cobaya.theory import Theory

from covlike_cobaya.errors import InputError, listing

#: CLASS can refuse a point for its values, so several are tried.
_TRIES = 20


@dataclass(frozen=True)
class Sorting:
    """What CLASS makes of the parameters."""

    #: The claimed parameters that it reads.
    read: list[str]
    #: The claimed parameters that it refuses beside its own, such as h beside H0.
    clashing: list[str]
    #: The parameters that Cobaya has given it, but that it does not read.
    unread: list[str]


class _ClassRefusesError(Exception):
    """CLASS has some other complaint than a name that it did not read."""


def is_class(theory: Theory) -> bool:
    """Whether it is Cobaya's wrapper of CLASS, or derives from it."""
    return hasattr(theory, "classy_module") and hasattr(theory, "classy")


def sort_parameters(model: Model, theory: Theory, claimed: Collection[str]) -> Sorting:
    """Offer CLASS its own parameters, and those that our likelihoods have ``claimed``."""
    own = list(theory.input_params)
    claimed = [name for name in claimed if theory.translate_param(name) not in theory.extra_args]
    rng = np.random.default_rng(0)
    complaint = ""
    for _ in range(_TRIES):
        point = model.prior.reference(warn_if_no_ref=False, random_state=rng)
        values = dict(model.parameterization.to_input(point))
        try:
            return _sort_at(theory, values, own, claimed)
        except _ClassRefusesError as error:
            complaint = " ".join(str(error).split())
    raise InputError(
        f"{theory} refuses its parameters ({listing(own + claimed, 30)}) at each of {_TRIES} "
        f"starting points, with: {complaint} Mend them, or their ref."
    )


def _sort_at(
    theory: Theory, values: Mapping[str, float], own: list[str], claimed: list[str]
) -> Sorting:
    clashing = []
    try:
        unread = _unread(theory, values, own + claimed)
    except _ClassRefusesError:
        if not claimed or not _accepts(theory, values, own):
            raise
        # Its own parameters are fine, so the fault lies with some that we added.
        clashing = [name for name in claimed if not _accepts(theory, values, [*own, name])]
        claimed = [name for name in claimed if name not in clashing]
        unread = _unread(theory, values, own + claimed)
    return Sorting(
        read=[name for name in claimed if name not in unread],
        clashing=clashing,
        unread=[name for name in own if name in unread],
    )


def _accepts(theory: Theory, values: Mapping[str, float], names: list[str]) -> bool:
    try:
        _unread(theory, values, names)
    except _ClassRefusesError:
        return False
    return True


def _unread(theory: Theory, values: Mapping[str, float], names: list[str]) -> list[str]:
    """Those of ``names`` that a fresh CLASS leaves unread. It only parses them, which is quick."""
    module = theory.classy_module
    trial = copy.copy(theory)
    trial.classy = module.Class()
    trial.extra_args = dict(theory.extra_args)
    try:
        trial.set({name: values[name] for name in names})
        trial.classy.compute(["input"])
    except (module.CosmoSevereError, module.CosmoComputationError) as error:
        match = re.search(r"did not read input parameter\(s\): (.*)", str(error))
        if match is None:
            raise _ClassRefusesError(str(error)) from None
        return [name for name in names if theory.translate_param(name) in match[1].split(", ")]
    return []
