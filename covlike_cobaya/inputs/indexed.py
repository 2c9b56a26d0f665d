"""Matrices stored one entry a row: ``i j value``, and CosmoLike's ten columns."""

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.table import Table
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.definiteness import ASYMMETRY_TOLERANCE


def fits_indexed(table: Table, n: int) -> bool:
    """Whether the first two columns are indices that span n points, from 0 or from 1."""
    if table.values.ndim != 2 or table.width not in (3, 10):
        return False
    indices = table.values[:, :2]
    return (indices.min(), indices.max()) in [(0, n - 1), (1, n)] and not (indices % 1).any()


def from_indexed(table: Table, n: int, sparse: bool) -> Floats:
    """The matrix. An entry that stands twice is assigned, never added; it must agree."""
    rows = table.values
    i, j = (rows[:, :2] - rows[:, :2].min()).astype(np.intp).T
    # CosmoLike keeps the Gaussian and the non-Gaussian term apart.
    values = rows[:, 2].astype(float) if table.width == 3 else rows[:, 8:].sum(axis=1, dtype=float)
    matrix, given = np.zeros((n, n)), np.zeros((n, n), dtype=bool)
    matrix[j, i] = values  # the mirror image, wherever the file does not give it too
    matrix[i, j] = values
    given[i, j] = given[j, i] = True
    sigma = np.sqrt(np.abs(matrix.diagonal()))
    with np.errstate(invalid="ignore"):
        differs = np.abs(matrix[i, j] - values) > ASYMMETRY_TOLERANCE * sigma[i] * sigma[j]
    for row in np.flatnonzero(differs).tolist():
        raise InputError(
            f"{table.row_name(row)} gives {values[row]:.6g} for the entry ({rows[row, 0]:.0f}, "
            f"{rows[row, 1]:.0f}), which another row gives as {matrix[i[row], j[row]]:.6g}. Keep "
            "one of them."
        )
    if not sparse and not given.all():
        first, second = np.argwhere(~given)[0] + int(rows[:, :2].min())
        raise InputError(
            f"{table.name} lacks {np.triu(~given).sum()} entries of the matrix, the first of them "
            f"({first}, {second}). It may be truncated or miss a block; if the entries left out "
            "are zero, add sparse: true."
        )
    return matrix
