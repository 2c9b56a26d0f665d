"""The distribution that points are drawn from in importance sampling, and fitting it to them."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from covlike_cobaya.stats.arrays import Floats, Indices, Mask

#: Degrees of freedom of each Student distribution, whose tails keep the weights bounded.
_DOF = 10
#: `Proposal.with_tails` stretches so far, and gives the stretched parts this share of the draws.
_STRETCH, _TAIL_SHARE = 4.0, 0.2
#: A mixture is fitted to so many resampled points, in so many steps.
_FITTING_POINTS, _FITTING_STEPS = 3000, 10
#: A part is dropped if it holds less than this share of them.
_LEAST_SHARE = 0.01
#: A `CurvedProposal` stops bending this many σ from the mean, as powers of powers would overflow.
_MOST_BEND = 6


class Proposal:
    """A mixture of Student distributions.

    Parameters
    ----------
    shares, means, scales
        Each part's share of the draws, its centre and its scale matrix, of shapes (k,), (k, d)
        and (k, d, d). The shares need not add up to 1.
    """

    def __init__(self, shares: Floats, means: Floats, scales: Floats) -> None:
        self.shares = shares / shares.sum()
        self.means = means
        self.scales = scales
        self.n_params = means.shape[1]
        self._roots = np.linalg.cholesky(scales)

    @classmethod
    def around(cls, mean: Floats, scale: Floats) -> "Proposal":
        """A single part."""
        return cls(np.ones(1), mean[None], scale[None])

    @classmethod
    def joined(cls, parts: Sequence["Proposal"], shares: Sequence[float]) -> "Proposal":
        """The mixture of several proposals, as of batches of these sizes."""
        all_shares = [part.shares * share for part, share in zip(parts, shares, strict=True)]
        return cls(
            np.concatenate(all_shares),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.scales for part in parts]),
        )

    @classmethod
    def fitted(
        cls, points: Floats, weights: Floats, n_parts: int, rng: np.random.Generator
    ) -> "Proposal":
        """Up to ``n_parts`` that follow weighted points, by expectation-maximisation."""
        mean, overall = moments(points, weights)
        if n_parts == 1:
            return cls.around(mean, overall)
        # A part with few points cannot measure its own shape. So each one mixes in the overall
        # covariance, as if this share of the points had that shape.
        overall_share = (len(mean) + 2) * float(weights @ weights) / 4
        resampled = points[rng.choice(len(points), _FITTING_POINTS, p=weights)]
        mixture = cls(np.ones(n_parts), resampled[:n_parts], np.array([overall / 2] * n_parts))
        for _ in range(_FITTING_STEPS):
            mixture = mixture._refitted(resampled, overall, overall_share)
        return mixture

    def _refitted(self, points: Floats, overall: Floats, overall_share: float) -> "Proposal":
        """One step of that fit: share each point among the parts, and fit each to what it got."""
        log_parts = self._log_parts(points)
        memberships = np.exp(log_parts - log_parts.max(axis=0))
        # Each point hands out 1/n_points in all, so a part's memberships add up to its share.
        memberships /= memberships.sum(axis=0) * len(points)
        shares, means, scales = [], [], []
        for membership in memberships:
            share = membership.sum()
            if share > _LEAST_SHARE:
                mean, own = moments(points, membership / share)
                trust = share / (share + overall_share)
                shares.append(share)
                means.append(mean)
                scales.append(trust * own + (1 - trust) * overall)
        return Proposal(np.array(shares), np.array(means), np.array(scales))

    def with_tails(self) -> "Proposal":
        """With one more part for each parameter, in which it strays far and the others follow.

        A posterior's long tail, such as that of a weak BAO detection, mostly runs along one
        parameter. Widening every direction at once would seldom land in it.
        """
        mean, between_parts = moments(self.means, self.shares)
        overall = np.tensordot(self.shares, self.scales, axes=1) + between_parts
        # Row i is how all the parameters move, on average, when parameter i moves by its σ.
        moves = overall / np.sqrt(overall.diagonal())[:, None]
        stretched = overall + (_STRETCH**2 - 1) * moves[:, :, None] * moves[:, None, :]
        tails = Proposal(np.ones(self.n_params), np.tile(mean, (self.n_params, 1)), stretched)
        return Proposal.joined([self, tails], [1 - _TAIL_SHARE, _TAIL_SHARE])

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Points of shape (count, d), part after part."""
        # A Student variable is a Gaussian one, divided by the root of a mean of squares.
        standard = rng.standard_normal((count, self.n_params))
        standard /= np.sqrt(rng.chisquare(_DOF, (count, 1)) / _DOF)
        counts = rng.multinomial(count, self.shares)
        by_part = np.split(standard, np.cumsum(counts)[:-1])
        parts = zip(self.means, self._roots, by_part, strict=True)
        return np.concatenate([mean + draws @ root.T for mean, root, draws in parts])

    def log_density(self, points: Floats) -> Floats:
        """The logarithm of the density at each point, of shape (n_points,)."""
        # This is SciPy's logsumexp, which is much slower, and is called for every point of a mock.
        log_parts = self._log_parts(points)
        largest = log_parts.max(axis=0)
        return largest + np.log(np.exp(log_parts - largest).sum(axis=0))

    def _log_parts(self, points: Floats) -> Floats:
        """ln(share × density) of each part at each point, of shape (n_parts, n_points)."""
        columns = np.ascontiguousarray(points.T)
        whiteners = np.linalg.inv(self._roots)
        chi2 = np.empty((len(self.shares), len(points)))
        for part, mean in enumerate(self.means):
            white = whiteners[part] @ (columns - mean[:, None])
            np.einsum("ij,ij->j", white, white, out=chi2[part])  # Each column's sum of squares.
        power = (_DOF + self.n_params) / 2
        widths = self._roots.diagonal(axis1=1, axis2=2) * math.sqrt(_DOF * math.pi)
        gammas = math.lgamma(power) - math.lgamma(_DOF / 2)
        log_peaks = np.log(self.shares) + gammas - np.log(widths).sum(axis=1)
        return log_peaks[:, None] - power * np.log(1 + chi2 / _DOF)


