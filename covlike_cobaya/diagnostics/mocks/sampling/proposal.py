"""The distribution that the sampler draws from, and fitting it to weighted points."""

import math
from collections.abc import Sequence

import numpy as np

from covlike_cobaya.stats.arrays import Floats

#: Degrees of freedom of each Student distribution, whose tails keep the weights bounded.
_DOF = 10
#: `Proposal.with_tails` stretches so far, and gives the stretched parts this share of the draws.
_STRETCH, _TAIL_SHARE = 4.0, 0.2
#: A mixture is fitted to so many resampled points, in so many steps.
_FITTING_POINTS, _FITTING_STEPS = 3000, 10
#: A part is dropped if it holds less than this share of them.
_LEAST_SHARE = 0.01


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
        self._whiteners = np.linalg.inv(self._roots)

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

    def move(
        self, points: Floats, lengths: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """A new point for each one, and ln(density at the old / density at the new).

        Points that follow this distribution still do so after the move, as a Metropolis step needs
        (the Crank-Nicolson move of Cotter et al. 2013). A length of 1 is a fresh draw, and one near
        0 a small step.
        """
        log_parts = self._log_parts(points)
        log_old = _log_sum(log_parts)
        # A step stays within one part, which is drawn by how likely it is to have given the point.
        chances = np.where(lengths < 1, np.exp(log_parts - log_old), self.shares[:, None])
        part = (chances.cumsum(axis=0)[:-1] < rng.random(len(points))).sum(axis=0)
        offsets = points - self.means[part]
        # A Student variable is a Gaussian one of random variance. We draw that, given the point.
        chi2 = (np.einsum("nij,nj->ni", self._whiteners[part], offsets) ** 2).sum(axis=1)
        variances = np.where(
            lengths < 1,
            (_DOF + chi2) / rng.chisquare(_DOF + self.n_params, len(points)),
            _DOF / rng.chisquare(_DOF, len(points)),
        )
        noise = np.einsum("nij,nj->ni", self._roots[part], rng.standard_normal(points.shape))
        kept, added = np.sqrt(1 - lengths**2), lengths * np.sqrt(variances)
        moved = self.means[part] + kept[:, None] * offsets + added[:, None] * noise
        return moved, log_old - self.log_density(moved)

    def log_density(self, points: Floats) -> Floats:
        """The logarithm of the density at each point, of shape (n_points,)."""
        return _log_sum(self._log_parts(points))

    def _log_parts(self, points: Floats) -> Floats:
        """ln(share × density) of each part at each point, of shape (n_parts, n_points)."""
        columns = np.ascontiguousarray(points.T)
        chi2 = np.empty((len(self.shares), len(points)))
        for part, mean in enumerate(self.means):
            white = self._whiteners[part] @ (columns - mean[:, None])
            np.einsum("ij,ij->j", white, white, out=chi2[part])  # Each column's sum of squares.
        power = (_DOF + self.n_params) / 2
        widths = self._roots.diagonal(axis1=1, axis2=2) * math.sqrt(_DOF * math.pi)
        gammas = math.lgamma(power) - math.lgamma(_DOF / 2)
        log_peaks = np.log(self.shares) + gammas - np.log(widths).sum(axis=1)
        return log_peaks[:, None] - power * np.log(1 + chi2 / _DOF)


def _log_sum(log_parts: Floats) -> Floats:
    """SciPy's logsumexp over the first axis. That is too slow for every point of every mock."""
    largest = log_parts.max(axis=0)
    return largest + np.log(np.exp(log_parts - largest).sum(axis=0))


def moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of points whose weights add up to 1."""
    mean = weights @ points
    offsets = points - mean
    return mean, (offsets.T * weights) @ offsets
