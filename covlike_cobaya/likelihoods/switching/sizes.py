"""The numbers that say what a logp means: those a user gives, and those found without asking."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_choice, as_count, as_flag, as_number
from covlike_cobaya.stats import FORMS

#: Gives an option's name as the user writes it: ``n_sims`` in YAML is ``--n-sims`` as a flag.
Spell = Callable[[str], str]


class _Size(NamedTuple):
    #: Checks a value, given the option's name for the message.
    read: Callable[[Any, str], Any]
    #: What a message says when it asks for this option.
    meaning: str


_SIZES = {
    "from_form": _Size(
        partial(as_choice, choices=FORMS),
        "the form it was sampled under: gaussian if plain, hartlap if it had that factor",
    ),
    "n_sims": _Size(partial(as_count, minimum=2), "how many simulations made the covariance"),
    "n_data": _Size(as_count, "the number of data points after cuts"),
    "n_params": _Size(partial(as_count, minimum=0), "how many parameters these data constrain"),
    "region_dim": _Size(as_count, "1 for error bars, 2 for contours"),
    "logp_offset": _Size(as_number, "the constant in its logp, or 0"),
    "hartlap_applied": _Size(as_flag, "true or false"),
}


def read_sizes(options: Mapping[str, Any], spell: Spell = str) -> dict[str, Any]:
    """Those of the numbers that the options give, checked."""
    return {
        key: size.read(options[key], spell(key))
        for key, size in _SIZES.items()
        if options.get(key) is not None
    }


def refuse_contradictions(
    given: Mapping[str, Any], found: Mapping[str, Any], source: str, spell: Spell = str
) -> None:
    """Refuse a number that the user gave if we ``found`` another. ``source`` says where."""
    for key, value in found.items():
        if key in given and not _agree(key, given[key], value):
            raise InputError(
                f"{spell(key)} is {given[key]}, but {source} {value}. Leave {spell(key)} out: it "
                "is found without it."
            )


def _agree(key: str, given: Any, found: Any) -> bool:
    if key == "logp_offset":  # the user may have rounded it
        return math.isclose(given, found, rel_tol=1e-6, abs_tol=1e-9)
    return given == found


def describe_missing(known: Mapping[str, Any], needed: Iterable[str], spell: Spell = str) -> str:
    """The needed numbers that are not known, each with its meaning; no text if there are none."""
    missing = [key for key in needed if known.get(key) is None]
    return " and ".join(f"{spell(key)} ({_SIZES[key].meaning})" for key in missing)


def rounding_margin(logp_offset: float) -> float:
    """How far below zero rounding can put the χ² of a perfect fit."""
    return 1e-6 * (1 + abs(logp_offset))