class _Bend(NamedTuple):
    """The polynomial in other parameters that one parameter follows."""

    parameter: int
    #: (n_terms, 3): the factors of each term, as for `_terms`.
    factors: Indices
    coefficients: Floats

    def at(self, scaled: Floats) -> Floats:
        """Its value at each of these points."""
        return self.coefficients @ _terms(scaled, self.factors)


class CurvedProposal:
    """A proposal that follows a curved degeneracy, by a change of variables that keeps volumes.

    Each parameter loses the part that is a polynomial in those before it. The order is found from
    some weighted points: the parameter that the others predict best comes last.
    """

    def __init__(
        self, points: Floats, weights: Floats, n_parts: int, rng: np.random.Generator
    ) -> None:
        self._mean, covariance = moments(points, weights)
        self._sigma = np.sqrt(covariance.diagonal())
        self.n_params = len(covariance)
        self._bends = _find_bends((points - self._mean) / self._sigma, weights)
        self._straight = Proposal.fitted(self._straighten(points), weights, n_parts, rng)

    def with_tails(self) -> "CurvedProposal":
        """The same curve, around a straight proposal that has `Proposal.with_tails`."""
        wider = copy.copy(self)
        wider._straight = self._straight.with_tails()
        return wider

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Points of shape (count, d)."""
        scaled = self._straight.draw(count, rng) / self._sigma
        for bend in self._bends:
            scaled[:, bend.parameter] += bend.at(scaled)
        return self._mean + scaled * self._sigma

    def log_density(self, points: Floats) -> Floats:
        """The logarithm of the density at each point, of shape (n_points,)."""
        return self._straight.log_density(self._straighten(points))

    def _straighten(self, points: Floats) -> Floats:
        """Undo what `draw` does to the straight proposal's points."""
        scaled = (points - self._mean) / self._sigma
        for bend in reversed(self._bends):
            scaled[:, bend.parameter] -= bend.at(scaled)
        return scaled * self._sigma


def _find_bends(scaled: Floats, weights: Floats) -> list[_Bend]:
    """One bend for each parameter, in an order in which each depends only on earlier ones.

    ``scaled`` holds the points, in standard deviations from their mean.
    """
    n_params = scaled.shape[1]
    factors = _possible_factors(n_params)
    terms = _terms(scaled, factors)
    # There are many fits, each with some of the terms, and all share these normal equations.
    weighted_terms = terms * weights
    curvature = weighted_terms @ terms.T + 1e-9 * np.eye(len(terms))
    pulls = weighted_terms @ scaled

    def fit(parameter: int, used: Mask) -> tuple[float, _Bend]:
        """The share of a parameter's variance that these terms explain, and their polynomial."""
        coefficients = np.linalg.solve(curvature[np.ix_(used, used)], pulls[used, parameter])
        explained = float(coefficients @ pulls[used, parameter])
        return explained, _Bend(parameter, factors[used], coefficients)

    # We choose the last parameter first. No term that holds it may then enter an earlier bend.
    free_of = [(factors != parameter).all(axis=1) for parameter in range(n_params)]
    allowed = np.ones(len(factors), dtype=bool)
    remaining = list(range(n_params))
    last_first = []
    while remaining:
        fits = [fit(parameter, allowed & free_of[parameter]) for parameter in remaining]
        _, bend = max(fits, key=lambda explained_and_bend: explained_and_bend[0])
        last_first.append(bend)
        remaining.remove(bend.parameter)
        allowed &= free_of[bend.parameter]
    return last_first[::-1]


def _possible_factors(n_params: int) -> Indices:
    """The factors of every term up to the second degree, and of each parameter's cube."""
    one = n_params
    up_to_squares = [(i, j, one) for j in range(n_params + 1) for i in range(j + 1)]
    cubes = [(i, i, i) for i in range(n_params)]
    return np.array(up_to_squares + cubes)


def _terms(scaled: Floats, factors: Indices) -> Floats:
    """Each term at each point, of shape (n_terms, n_points).

    A term is a product of three factors. Each is a parameter's number, or n_params for a plain 1.
    """
    values = np.vstack([scaled.T.clip(-_MOST_BEND, _MOST_BEND), np.ones(len(scaled))])
    first, second, third = factors.T
    return values[first] * values[second] * values[third]


def moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of points whose weights add up to 1."""
    mean = weights @ points
    offsets = points - mean
    return mean, (offsets.T * weights) @ offsets
