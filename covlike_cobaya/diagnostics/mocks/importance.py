"""One posterior by adaptive importance sampling, and how accurate the result is.

The proposal is moved and reshaped in steps (population Monte Carlo; Cappé et al. 2008). All later
batches then count as draws from the mixture of their proposals (Cornuet et al. 2012).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from covlike_cobaya.diagnostics.mocks.proposal import CurvedProposal, Proposal
from covlike_cobaya.stats.arrays import Floats

#: Sampling stops at this error of a mean, in standard deviations. A width, as a share of itself,
#: is held to three quarters of it, which takes about as many points.
WANTED_ERROR = 0.02
_WIDTH_OVER_MEAN = 0.75
#: With a smaller effective number of points, the estimate of the error is itself no guide.
_FEWEST_POINTS = 100
#: The proposal takes at most so many steps toward the posterior. The first few, which only have to
#: find it, draw fewer points, and only the later ones may fit a curved proposal.
_MOST_STEPS, _CHEAP_STEPS, _STRAIGHT_STEPS = 14, 4, 5
#: Then come batches of these sizes, until the error is small enough.
_BATCHES = (4000, 4000, 8000, 16_000, 32_000)
#: After so many batches the proposal is curved, even if the steps did not need that.
_STRAIGHT_BATCHES = 3

_AnyProposal = Proposal | CurvedProposal


@dataclass(frozen=True, eq=False)
class WeightedPoints:
    """Points of shape (n, d), with the log-posterior and the log of the proposal's density."""

    points: Floats
    log_posterior: Floats
    log_proposal: Floats

    @cached_property
    def weights(self) -> Floats:
        """The importance weights, which add up to 1."""
        return softmax(self.log_posterior - self.log_proposal)

    def tempered(self, n_effective: float) -> Floats:
        """The weights, made more even until they are worth ``n_effective`` points.

        A proposal that is fitted to the few points with large weights would be too narrow.
        """
        log_weights = self.log_posterior - self.log_proposal
        n_effective = min(n_effective, np.isfinite(log_weights).sum() / 2)
        weights, power = self.weights, 1.0
        while effective_size(weights) < n_effective:
            power *= 0.7
            weights = softmax(power * log_weights)
        return weights

    @cached_property
    def error(self) -> float:
        """The largest sampling error of any parameter's mean or width; see `WANTED_ERROR`."""
        weights = self.weights
        if effective_size(weights) < _FEWEST_POINTS:
            return math.inf
        # These are the squared distances from the mean, in standard deviations.
        squares = (self.points - weights @ self.points) ** 2
        squares /= weights @ squares
        error_of_mean = math.sqrt((weights**2 @ squares).max())
        error_of_variance = math.sqrt((weights**2 @ (squares - 1) ** 2).max())
        error_of_width = error_of_variance / 2
        return max(error_of_mean, error_of_width / _WIDTH_OVER_MEAN)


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
    proposal = _approach(log_posterior, start, rng)
    if proposal is None:
        return None
    return _sample_in_batches(log_posterior, proposal, rng)


def _approach(
    log_posterior: Callable[[Floats], Floats], start: Proposal, rng: np.random.Generator
) -> _AnyProposal | None:
    """Move the proposal, step by step, until a fair share of its points fall in the posterior."""
    n_params = start.n_params
    proposal: _AnyProposal = start
    for step in range(_MOST_STEPS):
        points_per_parameter = 120 if step < _CHEAP_STEPS else 400
        n_points = max(5, n_params) * points_per_parameter
        points = proposal.draw(n_points, rng)
        drawn = WeightedPoints(points, log_posterior(points), proposal.log_density(points))
        if np.isfinite(drawn.log_posterior).sum() < 4 * (n_params + 1):
            return None
        curved = step >= _STRAIGHT_STEPS
        proposal = _fit_proposal(drawn, rng, n_effective=n_points / 6, n_parts=1, curved=curved)
        fair_share = 1 / 8 if curved else 1 / 4
        if effective_size(drawn.weights) > fair_share * n_points:
            break
    return proposal


def _sample_in_batches(
    log_posterior: Callable[[Floats], Floats], proposal: _AnyProposal, rng: np.random.Generator
) -> WeightedPoints:
    """Draw batch after batch, each from a proposal that is fitted to all the points so far."""
    starts_curved = isinstance(proposal, CurvedProposal)
    drawn = WeightedPoints(np.empty((0, proposal.n_params)), np.empty(0), np.empty(0))
    batches: list[tuple[int, _AnyProposal]] = []
    for n_points in _BATCHES:
        if batches:
            proposal = _fit_proposal(
                drawn,
                rng,
                n_effective=len(drawn.points) / 20,
                n_parts=2 * len(batches),
                curved=starts_curved or len(batches) >= _STRAIGHT_BATCHES,
            )
        proposal = proposal.with_tails()
        batches.append((n_points, proposal))
        new_points = proposal.draw(n_points, rng)

        # Every point counts as drawn from all the batches' proposals, each weighted by its size.
        # The old points lack only the newest proposal's term.
        newest_term = math.log(n_points) + proposal.log_density(drawn.points)
        at_old_points = np.logaddexp(drawn.log_proposal, newest_term)
        all_terms = [math.log(size) + each.log_density(new_points) for size, each in batches]
        at_new_points = np.logaddexp.reduce(all_terms)
        drawn = WeightedPoints(
            points=np.vstack([drawn.points, new_points]),
            log_posterior=np.append(drawn.log_posterior, log_posterior(new_points)),
            log_proposal=np.append(at_old_points, at_new_points),
        )
        if drawn.error <= WANTED_ERROR:
            break
    return drawn


def _fit_proposal(
    drawn: WeightedPoints, rng: np.random.Generator, n_effective: float, n_parts: int, curved: bool
) -> _AnyProposal:
    weights = drawn.tempered(n_effective)
    if curved:
        return CurvedProposal(drawn.points, weights, n_parts, rng)
    return Proposal.fitted(drawn.points, weights, n_parts, rng)
