"""One posterior: importance sampling finds it, and emcee's walkers finish where that falls short.

The proposal is moved and reshaped in steps (population Monte Carlo; Cappé et al. 2008). All later
batches then count as draws from the mixture of their proposals (Cornuet et al. 2012). For a nearly
Gaussian posterior that is enough. For any other, the walkers begin again from the first proposal.
"""

import math

import numpy as np

from covlike_cobaya.diagnostics.mocks.sampling.proposal import Proposal
from covlike_cobaya.diagnostics.mocks.sampling.sample import (
    WANTED_ERROR,
    Sample,
    Target,
    effective_size,
)
from covlike_cobaya.diagnostics.mocks.sampling.walkers import walk
from covlike_cobaya.stats.arrays import Floats

#: The proposal takes at most so many steps toward the posterior. The first few, which only have to
#: find it, draw fewer points.
_MOST_STEPS, _CHEAP_STEPS = 6, 4
#: Weights are trusted only if they leave this share of the points. Uneven weights show that the
#: proposal has the wrong shape, and then it may miss a part of the posterior altogether.
_FAIR_SHARE = 1 / 4
#: Then come batches of these sizes, until the error is small enough.
_BATCHES = (4000, 4000, 8000)


def sample_posterior(target: Target, start: Proposal, rng: np.random.Generator) -> Sample | None:
    """Sample until the error is `WANTED_ERROR`, or until the walkers have made their most steps.

    ``start`` must be wider than the posterior, and within some ten widths of it. The result is None
    if the posterior is zero at nearly every point drawn.
    """
    proposal = start
    for step in range(_MOST_STEPS):
        n_points = max(5, start.n_params) * (120 if step < _CHEAP_STEPS else 400)
        positions = proposal.draw(n_points, rng)
        sample = Sample.drawn(target, positions, proposal.log_density(positions))
        if np.isfinite(sample.log_posterior).sum() < 4 * (start.n_params + 1):
            return None
        proposal = Proposal.fitted(positions, sample.tempered(n_points / 6), 1, rng)
        if effective_size(sample.weights) > _FAIR_SHARE * n_points:
            sample = _sample_in_batches(target, proposal, rng)
            if sample.error <= WANTED_ERROR:
                return sample
            break
    return walk(target, start, rng)


def _sample_in_batches(target: Target, proposal: Proposal, rng: np.random.Generator) -> Sample:
    """Draw batch after batch, each from a proposal that is fitted to all the points so far."""
    batches: list[tuple[int, Proposal]] = []
    drawn: list[tuple[Floats, Floats, Floats]] = []
    for n_points in _BATCHES:
        proposal = proposal.with_tails()
        batches.append((n_points, proposal))
        new_positions = proposal.draw(n_points, rng)
        drawn.append((new_positions, *target(new_positions)))
        positions, log_posterior, points = map(np.concatenate, zip(*drawn, strict=True))
        # Every point counts as drawn from all the batches' proposals, each weighted by its size.
        log_terms = [math.log(size) + each.log_density(positions) for size, each in batches]
        log_weights = log_posterior - np.logaddexp.reduce(log_terms)
        sample = Sample(positions, points, log_posterior, log_weights)
        if sample.error <= WANTED_ERROR or len(batches) == len(_BATCHES):
            break
        weights = sample.tempered(len(positions) / 20)
        proposal = Proposal.fitted(positions, weights, 2 * len(batches), rng)
    return sample
