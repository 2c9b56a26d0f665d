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

    values = scaled(array @ scaled(_weights(array.shape[1], 5)) if array.ndim == 2 else array)
    sums = [float(values @ _weights(len(values), prime)) for prime in (2, 3)]
    return [float(array.size), float(np.linalg.norm(values)), *sums]


def error_bars(covariance: Floats) -> Floats:
    """The ``sigma`` for `digest`: each bin's standard deviation, or 1 where it has none."""
    variances = covariance.diagonal()
    return np.sqrt(np.where(variances > 0, variances, 1))


def changed(old: Fingerprint, new: Fingerprint) -> list[str]:
    """Compare two results of `Likelihood.fingerprint`.

    Parameters
    ----------
    old, new : mapping
        The stored fingerprint, and today's.

    Returns
    -------
    list of str
        The names of the arrays that differ by more than rounding, or that only one of them has.
    """

    def same(a: Sequence[float] | None, b: Sequence[float] | None) -> bool:
        if a is None or b is None or len(a) != len(b) or a[0] != b[0]:
            return False
        return np.allclose(a, b, rtol=0, atol=_ROUNDING * b[1], equal_nan=True)

    return [name for name in {**old, **new} if not same(old.get(name), new.get(name))]


def _weights(length: int, prime: int) -> Floats:
    """Between ½ and 1½, with no pattern, and the same to the last bit on every machine."""
    return 0.5 + (np.arange(1.0, length + 1) ** 2 * math.sqrt(prime)) % 1
