"""A sparse polynomial that stands in for a slow function of many parameters.

Terms are added one by one, each time the one that explains most of what is left, for as long as
the error at left-out points falls. A model that is linear in eight parameters and oscillates in a
ninth so gets high powers of that one alone.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from covlike_cobaya.stats.arrays import Floats

#: An error that no further term is worth, in the units of the values.
_SMALL_ERROR = 0.003
_MOST_TERMS = 400
#: In each round of the search, only so many of the possible new terms are looked at closely.
_SHORT_LIST = 60
#: More outputs than this are mixed at random into so many, which have nearly the same errors.
_MOST_OUTPUTS = 48

#: The power of each parameter in a term.
_Exponents = tuple[int, ...]


class _Term(NamedTuple):
    """An earlier term times a parameter to the power 1 or 2. Term number 0 is the constant 1."""

    parent: int
    parameter: int
    power: int


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Some products of powers, and the least-squares fit with them. Build one with `choose`."""

    _centre: Floats
    _scale: Floats
    #: All the terms but the constant.
    _terms: list[_Term]
    _weights: Floats
    #: The QR factors of the weighted terms at the training points.
    _axes: Floats
    _triangle: Floats

    @classmethod
    def choose(cls, points: Floats, values: Floats, weights: Floats) -> "Polynomial":
        """The terms that best follow ``values`` (n, m) at ``points`` (n, d).

        Each row's error is multiplied by its entry of ``weights`` (n,), which are at most 1.
        """
        centre = np.average(points, axis=0, weights=weights**2)
        scale = np.sqrt(np.average((points - centre) ** 2, axis=0, weights=weights**2))
        n_outputs = values.shape[1]
        if n_outputs > _MOST_OUTPUTS:
            mixing = np.random.default_rng(0).standard_normal((n_outputs, _MOST_OUTPUTS))
            values = values @ mixing / np.sqrt(_MOST_OUTPUTS)
        scaled = ((points - centre) / scale).T
        terms = _Search(scaled, values, weights).best_terms()
        axes, triangle = np.linalg.qr((_evaluate(terms, scaled) * weights).T)
        return cls(centre, scale, terms, weights, axes, triangle)

    def terms(self, points: Floats) -> Floats:
        """Each term at each point, of shape (n, n_terms). The first term is 1."""
        scaled = np.ascontiguousarray(((points - self._centre) / self._scale).T)
        return _evaluate(self._terms, scaled).T

    def coefficients(self, values: Floats) -> Floats:
        """The fit to any values (n, ...) at the training points, of shape (n_terms, ...)."""
        table = values.reshape(len(values), -1)
        # We fit the differences from the first point, so that a constant output is kept exactly.
        along_axes = (self._axes.T * self._weights) @ (table - table[0])
        coefficients = np.linalg.solve(self._triangle, along_axes)
        coefficients[0] += table[0]
        return coefficients.reshape(len(coefficients), *values.shape[1:])

    def leverage(self, points: Floats) -> Floats:
        """How much the fit magnifies errors at each point: far above 1 where it extrapolates."""
        white = solve_triangular(self._triangle, self.terms(points).T, trans="T")
        return (white**2).sum(axis=0)


def _evaluate(terms: list[_Term], scaled: Floats) -> Floats:
    """The constant and each term, one a row, at points that are given as (n_params, n_points)."""
    rows = np.ones((len(terms) + 1, scaled.shape[1]))
    powers = {1: scaled, 2: scaled**2}
    for row, (parent, parameter, power) in zip(rows[1:], terms, strict=True):
        np.multiply(rows[parent], powers[power][parameter], out=row)
    return rows


