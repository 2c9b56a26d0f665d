"""Checks on option values. Cobaya checks no types, and no keys below the top level.

``what`` is the option's name as the user wrote it, such as ``select.x_max``.
"""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, listing, suggestion


def as_mapping(
    value: Any, what: str, allowed: Collection[str], required: Collection[str] = ()
) -> dict[str, Any]:
    """A mapping with only the allowed keys and all the required ones; empty keys are dropped."""
    if not isinstance(value, Mapping):
        raise InputError(
            f"{what} must be a mapping with keys among {listing(allowed, 30)}; got {brief(value)}."
        )
    for key in value:
        if key not in allowed:
            raise InputError(
                f"{what} has the unknown key {key!r}.{suggestion(key, allowed)} "
                f"Its keys are: {listing(allowed, 30)}."
            )
    given = {key: item for key, item in value.items() if item is not None}
    missing = [repr(key) for key in required if key not in given]
    if missing:
        raise InputError(f"{what} lacks the key {listing(missing)}. Add it.")
    return given


def as_number(value: Any, what: str, *, positive: bool = False, finite: bool = True) -> float:
    """A real number. Text such as ``1e3``, which YAML 1.1 leaves a string, counts."""
    number = _number_or_nan(value)
    if math.isnan(number) or (finite and math.isinf(number)) or (positive and number <= 0):
        wanted = "a number"
        if positive:
            wanted = "a positive number"
        elif finite:
            wanted = "a finite number"
        raise InputError(f"{what} must be {wanted}; got {brief(value)}.")
    return number


def _number_or_nan(value: Any) -> float:
    # Python counts True as the number 1, which a user never means.
    if isinstance(value, bool) or not isinstance(value, Real | str):
        return math.nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return math.nan


def as_count(value: Any, what: str, minimum: int = 1) -> int:
    """A whole number of at least ``minimum``. ``1e3`` counts; ``true`` and ``2.5`` do not."""
    number = _number_or_nan(value)
    if not number.is_integer() or number < minimum:
        raise InputError(
            f"{what} must be a whole number of at least {minimum}; got {brief(value)}."
        )
    return int(number)


def as_count_or_auto(value: Any, what: str) -> int | str:
    """The word ``auto``, or a whole number from 0."""
    if isinstance(value, str) and value == "auto":
        return value
    return as_count(value, f"{what}, unless auto,", minimum=0)


def as_flag(value: Any, what: str) -> bool:
    """``true`` or ``false``, and nothing that merely converts to one."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be true or false; got {brief(value)}.")
    return bool(value)


def as_choice(value: Any, what: str, choices: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{what} must be one of {listing(choices, 30)}; got {brief(value)}."
            f"{suggestion(value, choices)}"
        )
    return value


def as_text(value: Any, what: str) -> str:
    """A string that is not empty."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{what} must be a name; got {brief(value)}.")
    return value


def brief(value: Any) -> str:
    """A value as it can stand in a message: on one line, and short."""
    text = "nothing" if value is None else " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
