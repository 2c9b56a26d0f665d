"""Limits on size. They lie above real use, and stop a damaged header before it fills the memory."""

import math
from collections.abc import Sequence

from covlike_cobaya.errors import InputError

MAX_DATA = 50_000
MAX_SIMS = 10_000_000
#: In one array that is read into memory: as many as the largest covariance has.
MAX_VALUES = MAX_DATA**2


def check_limit(count: float, limit: int, things: str, name: str) -> None:
    """Refuse more than ``limit`` of ``things`` in the source called ``name``."""
    if count > limit:
        raise InputError(
            f"{name} claims {int(count):,} {things}; the limit is {limit:,}. Check that it is the "
            "right file, and undamaged."
        )


def check_shape(shape: Sequence[int], name: str) -> None:
    """Refuse an array too large to read into memory, from the shape in its header."""
    check_limit(math.prod(shape), MAX_VALUES, f"values, in the shape {tuple(shape)}", name)


def check_complete(needed: int, present: int, name: str) -> None:
    """Refuse a file that ends before the data that its header announces."""
    if present < needed:
        raise InputError(
            f"{name} is truncated: its header claims {needed:,} bytes but it has {present:,}. "
            "Copy or write it again."
        )
