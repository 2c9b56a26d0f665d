"""Checks on the arrays that users pass to the functions of this folder."""

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.definiteness import check_semidefinite


def as_simulations(values: ArrayLike) -> Floats:
    """A finite table of floats, one row a realisation."""
    rows = np.asarray(values, dtype=float)
    if rows.ndim != 2 or len(rows) < 3 or not rows.size:
        raise InputError(
            f"simulations has the shape {rows.shape}, but needs one row for each of at least 3 "
            "realisations."
        )
    if not np.isfinite(rows).all():
        row = np.argwhere(~np.isfinite(rows))[0, 0]
        raise InputError(f"simulations holds NaN or infinity in row {row}. Mend or remove it.")
    return rows


def as_columns(values: ArrayLike, what: str, n_data: int) -> Floats:
    """A finite array of shape (n_data, k); a vector is one column."""
    array = np.asarray(values, dtype=float)
    if array.ndim not in (1, 2) or len(array) != n_data or not array.size:
        raise InputError(
            f"{what} has the shape {array.shape}, but needs one row for each of the {n_data} "
            "data points."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{what} holds NaN or infinity. Mend it, or cut those bins.")
    return array.reshape(n_data, -1)


def as_known_covariance(values: ArrayLike | None, n_data: int) -> Floats | None:
    """A checked ``known_covariance``, or None."""
    if values is None:
        return None
    known = as_columns(values, "known_covariance", n_data)
    check_semidefinite(known, "known_covariance")
    return known