class _Search:
    """Adds terms by orthogonal least squares, and notes the leave-one-out error after each.

    A term's *row* holds its weighted values at the points. We keep an orthonormal basis of the rows
    so far. What a new term can add to the fit is the part of its row outside that basis.
    """

    def __init__(self, scaled: Floats, values: Floats, weights: Floats) -> None:
        n_params, n_points = scaled.shape
        self._scaled = scaled
        self._weights = weights
        self._most_rows = min(_MOST_TERMS, n_points // 3)
        # The constant and the linear terms are always in.
        constant = (0,) * n_params
        self._terms = [_Term(0, parameter, 1) for parameter in range(n_params)]
        self._exponents = [constant, *(_raised(constant, i, 1) for i in range(n_params))]
        self._rows = list(_evaluate(self._terms, scaled) * weights)
        self._basis = np.linalg.qr(np.transpose(self._rows))[0].T
        weighted = values * weights[:, None]
        self._residuals = weighted - self._basis.T @ (self._basis @ weighted)
        self._error_by_count = {len(self._terms): self._leave_one_out_error()}

    def best_terms(self) -> list[_Term]:
        """Search for as long as it helps, and return the terms up to the least error."""
        while True:
            best_count = min(self._error_by_count, key=lambda count: self._error_by_count[count])
            good_enough = self._error_by_count[best_count] < _SMALL_ERROR
            full = len(self._rows) >= self._most_rows
            long_past_the_best = len(self._terms) > 1.5 * best_count + 20
            if good_enough or full or long_past_the_best:
                break
            if self._add_some_terms() == 0:
                break
        return self._terms[:best_count]

    def _add_some_terms(self) -> int:
        """One round: add the best few of the possible new terms, and return how many."""
        offers = self._offers()
        rows = np.array([self._row(term) for _, term in offers])
        new_parts = self._outside_basis(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        short_list = np.argsort(-self._gains(new_parts), kind="stable")[:_SHORT_LIST]
        # Taking the basis out a second time removes what rounding left of it.
        new_parts = self._outside_basis(new_parts[short_list])
        # Below this gain, the next round may offer better terms, built on this round's.
        least_gain = self._gains(new_parts).max() / 30
        if not least_gain > 0:  # It may be NaN.
            return 0
        most_added = min(max(4, len(self._terms) // 4), self._most_rows - len(self._rows))
        for n_added in range(most_added):
            gains = self._gains(new_parts)
            best = int(gains.argmax())
            if gains[best] < least_gain:
                return n_added
            exponents, term = offers[short_list[best]]
            axis = new_parts[best] / np.linalg.norm(new_parts[best])
            self._add(term, exponents, rows[short_list[best]], axis)
            new_parts = new_parts - np.outer(new_parts @ axis, axis)
        return most_added

    def _offers(self) -> list[tuple[_Exponents, _Term]]:
        """Each new term that is an old one times a parameter, or times its square.

        The square steps over a power that a symmetry makes useless.
        """
        offers = {}
        for parent, exponents in enumerate(self._exponents):
            for parameter in range(len(exponents)):
                for power in 1, 2:
                    offers[_raised(exponents, parameter, power)] = _Term(parent, parameter, power)
        for exponents in self._exponents:
            offers.pop(exponents, None)
        return list(offers.items())

    def _add(self, term: _Term, exponents: _Exponents, row: Floats, axis: Floats) -> None:
        self._terms.append(term)
        self._exponents.append(exponents)
        self._rows.append(row)
        self._basis = np.vstack([self._basis, axis])
        self._residuals = self._residuals - np.outer(axis, axis @ self._residuals)
        self._error_by_count[len(self._terms)] = self._leave_one_out_error()

    def _row(self, term: _Term) -> Floats:
        return self._rows[term.parent] * self._scaled[term.parameter] ** term.power

    def _outside_basis(self, rows: Floats) -> Floats:
        return rows - rows @ self._basis.T @ self._basis

    def _gains(self, new_parts: Floats) -> Floats:
        """What each would take off the sum of squares; nothing if it is only rounding."""
        squared_lengths = np.einsum("ij,ij->i", new_parts, new_parts)
        gains = ((new_parts @ self._residuals) ** 2).sum(axis=1) / (squared_lengths + 1e-300)
        return np.where(squared_lengths > 1e-14, gains, 0)

    def _leave_one_out_error(self) -> float:
        # Leaving a point out of the fit would divide its residual by 1 − its leverage.
        leverage = (self._basis**2).sum(axis=0)
        weights = self._weights / (1 - leverage).clip(min=1e-9)
        # We average lengths and not squares, which one far point would rule.
        lengths = np.linalg.norm(self._residuals, axis=1)
        return float(lengths @ weights / (self._weights @ self._weights))


def _raised(exponents: _Exponents, parameter: int, power: int) -> _Exponents:
    """The exponents after multiplying by one parameter to this power."""
    raised = list(exponents)
    raised[parameter] += power
    return tuple(raised)
