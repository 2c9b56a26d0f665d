"""The distribution that points are drawn from in importance sampling, and fitting it to them."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from covlike_cobaya.stats.arrays import Floats

#: Degrees of freedom of each Student distribution, whose tails keep the weights bounded.
_DOF = 10
#: `Proposal.with_tails` stretches so far, and gives the stretched parts this share of the draws.
_STRETCH, _TAIL_SHARE = 4.0, 0.2
_FITTING_POINTS, _FITTING_STEPS = 3000, 10


class Proposal:
    """A mixture of Student distributions.

    Parameters
    ----------
    shares, means, scales
        Each part's share of the draws, its centre and its scale matrix, of shapes (k,), (k, d)
        and (k, d, d). The shares need not add up to 1.
    """

    def __init__(self, shares: Floats, means: Floats, scales: Floats) -> None:
        self.shares, self.means, self.scales = shares / shares.sum(), means, scales
        self._roots = np.linalg.cholesky(scales)

    @classmethod
    def around(cls, mean: Floats, scale: Floats) -> "Proposal":
        """A single part."""
        return cls(np.ones(1), mean[None], scale[None])

    @classmethod
    def joined(cls, parts: Sequence["Proposal"], shares: Sequence[float]) -> "Proposal":
        """The mixture of several proposals, as of batches of these sizes."""
        return cls(
            np.concatenate([part.shares * s for part, s in zip(parts, shares, strict=True)]),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.scales for part in parts]),
        )

    @classmethod
    def fitted(
        cls, points: Floats, weights: Floats, n_parts: int, rng: np.random.Generator
    ) -> "Proposal":
        """Up to ``n_parts`` that follow weighted points, by expectation-maximisation."""
        mean, whole = moments(points, weights)
        if n_parts == 1:
            return cls.around(mean, whole)
        points = points[rng.choice(len(points), _FITTING_POINTS, p=weights)]
        found = cls(np.ones(n_parts), points[:n_parts], np.array([whole / 2] * n_parts))
        # Each part borrows from the whole, the more so the fewer points have any weight.
        borrowed = (len(mean) + 2) * float(weights @ weights) / 4
        for _ in range(_FITTING_STEPS):
            logs = found._log_parts(points)
            members = np.exp(logs - logs.max(axis=0))
            members /= members.sum(axis=0) * len(points)
            members = members[members.sum(axis=1) > 0.01]
            shares = members.sum(axis=1)
            means, own = zip(*(moments(points, row / row.sum()) for row in members), strict=True)
            trust = (shares / (shares + borrowed))[:, None, None]
            found = cls(shares, np.array(means), trust * np.array(own) + (1 - trust) * whole)
        return found

    def with_tails(self) -> "Proposal":
        """With one more part for each parameter, in which it strays far and the others follow.

        A posterior's long tail, such as that of a weak BAO detection, mostly runs along one
        parameter. Widening every direction at once would seldom land in it.
        """
        mean = self.shares @ self.means
        offsets = self.means - mean
        whole = np.tensordot(self.shares, self.scales, 1) + (offsets.T * self.shares) @ offsets
        along = whole / np.sqrt(whole.diagonal())[:, None]
        scales = whole + (_STRETCH**2 - 1) * along[:, :, None] * along[:, None, :]
        tails = Proposal(np.ones(len(mean)), np.tile(mean, (len(mean), 1)), scales)
        return Proposal.joined([self, tails], [1 - _TAIL_SHARE, _TAIL_SHARE])

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Points of shape (count, d), part after part."""
        units = rng.standard_normal((count, self.means.shape[1]))
        units /= np.sqrt(rng.chisquare(_DOF, (count, 1)) / _DOF)
        groups = np.split(units, np.cumsum(rng.multinomial(count, self.shares))[:-1])
        parts = zip(self.means, self._roots, groups, strict=True)
        return np.concatenate([mean + group @ root.T for mean, root, group in parts])

    def log_density(self, points: Floats) -> Floats:
        """The logarithm of the density at each point, of shape (n_points,)."""
        logs = self._log_parts(points)
        top = logs.max(axis=0)
        return top + np.log(np.exp(logs - top).sum(axis=0))

    def _log_parts(self, points: Floats) -> Floats:
        size = self.means.shape[1]
        squares = np.empty((len(self.shares), len(points)))
        columns = np.ascontiguousarray(points.T)
        for row, mean, inverse in zip(squares, self.means, np.linalg.inv(self._roots), strict=True):
            white = inverse @ (columns - mean[:, None])
            np.einsum("ij,ij->j", white, white, out=row)
        gammas = math.lgamma((_DOF + size) / 2) - math.lgamma(_DOF / 2)
        volumes = np.log(np.einsum("kii->ki", self._roots) * math.sqrt(_DOF * math.pi)).sum(axis=1)
        peaks = np.log(self.shares) + gammas - volumes
        return peaks[:, None] - (_DOF + size) / 2 * np.log(1 + squares / _DOF)


