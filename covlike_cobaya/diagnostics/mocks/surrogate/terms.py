"""Choosing the terms of a sparse polynomial.

Terms are added one by one, each time the one that explains most of what is left, for as long as
the error at left-out points falls. A model that is linear in eight parameters and oscillates in a
ninth so gets high powers of that one alone.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covlike_cobaya.stats.arrays import Floats, Indices, Mask

#: An error that no further term is worth, in the units of the values.
_SMALL_ERROR = 0.003
_MOST_TERMS = 700
#: In each round of the search, only so many of the possible new terms are looked at closely.
_SHORT_LIST = 200
#: More outputs than this are mixed at random into so many, which have nearly the same errors.
_MOST_OUTPUTS = 48
#: So many possible terms are rated at a time, to save memory.
_CHUNK = 500

#: The power of each parameter in a term.
_Exponents = tuple[int, ...]


class Product(NamedTuple):
    """An earlier term times a parameter to the power 1 or 2. Term number 0 is the constant 1."""

    parent: int
    parameter: int
    power: int


@dataclass(frozen=True, eq=False)
class TrainingPoints:
    """Where a function is known, and what else is known of it."""

    #: Of shape (n, d). The first point is the centre.
    points: Floats
    #: Each point's error is multiplied by its weight, which is at most 1.
    weights: Floats
    #: The number of each point's group. Points that share some values are left out together, or
    #: each would vouch for the others.
    groups: Indices
    #: For each parameter: whether the function is linear in all of these at once, and whether it
    #: depends on it at all.
    is_linear: Mask
    is_used: Mask


def evaluate_terms(terms: list[Product], scaled: Floats) -> Floats:
    """The constant and each term, one a row, at points that are given as (n_params, n_points)."""
    rows = np.ones((len(terms) + 1, scaled.shape[1]))
    powers = {1: scaled, 2: scaled**2}
    for row, (parent, parameter, power) in zip(rows[1:], terms, strict=True):
        np.multiply(rows[parent], powers[power][parameter], out=row)
    return rows


def choose_terms(scaled: Floats, values: Floats, training: TrainingPoints) -> list[Product]:
    """The terms that best follow ``values`` (n_points, m), in whose units an error of 1 is large.

    ``scaled`` holds the training points as (n_params, n_points), with values of order 1.
    """
    if values.shape[1] > _MOST_OUTPUTS:
        mixing = np.random.default_rng(0).standard_normal((values.shape[1], _MOST_OUTPUTS))
        values = values @ mixing / np.sqrt(_MOST_OUTPUTS)
    return _Search(scaled, values, training).best_terms()


class _Search:
    """Adds terms by orthogonal least squares, and notes the error at left-out points each round.

    A term's *row* holds its weighted values at the points. We keep an orthonormal basis of the rows
    so far. What a new term can add to the fit is the part of its row outside that basis.
    """

    def __init__(self, scaled: Floats, values: Floats, training: TrainingPoints) -> None:
        n_params, n_points = scaled.shape
        self._powers, self._is_linear = {1: scaled, 2: scaled**2}, training.is_linear
        self._weights = weights = training.weights
        self._used = np.flatnonzero(training.is_used).tolist()
        self._groups = _members_by_size(training.groups)
        self._most_rows = min(_MOST_TERMS, n_points // 3)
        # The constant and the linear terms are always in.
        constant = (0,) * n_params
        self._terms = [Product(0, parameter, 1) for parameter in self._used]
        self._exponents = [constant, *(_raised(constant, i, 1) for i in self._used)]
        self._rows = list(evaluate_terms(self._terms, scaled) * weights)
        self._basis = np.linalg.qr(np.transpose(self._rows))[0].T
        weighted = values * weights[:, None]
        self._residuals = weighted - self._basis.T @ (self._basis @ weighted)
        #: For each possible term: how many axes of the basis its row has been compared with, and
        #: the share of its squared length that lies outside them.
        self._outside: dict[_Exponents, tuple[int, float]] = {}
        self._error_by_count = {len(self._terms): self._left_out_error()}

    def best_terms(self) -> list[Product]:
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
            self._error_by_count[len(self._terms)] = self._left_out_error()
        return self._terms[:best_count]

    def _add_some_terms(self) -> int:
        """One round: add the best few of the possible new terms, and return how many."""
        offers = self._offers()
        chunks = [offers[start : start + _CHUNK] for start in range(0, len(offers), _CHUNK)]
        gains = np.concatenate([[], *map(self._gains_of, chunks)])
        if not gains.max(initial=0) > 0:  # It may be NaN.
            return 0
        offers = [offers[i] for i in np.argsort(-gains, kind="stable")[:_SHORT_LIST]]
        # Taking the basis out a second time removes what rounding left of it.
        new_parts = self._outside_basis(self._outside_basis(self._unit_rows(offers)))
        # These span few dimensions, and the choice among them is much quicker in those.
        frame, coordinates = np.linalg.qr(new_parts.T)
        most = min(max(4, len(self._terms) // 4), self._most_rows - len(self._rows))
        chosen, axes = _best_few(coordinates.T, frame.T @ self._residuals, most)
        for exponents, term in (offers[i] for i in chosen):
            self._rows.append(self._row(term))
            self._terms.append(term)
            self._exponents.append(exponents)
        axes = axes @ frame.T
        self._basis = np.vstack([self._basis, axes])
        self._residuals = self._residuals - axes.T @ (axes @ self._residuals)
        return len(chosen)

    def _gains_of(self, offers: list[tuple[_Exponents, Product]]) -> Floats:
        rows = self._unit_rows(offers)
        known = [self._outside.get(exponents, (0, 1.0)) for exponents, _ in offers]
        n_compared, outside = map(np.array, zip(*known, strict=True))
        for count in np.unique(n_compared):
            same = n_compared == count
            outside[same] -= ((rows[same] @ self._basis[count:].T) ** 2).sum(axis=1)
        for (exponents, _), share in zip(offers, outside, strict=True):
            self._outside[exponents] = (len(self._basis), share)
        # The residuals lie outside the basis, so the part of a row that is inside does not count.
        return _gains(rows @ self._residuals, outside)

    def _offers(self) -> list[tuple[_Exponents, Product]]:
        """Each new term that is an old one times a parameter, or times its square.

        The square steps over a power that a symmetry makes useless.
        """
        offers = {}
        for parent, exponents in enumerate(self._exponents):
            has_linear_factor = bool(self._is_linear @ exponents)
            for parameter in self._used:
                powers = [1, 2]
                if self._is_linear[parameter]:
                    powers = [] if has_linear_factor else [1]
                for power in powers:
                    offers[_raised(exponents, parameter, power)] = Product(parent, parameter, power)
        for exponents in self._exponents:
            offers.pop(exponents, None)
        return list(offers.items())

    def _row(self, term: Product) -> Floats:
        return self._rows[term.parent] * self._powers[term.power][term.parameter]

    def _unit_rows(self, offers: list[tuple[_Exponents, Product]]) -> Floats:
        rows = np.array([self._row(term) for _, term in offers])
        return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]

    def _outside_basis(self, rows: Floats) -> Floats:
        return rows - rows @ self._basis.T @ self._basis

    def _left_out_error(self) -> float:
        """The mean error at a point, had the fit been made without that point's group."""
        # Leaving a group out would multiply its residuals by (1 − H)⁻¹, where H is its block of
        # the hat matrix.
        lengths = np.empty(len(self._weights))
        for members in self._groups:
            rows = self._basis.T[members]
            rest = (1 + 1e-9) * np.eye(members.shape[1]) - rows @ rows.transpose(0, 2, 1)
            lengths[members] = np.linalg.norm(
                np.linalg.solve(rest, self._residuals[members]), axis=2
            )
        # We average lengths and not squares, which one far point would rule.
        return float(lengths @ self._weights / (self._weights @ self._weights))


