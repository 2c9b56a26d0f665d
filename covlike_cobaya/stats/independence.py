"""Finding simulations that are correlated with each other, in whatever order they stand.

A simulation that shares a box or phases with another has a neighbour that is too like it. Turning
independent Gaussian rows by a random rotation leaves their distribution as it is, but it would
break up such neighbours. So the rows are compared with rotated copies of themselves.

Groups usually stand together in a file, so each row is also compared with the next one. That finds
weaker correlations.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from covlike_cobaya.stats.arrays import Floats, Indices, Mask

#: To stay quick, the test wants no more simulations and bins than these.
MOST_SIMS, MOST_BINS = 4096, 128
#: With fewer than these, it could find nothing.
_LEAST_SIMS, _LEAST_BINS = 10, 3
#: The neighbours of at most so many simulations are sought.
_QUERIES = 200
#: So many rotated copies tell how alike neighbours are by chance.
_ROTATIONS = 30
#: Neighbours are too alike if their correlation beats chance by so many standard deviations, and by
#: an amount that matters. Chance already takes the nearest one high, so that has less to add.
_SIGMAS, _EXCESS_OF_NEXT, _EXCESS_OF_NEAREST = 4.5, 0.05, 0.025


@dataclass(frozen=True)
class CorrelatedSimulations:
    """The result of `find_correlated`."""

    #: Which neighbour is too like each simulation: "next" in the file, or "nearest" of all.
    neighbour: str
    #: The mean correlation with that neighbour, and what independent simulations would give.
    correlation: float
    expected: float
    #: The rows of the two that are most alike.
    example: tuple[int, int]


def find_correlated(rows: Floats, groups: Indices | None = None) -> CorrelatedSimulations | None:
    """Whether the rows (n_sims, n_data) are correlated; None if there is no sign of it.

    With ``groups``, a number for each row, only rows of different groups are compared.
    """
    rows = rows[:, np.ptp(rows, axis=0) > 0]
    n_sims, n_data = rows.shape
    if n_sims < _LEAST_SIMS or n_data < _LEAST_BINS:
        return None
    groups = np.arange(n_sims) if groups is None else groups
    # Skewed bins could raise a false alarm in the values, and bins that nearly repeat each other
    # in the ranks. A true correlation shows in both.
    in_values = _search((rows - rows.mean(axis=0)) / rows.std(axis=0), groups)
    if in_values is None:
        return None
    return _search(_gaussian_scores(rows), groups)


def _gaussian_scores(rows: Floats) -> Floats:
    """Each bin's values, replaced by Gaussian ones in the same order. Ties are broken at random."""
    tie_breaks = np.random.default_rng(0).random(rows.shape)
    order = np.lexsort([tie_breaks, rows], axis=0)
    ranks = order.argsort(axis=0)
    return ndtri((ranks + 1) / (len(rows) + 1))


def _search(table: Floats, groups: Indices) -> CorrelatedSimulations | None:
    """The first sign of a correlation between the table's rows, if there is any."""
    components, variances = _principal_components(table)
    # Whitening makes chance likenesses rarer, but it also undoes some of what is being sought.
    # Many bins need only a mild one, and a few strongly correlated bins need a thorough one.
    mild = np.sqrt(variances / (variances + variances.mean()))
    thorough = np.sqrt(variances / (variances + 0.3 * np.median(variances)))
    for weights in mild, thorough:
        for compare in _compare_with_nearest, _compare_with_next:
            found = compare(components, weights, groups)
            if found is not None:
                return found
    return None


def _compare_with_nearest(
    components: Floats, weights: Floats, groups: Indices
) -> CorrelatedSimulations | None:
    """Whether each row's likest row of another group is more like it than chance allows."""
    queries, in_other_group = _queries(groups)
    rng = np.random.default_rng(0)

    def likenesses(table: Floats) -> Floats:
        """The size of each query's correlation with every row; zero within its own group."""
        unit = _unit_rows(table * weights)
        return np.where(in_other_group, np.abs(unit[queries] @ unit.T), 0.0)

    def nearest_by_chance() -> float:
        # The components of fresh noise are those of the table, after a random rotation.
        rotated, _ = _principal_components(rng.standard_normal(components.shape))
        return likenesses(rotated).max(axis=1).mean()

    found = likenesses(components)
    nearest = found.max(axis=1).mean()
    # One rotation clears most sets of simulations, which saves making the others.
    if nearest - nearest_by_chance() < _EXCESS_OF_NEAREST / 2:
        return None
    by_chance = np.array([nearest_by_chance() for _ in range(_ROTATIONS)])
    expected = by_chance.mean()
    if nearest - expected < max(_EXCESS_OF_NEAREST, _SIGMAS * by_chance.std()):
        return None
    query, neighbour = np.unravel_index(found.argmax(), found.shape)
    first, second = sorted([int(queries[query]), int(neighbour)])
    return CorrelatedSimulations("nearest", float(nearest), float(expected), (first, second))


def _compare_with_next(
    components: Floats, weights: Floats, groups: Indices
) -> CorrelatedSimulations | None:
    """Whether each row is more like the next one, or less, than it is like any other."""
    unit = _unit_rows(components * weights)
    # These are the rows whose next one belongs to another group.
    firsts = np.flatnonzero(groups[:-1] != groups[1:])
    if len(firsts) < _LEAST_SIMS - 1:
        return None
    with_next = (unit[firsts] * unit[firsts + 1]).sum(axis=1)
    queries, in_other_group = _queries(groups)
    with_any = (unit[queries] @ unit.T)[in_other_group]
    correlation, expected = float(with_next.mean()), float(with_any.mean())
    error = with_any.std() / math.sqrt(len(firsts))
    if abs(correlation - expected) < max(_EXCESS_OF_NEXT, _SIGMAS * error):
        return None
    clearest = with_next.argmax() if correlation > expected else with_next.argmin()
    first = int(firsts[clearest])
    return CorrelatedSimulations("next", correlation, expected, (first, first + 1))


def _queries(groups: Indices) -> tuple[Indices, Mask]:
    """Some evenly spaced rows, and for each of them which rows belong to other groups."""
    queries = np.unique(np.linspace(0, len(groups) - 1, _QUERIES).astype(int))
    return queries, groups[queries, None] != groups


def _principal_components(table: Floats) -> tuple[Floats, Floats]:
    """The principal components of the rows, as columns of length 1, and their sums of squares."""
    centred = table - table.mean(axis=0)
    squares, axes = np.linalg.eigh(centred.T @ centred)
    kept = squares > 1e-10 * squares[-1]
    return centred @ (axes[:, kept] / np.sqrt(squares[kept])), squares[kept]


def _unit_rows(table: Floats) -> Floats:
    """The rows scaled to length 1, so that the dot product of two is their correlation."""
    return table / np.linalg.norm(table, axis=1, keepdims=True).clip(min=1e-12)
