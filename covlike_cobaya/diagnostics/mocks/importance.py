"""One posterior by adaptive importance sampling, and how accurate the result is.

The proposal is moved and reshaped in steps (population Monte Carlo; Cappé et al. 2008). All later
batches then count as draws from the mixture of their proposals (Cornuet et al. 2012).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covlike_cobaya.diagnostics.mocks.proposal import CurvedProposal, Proposal
from covlike_cobaya.stats.arrays import Floats

#: Sampling stops at this error of a mean, in standard deviations. A width, as a share of itself,
#: is held to three quarters of it, which takes about as many points.
WANTED_ERROR = 0.02
_WIDTH_OVER_MEAN = 0.75
#: With a smaller effective number of points, the estimate of the error is itself no guide.
_FEWEST_POINTS = 100
#: The proposal moves at most so often. After the first few it may bend too.
_MOST_MOVES, _STRAIGHT_MOVES = 14, 4
_BATCHES = (4000, 4000, 8000, 16_000, 32_000)


@dataclass(frozen=True, eq=False)
class WeightedPoints:
    """Points of shape (n, d), with the log-posterior and the log of the proposal's density."""

    points: Floats
    log_posterior: Floats
    log_proposal: Floats

    @cached_property
    def weights(self) -> Floats:
        """The importance weights, which add up to 1."""
        return _normalised(self.log_posterior - self.log_proposal)

    def tempered(self, n_effective: float) -> Floats:
        """The weights, to the highest power up to 1 that leaves so many points' worth."""
        logs = self.log_posterior - self.log_proposal
        n_effective = min(n_effective, np.isfinite(logs).sum() / 2)
        weights, power = self.weights, 1.0
        while effective_size(weights) < n_effective:
            power *= 0.7
            weights = _normalised(power * logs)
        return weights

    @cached_property
    def error(self) -> float:
        """The largest sampling error of any parameter's mean or width; see `WANTED_ERROR`."""
        weights = self.weights
        if effective_size(weights) < _FEWEST_POINTS:
            return math.inf
        squares = (self.points - weights @ self.points) ** 2
        squares /= weights @ squares
        of_mean, of_width = weights**2 @ squares, weights**2 @ (squares - 1) ** 2 / 4
        return math.sqrt(max(of_mean.max(), of_width.max() / _WIDTH_OVER_MEAN**2))


def effective_size(weights: Floats) -> float:
    """How many equally weighted points these are worth (Kish's formula)."""
    return 1 / float(weights @ weights)


def sample_posterior(
    log_posterior: Callable[[Floats], Floats], start: Proposal, rng: np.random.Generator
) -> WeightedPoints | None:
    """Sample until the error is `WANTED_ERROR`, or until 64,000 points have not reached it.

    Parameters
    ----------
    log_posterior
        Takes points of shape (n, d), and returns shape (n,); −inf where the posterior is zero.
    start
        A proposal that is wider than the posterior, and within some ten widths of it.
    rng
        The source of the draws.

    Returns
    -------
    WeightedPoints or None
        None if the posterior is zero at nearly every point drawn.
    """
    size = start.means.shape[1]
    proposal: Proposal | CurvedProposal = start
    for move in range(_MOST_MOVES):
        curved = move > _STRAIGHT_MOVES
        count = max(5, size) * (400 if move >= _STRAIGHT_MOVES else 120)
        points = proposal.draw(count, rng)
        found = WeightedPoints(points, log_posterior(points), proposal.log_density(points))
        if np.isfinite(found.log_posterior).sum() < 4 * (size + 1):
            return None
        fitted = CurvedProposal if curved else Proposal.fitted
        proposal = fitted(points, found.tempered(count / 6), 1, rng)
        if effective_size(found.weights) > count / (8 if curved else 4):
            break
    used: list[tuple[int, Proposal | CurvedProposal]] = []
    points, logs, densities = np.empty((0, size)), np.empty(0), np.empty(0)
    for count in _BATCHES:
        if used:
            fitted = CurvedProposal if curved or len(used) > 2 else Proposal.fitted
            proposal = fitted(points, found.tempered(len(points) / 20), 2 * len(used), rng)
        proposal = proposal.with_tails()
        used.append((count, proposal))
        fresh = proposal.draw(count, rng)
        old = np.logaddexp(densities, math.log(count) + proposal.log_density(points))
        new = np.logaddexp.reduce([math.log(n) + each.log_density(fresh) for n, each in used])
        points, densities = np.vstack([points, fresh]), np.append(old, new)
        logs = np.append(logs, log_posterior(fresh))
        found = WeightedPoints(points, logs, densities)
        if found.error <= WANTED_ERROR:
            break
    return found


def _normalised(logs: Floats) -> Floats:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


Sample = WeightedPoints  # TEMPORARY ALIAS