def _best_few(rows: Floats, residuals: Floats, most: int) -> tuple[list[int], Floats]:
    """Which of these rows explain most of the residuals, and an orthonormal basis of those."""
    chosen: list[int] = []
    axes = np.empty((most, rows.shape[1]))
    gains = _gains(rows @ residuals, (rows**2).sum(axis=1))
    # Below this gain, the next round may offer better terms, built on this round's.
    least_gain = gains.max() / 30
    while len(chosen) < most and gains.max() > least_gain:
        best = int(gains.argmax())
        axis = axes[len(chosen)] = rows[best] / np.linalg.norm(rows[best])
        chosen.append(best)
        rows = rows - np.outer(rows @ axis, axis)
        gains = _gains(rows @ residuals, (rows**2).sum(axis=1))
    return chosen, axes[: len(chosen)]


def _gains(overlaps: Floats, squared_lengths: Floats) -> Floats:
    """What each new row would take off the sum of squares; nothing if it is only rounding."""
    gains = (overlaps**2).sum(axis=1) / squared_lengths.clip(min=1e-13)
    return np.where(squared_lengths > 1e-13, gains, 0)


def _members_by_size(groups: Indices) -> list[Indices]:
    """For each size of group, the points of all such groups: an array (n_groups, size)."""
    by_group = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)[groups[by_group]]
    return [by_group[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def _raised(exponents: _Exponents, parameter: int, power: int) -> _Exponents:
    """The exponents after multiplying by one parameter to this power."""
    raised = list(exponents)
    raised[parameter] += power
    return tuple(raised)
