"""A sparse polynomial that stands in for a slow function of many parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from covlike_cobaya.diagnostics.mocks.surrogate.terms import (
    Product,
    TrainingPoints,
    choose_terms,
    evaluate_terms,
)
from covlike_cobaya.stats.arrays import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Some products of powers, and the least-squares fit with them. Build one with `fit`."""

    #: Of shape (n_terms, ...), where the rest is the shape of one value.
    coefficients: Floats
    #: For each term, the linear parameter that is one of its factors, or −1 if none is.
    linear_factors: Indices
    _centre: Floats
    _scale: Floats
    _is_linear: Mask
    #: All the terms but the constant.
    _terms: list[Product]
    #: R of the QR factors of the weighted terms at the training points.
    _triangle: Floats

    @classmethod
    def fit(cls, training: TrainingPoints, values: Floats, in_sigma: Floats) -> "Polynomial":
        """The fit to ``values`` (n, ...), with the terms that best follow ``in_sigma`` (n, m).

        That holds the same values, in units in which an error of 1 is large.
        """
        points, weights = training.points, training.weights
        centre = np.average(points, axis=0, weights=weights**2)
        centre = np.where(training.is_linear, points[0], centre)
        scale = np.sqrt(np.average((points - centre) ** 2, axis=0, weights=weights**2))
        scaled = ((points - centre) / scale).T
        terms = choose_terms(scaled, in_sigma, training)

        axes, triangle = np.linalg.qr((evaluate_terms(terms, scaled) * weights).T)
        table = values.reshape(len(values), -1)
        # We fit the differences from the first point, so that a constant output is kept exactly.
        coefficients = solve_triangular(triangle, (axes.T * weights) @ (table - table[0]))
        coefficients[0] += table[0]
        coefficients = coefficients.reshape(len(coefficients), *values.shape[1:])

        factors = [-1]
        for term in terms:
            is_linear = training.is_linear[term.parameter]
            factors.append(term.parameter if is_linear else factors[term.parent])
        return cls(
            coefficients, np.array(factors), centre, scale, training.is_linear, terms, triangle
        )

    def __call__(self, points: Floats) -> Floats:
        """Its value at each of the points (n, d)."""
        return np.tensordot(self.terms(points).T, self.coefficients, 1)

    def terms(self, points: Floats) -> Floats:
        """Each term at each point, of shape (n_terms, n). The first term is 1."""
        return evaluate_terms(self._terms, self._scaled(points))

    def terms_without_linear_factors(self, points: Floats) -> Floats:
        """`terms`, each divided by the offset of its linear parameter from the centre."""
        scaled = self._scaled(points)
        scaled[self._is_linear] = 1 / self._scale[self._is_linear, None]
        return evaluate_terms(self._terms, scaled)

    def leverage(self, points: Floats) -> Floats:
        """How much the fit magnifies errors at each point: far above 1 where it extrapolates."""
        white = solve_triangular(self._triangle, self.terms(points), trans="T")
        return (white**2).sum(axis=0)

    def _scaled(self, points: Floats) -> Floats:
        """One row a parameter."""
        return (np.ascontiguousarray(points.T) - self._centre[:, None]) / self._scale[:, None]
