"""Many short emcee chains side by side, for a posterior that is far from Gaussian.

The walkers start on a wide distribution, which is turned into the posterior in stages (sequential
Monte Carlo; Del Moral, Doucet & Jasra 2006). So they fill its long arms from the outset, and need
not creep along them.

They move in *rounds*. Before each, we fit a curved proposal to where they have been. It only
suggests their moves: a poor one slows them down, but does not change what they sample.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import emcee
import numpy as np
from scipy.special import softmax

from covlike_cobaya.diagnostics.mocks.sampling.bends import Bends
from covlike_cobaya.diagnostics.mocks.sampling.proposal import Proposal
from covlike_cobaya.diagnostics.mocks.sampling.sample import (
    WANTED_ERROR,
    Sample,
    Target,
    effective_size,
    larger_error,
)
from covlike_cobaya.stats.arrays import Floats

_N_WALKERS = 600
#: The wide distribution is the start, with this share of each variance added.
_THICKENING = 0.1
#: A stage takes so many steps, and its weights leave this share of the points. There are at most so
#: many stages.
_STAGE_STEPS, _STAGE_SHARE, _MOST_STAGES = 5, 0.4, 60
#: The steps of each round on the posterior itself.
_ROUNDS = (8, 16, 24, 24, 48, 48, 96, 96, 192, 384)
#: Of a longer round, only so many steps are kept.
_KEPT_STEPS = 24
#: The result is this last share of the steps that were kept.
_LATE_SHARE = 0.75
#: A proposal has so many parts, and is fitted to so many points.
_N_PARTS, _FITTING_POINTS = 8, 6000
#: This share of the moves is short, down to this share of the proposal's width.
_SHORT_SHARE, _SHORTEST_MOVE = 0.2, 0.1
#: The walkers have forgotten their starts if their own means scatter by less than this, in σ.
_MOST_SCATTER = 0.6
#: A drift of up to so many errors is put down to chance.
_CHANCE = 3


class _Step(NamedTuple):
    """Where the walkers were at one time. Each array has one entry or row a walker."""

    positions: Floats
    points: Floats
    log_posterior: Floats


def walk(target: Target, start: Proposal, rng: np.random.Generator) -> Sample | None:
    """Move walkers round after round, until the error is small enough.

    The result is None if the posterior is zero at nearly every point drawn from ``start``.
    """
    cooled = _cool(target, start, rng)
    if cooled is None:
        return None
    visited, weights = cooled
    steps = [_resampled(visited, weights, rng)]
    for n_steps in _ROUNDS:
        steps += _next_round(
            target, _posterior_itself, steps[-1], visited.positions, weights, n_steps, rng
        )
        late = steps[-math.ceil(_LATE_SHARE * len(steps)) :]
        visited, error = _joined(late), _error(np.array([step.points for step in late]))
        weights = np.full(len(visited.points), 1 / len(visited.points))
        if error <= WANTED_ERROR:
            break
    return Sample(*visited, np.zeros(len(weights)), error)


def _cool(target: Target, start: Proposal, rng: np.random.Generator) -> tuple[_Step, Floats] | None:
    """Weighted points of the posterior, by way of start^(1 − β) × posterior^β for a rising β."""
    # A curved posterior leaves a start that is thin across a degeneracy. So we thicken it.
    scales = start.scales + _THICKENING * start.scales * np.eye(start.n_params)
    wide = Proposal(start.shares, start.means, scales)
    positions = wide.draw(_FITTING_POINTS, rng)
    log_posterior, points = target(positions)
    is_allowed = log_posterior > -np.inf
    if is_allowed.sum() < 4 * (start.n_params + 1):
        return None
    visited = _Step(positions[is_allowed], points[is_allowed], log_posterior[is_allowed])
    beta = 0.0
    for stage in range(1, _MOST_STAGES + 1):
        log_ratios = visited.log_posterior - wide.log_density(visited.positions)
        rise = 1 - beta
        while effective_size(softmax(rise * log_ratios)) < _STAGE_SHARE * len(log_ratios):
            rise *= 0.8
        weights = softmax(rise * log_ratios)
        if rise == 1 - beta or stage == _MOST_STAGES:
            break
        beta += rise
        walkers, between = _resampled(visited, weights, rng), partial(_between, wide, beta)
        visited = _joined(
            _next_round(target, between, walkers, visited.positions, weights, _STAGE_STEPS, rng)
        )
    return visited, weights


def _between(wide: Proposal, beta: float, step: _Step) -> Floats:
    return (1 - beta) * wide.log_density(step.positions) + beta * step.log_posterior


def _posterior_itself(step: _Step) -> Floats:
    return step.log_posterior


def _resampled(visited: _Step, weights: Floats, rng: np.random.Generator) -> _Step:
    chosen = rng.choice(len(weights), _N_WALKERS, p=weights)
    return _Step(*(array[chosen] for array in visited))


def _joined(steps: list[_Step]) -> _Step:
    return _Step(*map(np.concatenate, zip(*steps, strict=True)))


def _next_round(
    target: Target,
    log_density: Callable[[_Step], Floats],
    last: _Step,
    visited: Floats,
    weights: Floats,
    n_steps: int,
    rng: np.random.Generator,
) -> list[_Step]:
    """Sample ``log_density``, in coordinates in which the ``visited`` positions have no bends."""
    some = rng.permutation(len(weights))[:_FITTING_POINTS]
    visited, weights = visited[some], weights[some] / weights[some].sum()
    bends = Bends(visited, weights)
    proposal = Proposal.fitted(bends.straighten(visited), weights, _N_PARTS, rng).with_tails()
    n_free = visited.shape[1]

    def evaluate(straight: Floats) -> tuple[Floats, Floats]:
        positions = bends.bend(straight)
        log_posterior, points = target(positions)
        step = _Step(positions, points, log_posterior)
        return log_density(step), np.column_stack(step)

    def suggest(straight: Floats, random_state: Any) -> tuple[Floats, Floats]:
        # Most moves are fresh draws. The others keep a walker moving where those all fail.
        is_short = rng.random(len(straight)) < _SHORT_SHARE
        lengths = np.where(is_short, _SHORTEST_MOVE ** rng.random(len(straight)), 1.0)
        return proposal.move(straight, lengths, rng)

    start = emcee.State(
        bends.straighten(last.positions),
        log_prob=log_density(last).copy(),
        blobs=np.column_stack(last),  # what emcee carries along with each walker
        # emcee takes only NumPy's older generator, and would otherwise use the global state.
        random_state=np.random.RandomState(rng.integers(2**32)).get_state(),
    )
    sampler = _ArraySampler(_N_WALKERS, n_free, evaluate, moves=emcee.moves.MHMove(suggest))
    thinning = math.ceil(n_steps / _KEPT_STEPS)
    states = sampler.sample(
        start,
        iterations=n_steps // thinning,
        thin_by=thinning,
        store=False,
        skip_initial_state_check=True,
    )
    # emcee overwrites its arrays at the next step, so we copy them.
    tables = [state.blobs.copy() for state in states]
    return [_Step(table[:, :n_free], table[:, n_free:-1], table[:, -1]) for table in tables]


class _ArraySampler(emcee.EnsembleSampler):
    """Takes the results as whole arrays. emcee's own loop over them would double the time."""

    log_prob_fn: Callable[[Floats], tuple[Floats, Floats]]

    def compute_log_prob(self, coords: Floats) -> tuple[Floats, Floats]:
        return self.log_prob_fn(coords)


def _error(points: Floats) -> float:
    """The sampling error of points (n_steps, n_walkers, d); inf if it cannot be trusted yet.

    The walkers are independent, so the scatter of their own averages gives the error of the
    average of all (as in the nested R̂ of Margossian et al. 2024). If the later steps differ from
    the earlier ones by more than chance, that counts too.
    """
    in_sigma = (points - points.mean(axis=(0, 1))) / points.std(axis=(0, 1))
    if not in_sigma.mean(axis=0).std(axis=0).max() < _MOST_SCATTER:
        return math.inf
    errors = []
    for values in in_sigma, in_sigma**2:
        earlier, later = (half.mean(axis=0) for half in np.array_split(values, 2))
        error = values.mean(axis=0).std(axis=0) / math.sqrt(_N_WALKERS)
        drift = np.abs((later - earlier).mean(axis=0))
        error_of_drift = (later - earlier).std(axis=0) / math.sqrt(_N_WALKERS)
        errors.append(np.where(drift > _CHANCE * error_of_drift, np.hypot(error, drift), error))
    return larger_error(*errors)
