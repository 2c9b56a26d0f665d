"""Limits on size. They lie above real use, and stop a damaged file before it fills the memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from covlike_cobaya.errors import InputError


class Limit(NamedTuple):
    """The most that a source may hold of some things, and what a message calls those things."""

    most: int
    things: str

    def check(self, count: float, name: str, detail: str = "") -> None:
        """Refuse too many of them in the source called ``name``."""
        if count > self.most:
            raise InputError(
                f"{name} claims {int(count):,} {self.things}{detail}; the limit is {self.most:,}. "
                "Check that it is the right file, and undamaged."
            )


DATA_LIMIT = Limit(50_000, "data points")
SIMS_LIMIT = Limit(10_000_000, "simulations")
#: On the rows of any other source.
ROW_LIMIT = Limit(SIMS_LIMIT.most, "rows")
#: On one array that is read into memory. It may have as many values as the largest covariance.
VALUE_LIMIT = Limit(DATA_LIMIT.most**2, "values")


def check_shape(
    shape: Sequence[int], name: str, row_limit: Limit = VALUE_LIMIT, *, mapped: bool = False
) -> None:
    """Refuse too large an array from the shape in its header, before anything is read.

    An array that is ``mapped`` stays on disk, so only its rows are limited.
    """
    size = math.prod(shape)
    detail = f", in the shape {tuple(shape)}"
    if not mapped:
        VALUE_LIMIT.check(size, name, detail)
    longest_axis = max(shape, default=0)
    is_vector = longest_axis == size
    # The rows lie along the first axis, unless another holds a vector or is too long for any use.
    if len(shape) == 0 or is_vector or longest_axis > ROW_LIMIT.most:
        row_limit.check(longest_axis, name, detail)
    else:
        row_limit.check(shape[0], name, detail)


def check_complete(bytes_needed: int, bytes_present: int, name: str) -> None:
    """Refuse a file that ends before the data that its header announces."""
    if bytes_present < bytes_needed:
        raise InputError(
            f"{name} is truncated: its header claims {bytes_needed:,} bytes but it has "
            f"{bytes_present:,}. Copy or write it again."
        )