class CurvedProposal:
    """A proposal that follows a curved degeneracy, by a change of variables that keeps volumes.

    Each parameter loses the part that is a polynomial in those before it. The order is found from
    some weighted points: the parameter that the others predict best comes last.
    """

    def __init__(
        self, points: Floats, weights: Floats, n_parts: int, rng: np.random.Generator
    ) -> None:
        self._mean, covariance = moments(points, weights)
        self._sigma, size = np.sqrt(covariance.diagonal()), len(covariance)
        # A term is a product of three factors, of which number `size` is 1. All the quadratic
        # terms enter, and the plain cubes.
        pairs = [(i, j, size) for j in range(size + 1) for i in range(j + 1)]
        self._factors = np.array([*pairs, *((i, i, i) for i in range(size))])
        units = (points - self._mean) / self._sigma
        terms = self._terms(units, np.ones(len(self._factors), bool))
        gram, targets = terms * weights @ terms.T, terms * weights @ units
        gram += 1e-9 * np.eye(len(gram))
        self._steps: list[tuple[int, Any, Floats]] = []
        allowed, left = np.ones(len(gram), bool), list(range(size))
        while left:
            options = []
            for axis in left:
                used = allowed & (self._factors != axis).all(axis=1)
                fit = np.linalg.solve(gram[np.ix_(used, used)], targets[used, axis])
                options.append((axis, used, fit))
            best = max(options, key=lambda option: option[2] @ targets[option[1], option[0]])
            self._steps.insert(0, best)
            left.remove(best[0])
            allowed = best[1]
        self._straight = Proposal.fitted(self._straighten(points), weights, n_parts, rng)

    def with_tails(self) -> "CurvedProposal":
        wider = copy.copy(self)
        wider._straight = self._straight.with_tails()
        return wider

    def log_density(self, points: Floats) -> Floats:
        return self._straight.log_density(self._straighten(points))

    def _straighten(self, points: Floats) -> Floats:
        units = (points - self._mean) / self._sigma
        for axis, used, fit in reversed(self._steps):
            units[:, axis] -= fit @ self._terms(units, used)
        return units * self._sigma

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        units = self._straight.draw(count, rng) / self._sigma
        for axis, used, fit in self._steps:
            units[:, axis] += fit @ self._terms(units, used)
        return self._mean + units * self._sigma

    def _terms(self, units: Floats, used: Any) -> Floats:
        # Far out the bend stays as it is, since powers of powers would overflow.
        rows = np.vstack([units.T.clip(-6, 6), np.ones(len(units))])
        first, second, third = self._factors[used].T
        return rows[first] * rows[second] * rows[third]


def moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of points whose weights add up to 1."""
    mean = weights @ points
    offsets = points - mean
    return mean, (offsets.T * weights) @ offsets


Bent = CurvedProposal  # TEMPORARY ALIAS
