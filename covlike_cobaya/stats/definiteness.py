"""Refuse a matrix that is no covariance, naming the bins at fault.

Everything is judged on the correlation matrix, since bins may differ by many orders of
magnitude. Nothing is repaired.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import blas, lapack

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats.arrays import Floats, Indices

#: The two triangles of the correlation matrix may differ by this: a file printed to five digits.
ASYMMETRY_TOLERANCE = 1e-4
#: An eigenvalue of the correlation matrix below this is zero to double precision.
SINGULAR_EIGENVALUE = 1e-12
#: Large matrices are read in square tiles of this size, which keeps temporaries in the cache.
_TILE = 256
#: A bad combination is blamed on the bins with over this part of the largest weight, up to so many.
_LEAST_BLAME, _MOST_BLAMED = 0.05, 200

#: What error messages call the rows of a matrix.
Bins = Sequence[object] | Indices


def check_symmetric(matrix: Floats, what: str, bins: Bins | None = None, remedy: str = "") -> None:
    """Refuse a matrix that is not square, finite and symmetric. Zero rows pass."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{what} must be a square matrix; it has the shape {matrix.shape}.")
    bins = range(len(matrix)) if bins is None else bins
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"{what} holds {matrix[i, j]} for bins {bins[i]} and {bins[j]}; NaN and infinity are "
            "not allowed. Mend it, or cut those bins (select)."
        )
    sigma = np.sqrt(np.abs(matrix.diagonal()))
    for rows, columns in _lower_tiles(len(matrix)):
        gap = np.abs(matrix[rows, columns] - matrix[columns, rows].T)
        bad = gap > ASYMMETRY_TOLERANCE * np.outer(sigma[rows], sigma[columns])
        if bad.any():
            i, j = np.argwhere(bad)[0] + (rows.start, columns.start)
            raise InputError(
                f"{what} is not symmetric: it has {matrix[i, j]:.6g} for bins {bins[i]} and "
                f"{bins[j]} but {matrix[j, i]:.6g} the other way round, which rounding cannot "
                f"explain. Check how it was written.{remedy}"
            )


def check_semidefinite(matrix: Floats, what: str, bins: Bins | None = None) -> None:
    """Refuse a matrix with a negative direction that rounding cannot explain. Singular passes."""
    check_symmetric(matrix, what, bins)
    bins = range(len(matrix)) if bins is None else bins
    used = np.flatnonzero(matrix.any(axis=0))
    if not len(used):
        return
    part = matrix[np.ix_(used, used)]
    names = [bins[i] for i in used.tolist()]
    check_variances(part, what, names)
    # Raising this copy's diagonal by what rounding can do lets a singular matrix pass.
    part[np.diag_indices(len(used))] *= 1 + ASYMMETRY_TOLERANCE * np.sqrt(len(used))
    checked_cholesky(part, what, names)


def check_variances(matrix: Floats, what: str, bins: Bins) -> None:
    """Refuse a diagonal that is not positive."""
    variances = matrix.diagonal()
    for bad, fault in [
        (variances < 0, "not positive definite: the variance is negative"),
        (variances == 0, "singular: the variance is zero"),
    ]:
        if bad.any():
            names = listing(bins[i] for i in np.flatnonzero(bad).tolist())
            raise InputError(
                f"{what} is {fault} in bin {names}. Cut that (select), or check the input."
            )


def checked_cholesky(matrix: Floats, what: str, bins: Bins) -> Floats:
    """The Fortran-ordered U, with UᵀU the matrix. Its symmetry and variances must be checked."""
    sigma = np.sqrt(matrix.diagonal())
    upper, failed_at = lapack.dpotrf(_correlation(matrix, sigma).T, overwrite_a=1)
    if failed_at:
        del upper  # A large matrix needs the memory for the next step.
        variance, direction = _failing_direction(matrix, sigma, failed_at)
    else:
        variance, direction = _weakest_direction(upper)
    blamed = _main_bins(direction)
    rounding = max(SINGULAR_EIGENVALUE, 4 * _rounding_noise(matrix, sigma, direction, blamed))
    if failed_at or variance < rounding:
        names = listing(bins[i] for i in blamed)
        if variance < -rounding:
            fault = f"not positive definite: a combination of bins {names} has a negative variance"
        else:
            fault = (
                f"singular, so not positive definite: bins {names} depend linearly on each "
                "other, within its rounding"
            )
        raise InputError(
            f"{what} is {fault} ({variance:.2g} on the correlation matrix). Cut one of those "
            "bins (select), or check that it comes from more simulations than bins and was "
            "saved with enough digits."
        )
    upper *= sigma
    return upper


