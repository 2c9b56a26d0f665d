"""A change of variables that straightens a curved degeneracy, and keeps volumes."""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from covlike_cobaya.diagnostics.mocks.sampling.proposal import moments
from covlike_cobaya.stats.arrays import Floats, Indices, Mask

#: Bending stops this many σ from the mean, as powers of powers would overflow.
_MOST_BEND = 6
#: The polynomials are of the third degree if they then choose among at most so many terms.
_MOST_TERMS = 500
#: A term is used only if it explains this share of the variance that is left. Chance would give
#: 1/n for n independent points, and a term that fits chance spoils the tails.
_LEAST_GAIN = 0.01


class _Bend(NamedTuple):
    """The polynomial in other parameters that one parameter follows."""

    parameter: int
    #: (n_terms, 3): the factors of each term, as for `_terms`.
    factors: Indices
    coefficients: Floats

    def at(self, scaled: Floats) -> Floats:
        """Its value at each of these points."""
        return self.coefficients @ _terms(scaled, self.factors)


class Bends:
    """Each parameter loses the part that is a polynomial in those before it.

    The polynomials and the order are found from some weighted points. The parameter that the others
    predict best comes last.
    """

    def __init__(self, points: Floats, weights: Floats) -> None:
        self._mean, covariance = moments(points, weights)
        self._sigma = np.sqrt(covariance.diagonal())
        factors = _possible_factors(len(covariance), degree=3)
        if len(factors) > _MOST_TERMS:
            factors = _possible_factors(len(covariance), degree=2)
        self._bends = _find_bends((points - self._mean) / self._sigma, weights, factors)

    def straighten(self, points: Floats) -> Floats:
        """Points (n, d) in the new variables."""
        scaled = (points - self._mean) / self._sigma
        for bend in reversed(self._bends):
            scaled[:, bend.parameter] -= bend.at(scaled)
        return scaled

    def bend(self, straight: Floats) -> Floats:
        """The inverse of `straighten`."""
        scaled = straight.copy()
        for bend in self._bends:
            scaled[:, bend.parameter] += bend.at(scaled)
        return self._mean + scaled * self._sigma


def _find_bends(scaled: Floats, weights: Floats, factors: Indices) -> list[_Bend]:
    """One bend for each parameter, in an order in which each depends only on earlier ones.

    ``scaled`` holds the points, in standard deviations from their mean.
    """
    n_params = scaled.shape[1]
    terms = _terms(scaled, factors)
    # There are many fits, each with some of the terms, and all share these normal equations.
    weighted_terms = terms * weights
    curvature = weighted_terms @ terms.T + 1e-9 * np.eye(len(terms))
    pulls = weighted_terms @ scaled

    def explained(parameter: int, allowed: Mask) -> float:
        """The share of a parameter's variance that the allowed terms of the others explain."""
        used = allowed & free_of[parameter] & is_quadratic
        own_pulls = pulls[used, parameter]
        return float(np.linalg.solve(curvature[np.ix_(used, used)], own_pulls) @ own_pulls)

    # We choose the last parameter first. No term that holds it may then enter an earlier bend.
    free_of = [(factors != parameter).all(axis=1) for parameter in range(n_params)]
    degrees = (factors < n_params).sum(axis=1)
    is_quadratic = degrees <= 2
    allowed = np.ones(len(factors), dtype=bool)
    remaining = list(range(n_params))
    last_first = []
    while remaining:
        parameter = max(remaining, key=lambda each: explained(each, allowed))
        remaining.remove(parameter)
        allowed &= free_of[parameter]
        used = _useful_terms(curvature, pulls[:, parameter], allowed, allowed & (degrees <= 1))
        coefficients = np.linalg.solve(curvature[np.ix_(used, used)], pulls[used, parameter])
        last_first.append(_Bend(parameter, factors[used], coefficients))
    return last_first[::-1]


def _useful_terms(curvature: Floats, pulls: Floats, allowed: Mask, always: Mask) -> list[int]:
    """The terms that are ``always`` used, and then the best allowed one for as long as it helps.

    ``curvature`` and ``pulls`` are the normal equations for a parameter whose variance is 1. We
    build their Cholesky factor row by row, and so know what is left of each term at every step.
    """
    waiting: list[int] = np.flatnonzero(always).tolist()
    used: list[int] = []
    factor = np.empty((0, len(pulls)))
    lengths, variance = curvature.diagonal().copy(), 1.0
    while True:
        gains = np.where(allowed & (lengths > 1e-8), pulls**2 / lengths.clip(min=1e-8), 0)
        if not waiting and not gains.max() > _LEAST_GAIN * max(variance, 1e-8):
            return used
        best = waiting.pop() if waiting else int(gains.argmax())
        row = (curvature[best] - factor[:, best] @ factor) / np.sqrt(lengths[best])
        along = pulls[best] / np.sqrt(lengths[best])
        pulls, lengths, variance = pulls - along * row, lengths - row**2, variance - along**2
        factor = np.vstack([factor, row])
        used.append(best)


@cache
def _possible_factors(n_params: int, degree: int) -> Indices:
    """The factors of every term up to this degree, which is 2 or 3."""
    one = n_params
    products = combinations_with_replacement(range(n_params + 1), degree)
    return np.array([(*factors, one)[:3] for factors in products])


def _terms(scaled: Floats, factors: Indices) -> Floats:
    """Each term at each point, of shape (n_terms, n_points).

    A term is a product of three factors. Each is a parameter's number, or n_params for a plain 1.
    """
    values = np.vstack([scaled.T.clip(-_MOST_BEND, _MOST_BEND), np.ones(len(scaled))])
    first, second, third = factors.T
    return values[first] * values[second] * values[third]
