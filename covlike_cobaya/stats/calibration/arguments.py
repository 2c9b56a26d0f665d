"""The calibration's arguments, checked and put in units of each bin's scatter."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.calibration.targets import Approximate, ShrinkageTarget
from covlike_cobaya.stats.definiteness import (
    check_semidefinite,
    check_symmetric,
    check_variances,
    checked_cholesky,
)
from covlike_cobaya.stats.planning import SPARE_SIMS


def as_table(values: ArrayLike, what: str, shape: str) -> Floats:
    """A finite array of two dimensions."""
    table = np.asarray(values, dtype=float)
    if table.ndim != 2 or not table.size:
        raise InputError(f"{what} must have the shape {shape}; it has the shape {table.shape}.")
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(
            f"{what} holds {table[row, column]} in row {row}, column {column}; NaN and infinity "
            "are not allowed."
        )
    return table


def as_jacobian(values: ArrayLike | None, n_data: int) -> Floats:
    """The model's derivatives, with no columns if there are none."""
    if values is None:
        return np.empty((n_data, 0))
    jacobian = as_table(values, "the jacobian", "(n_data, n_params)")
    if len(jacobian) != n_data:
        raise InputError(
            f"the jacobian has {len(jacobian)} rows, but the simulations have {n_data} data "
            "points. It needs one row for each data point and one column for each parameter."
        )
    return jacobian


def unit_deviations(rows: Floats) -> tuple[Floats, Floats]:
    """The simulations' deviations from their mean over each bin's scatter, and that scatter."""
    n_sims, n_data = rows.shape
    # No fold may hold all the simulations in which a bin differs from its usual value.
    n_unusual = (rows != np.median(rows, axis=0)).sum(axis=0)
    constant = np.flatnonzero(n_unusual <= math.ceil(n_sims / 10))
    if constant.size:
        raise InputError(
            f"bin {listing(constant)} (counted from 0, after cuts) has the same value in nine "
            f"tenths or more of the {n_sims} simulations, so its scatter cannot be measured. Cut "
            "it (select), or merge it with its neighbours."
        )
    sigma = rows.std(axis=0, ddof=1)
    deviations = (rows - rows.mean(axis=0)) / sigma
    n_distinct = len(np.unique(deviations, axis=0))
    # Rows of counts can be equal by chance, so they are let through.
    if n_distinct < n_sims and (rows % 1 != 0).any():
        raise InputError(
            f"only {n_distinct} of the {n_sims} simulations differ. A copy cannot be held out from "
            "its twin, so the error bars would be too small. Give each simulation once."
        )
    if n_sims >= n_data + SPARE_SIMS:  # There are enough to show bins that repeat each other.
        sample = deviations.T @ deviations / (n_sims - 1)
        checked_cholesky(sample, "the simulations' covariance", range(n_data))
    return deviations, sigma


def orthonormal(jacobian: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """Q and B with (J / sigma) B = Q: B turns coordinates along Q into J's parameters."""
    if not jacobian.size:
        return jacobian, np.empty((0, 0))
    columns = jacobian / sigma[:, None]
    lengths = np.linalg.norm(columns, axis=0)
    unit_columns = columns / np.where(lengths > 0, lengths, 1)
    axes, singular_values, rotation = np.linalg.svd(unit_columns, full_matrices=False)
    rank = np.count_nonzero(singular_values > 1e-10)
    if rank < len(lengths):
        raise InputError(
            f"only {rank} of the jacobian's {len(lengths)} columns are independent. Keep only the "
            "combinations of parameters that these data constrain."
        )
    return axes, rotation.T / singular_values / lengths[:, None]


def known_root(known: ArrayLike | None, sigma: Floats) -> Floats:
    """G with G Gᵀ = K, in units of sigma, and with as few columns as K's rank."""
    if known is None:
        return np.empty((len(sigma), 0))
    matrix = _square(known, "known_covariance", len(sigma))
    check_semidefinite(matrix, "known_covariance")
    known_sigma = np.sqrt(matrix.diagonal())
    divisor = np.where(known_sigma > 0, known_sigma, 1)
    correlation = matrix / divisor / divisor[:, None]
    # Cholesky's method with pivots stops at the rank, but gives the rows in an order of its own.
    factor, order, rank, _ = lapack.dpstrf(correlation, lower=1, tol=1e-13)
    root = np.tril(factor[:, :rank])[np.argsort(order)]
    return root * (known_sigma / sigma)[:, None]


def approximate_targets(approximate: ArrayLike | None, sigma: Floats) -> list[ShrinkageTarget]:
    """The targets that the user's approximate covariance gives, if there is one."""
    if approximate is None:
        return []
    what, bins = "the approximate covariance", range(len(sigma))
    matrix = _square(approximate, what, len(sigma))
    check_symmetric(matrix, what)
    check_variances(matrix, what, bins)
    own_sigma = np.sqrt(matrix.diagonal())
    inverse, _ = lapack.dtrtri(checked_cholesky(matrix, what, bins) / own_sigma)
    return [
        Approximate(own_sigma / sigma, inverse.T, correlations_only=False),
        Approximate(own_sigma / sigma, inverse.T, correlations_only=True),
    ]


def _square(values: ArrayLike, what: str, size: int) -> Floats:
    matrix = np.asarray(values, dtype=float)
    if matrix.shape != (size, size):
        raise InputError(
            f"{what} has the shape {matrix.shape}, but the simulations have {size} data points."
        )
    return matrix