def _main_bins(direction: Floats) -> Indices:
    """The bins that weigh most in a combination, in their own order."""
    weights = np.abs(direction) / np.abs(direction).max()
    count = min(np.count_nonzero(weights > _LEAST_BLAME), _MOST_BLAMED)
    return np.sort(np.argsort(-weights)[:count])


def _lower_tiles(size: int) -> Iterator[tuple[slice, slice]]:
    """The rows and columns of the tiles that cover the lower triangle."""
    for row in range(0, size, _TILE):
        for column in range(0, row + 1, _TILE):
            yield slice(row, row + _TILE), slice(column, column + _TILE)


def _correlation(matrix: Floats, sigma: Floats) -> Floats:
    """The correlation matrix, in its lower triangle: the mean of the two triangles given."""
    result = np.zeros(matrix.shape)
    for rows, columns in _lower_tiles(len(matrix)):
        both = matrix[rows, columns] + matrix[columns, rows].T
        result[rows, columns] = both / np.outer(2 * sigma[rows], sigma[columns])
    return result


def _weakest_direction(upper: Floats) -> tuple[float, Floats]:
    """The least eigenvalue of UᵀU and its vector, by inverse iteration.

    Rough in general, but at once exact for an eigenvalue near zero, the case that matters.
    """
    vector = np.random.default_rng(0).standard_normal(len(upper))
    for _ in range(4):
        vector = blas.dtrsv(upper, blas.dtrsv(upper, vector, trans=1))
        length = float(np.linalg.norm(vector))
        vector /= length
    return 1 / length, vector


def _failing_direction(matrix: Floats, sigma: Floats, failed_at: int) -> tuple[float, Floats]:
    """The unit combination of the first bins on which Cholesky failed, and its variance."""
    last = failed_at - 1
    correlation = _correlation(matrix[:failed_at, :failed_at], sigma[:failed_at])
    lower, failed_earlier = lapack.dpotrf(correlation[:last, :last], lower=1)
    if failed_earlier:  # Rounding differs with the size of the matrix.
        return _failing_direction(matrix, sigma, failed_earlier)
    # The combination is the last bin, less its regression on the earlier ones.
    with_earlier = correlation[last, :last]
    slopes, _ = lapack.dpotrs(lower, with_earlier, lower=1)
    direction = np.append(-slopes, 1.0)
    length = float(np.linalg.norm(direction))
    return float(1 - with_earlier @ slopes) / length**2, direction / length


def _rounding_noise(matrix: Floats, sigma: Floats, direction: Floats, bins: Indices) -> float:
    """How far printing or single precision has moved the variance of ``direction``."""
    steps = _rounding_steps(np.abs(matrix[np.ix_(bins, bins)]))
    if steps is None:
        return 0.0
    # Rounding an entry adds a variance of step²/12, and its mirror image doubles that.
    weights = direction[bins] / sigma[bins]
    return float(np.linalg.norm(steps * np.outer(weights, weights))) / np.sqrt(6)


def _rounding_steps(entries: Floats) -> Floats | None:
    """The size of the last digit of each of these non-negative entries, if they look rounded.

    They look printed if most of them fill the same 5 to 12 digits. Shorter numbers are taken as
    typed, and so as exact.
    """
    distinct = np.unique(entries[entries > 0])
    if len(distinct) < 4:
        return None
    examples = distinct[:: 1 + len(distinct) // 50]
    digits = [_significant_digits(value) for value in examples]
    most_digits, usual_digits = max(digits), np.median(digits)
    positive = np.where(entries > 0, entries, distinct[0])
    if 5 <= most_digits <= 12 and usual_digits >= most_digits - 1:
        return 10.0 ** (np.floor(np.log10(positive)) + 1 - most_digits)
    # Single precision keeps 24 bits of the mantissa.
    mantissas, _ = np.frexp(examples)
    if usual_digits > 12 and (mantissas * 2**24 % 1 == 0).all():
        return 2.0 ** (np.floor(np.log2(positive)) - 23)
    return None


def _significant_digits(value: float) -> int:
    """How many decimal digits a positive number fills, up to 15."""
    mantissa, _ = f"{value:.14e}".split("e")
    return len(mantissa.replace(".", "").rstrip("0"))
