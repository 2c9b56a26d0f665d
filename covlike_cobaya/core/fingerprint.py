"""A few numbers that stand for an array, to tell later whether it has changed.

A hash would change with another machine's rounding. These are sums with fixed, uneven weights, so
they change with any entry, with its sign and with its place, but hardly with its last digits.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from covlike_cobaya.stats.arrays import Floats

Fingerprint = Mapping[str, Sequence[float]]
#: Sums may differ by this share of the array's length as a vector.
_ROUNDING = 1e-8


def digest(array: Floats, sigma: Floats | None = None) -> list[float]:
    """The size, the length and two weighted sums of a vector or a matrix.

    An axis as long as ``sigma``, the error bars, is divided by it, so that bins in small units
    count as much as those in large ones. Stored chains hold these numbers: never change the rule.
    """

    def scaled(vector: Floats) -> Floats:
        return vector / sigma if sigma is not None and len(sigma) == len(vector) else vector

    if array.ndim == 2:  # a weighted sum of its columns stands for a matrix
        values = scaled(array @ scaled(_weights(array.shape[1], prime=5)))
    else:
        values = scaled(array)
    sums = [float(values @ _weights(len(values), prime)) for prime in (2, 3)]
    return [float(array.size), float(np.linalg.norm(values)), *sums]


def digest_each(
    arrays: Mapping[str, Floats | None], sigma: Floats | None = None
) -> dict[str, list[float]]:
    """The `digest` of each array that is not None, by name."""
    return {name: digest(array, sigma) for name, array in arrays.items() if array is not None}


def bin_sigmas(covariance: Floats) -> Floats:
    """The ``sigma`` for `digest`: each bin's standard deviation, or 1 where it has none."""
    variances = covariance.diagonal()
    return np.sqrt(np.where(variances > 0, variances, 1))


def changed(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The names of the arrays that differ by more than rounding, or that only one side has.

    Parameters
    ----------
    old, new : mapping
        Two results of `Likelihood.fingerprint`: a stored one, and today's.
    """
    return [name for name in {**old, **new} if not _same(old.get(name), new.get(name))]


def _same(old: Sequence[float] | None, new: Sequence[float] | None) -> bool:
    if old is None or new is None or len(old) != len(new):
        return False
    size, length = new[:2]
    return old[0] == size and np.allclose(old, new, rtol=0, atol=_ROUNDING * length, equal_nan=True)


def _weights(length: int, prime: int) -> Floats:
    """Between ½ and 1½, with no pattern, and the same to the last bit on every machine."""
    return 0.5 + (np.arange(1.0, length + 1) ** 2 * math.sqrt(prime)) % 1
