"""Groups of simulations that share a box or phases, and so must be held out together."""

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Indices


def group_numbers(groups: ArrayLike | None, n_sims: int) -> Indices:
    """Each simulation's group, numbered from 0 in the order in which the groups first appear.

    ``groups`` is one label for each simulation, or the size of each consecutive group. With None,
    every simulation is a group of its own.
    """
    if groups is None:
        return np.arange(n_sims)
    labels = np.asarray(groups)
    if labels.ndim == 0:
        if labels.dtype.kind not in "iu" or labels < 1:
            raise InputError(
                "groups must be the number of simulations in each consecutive group, or give one "
                f"label for each simulation; got {groups!r}."
            )
        if n_sims % labels:
            raise InputError(
                f"groups is {groups}, but the {n_sims} simulations do not divide into groups of "
                f"{groups}. Use whole groups, or give one label for each simulation."
            )
        return np.arange(n_sims) // labels
    if labels.shape != (n_sims,):
        raise InputError(
            f"groups must give one label for each of the {n_sims} simulations; it has the shape "
            f"{labels.shape}."
        )
    _, first_rows, sorted_numbers = np.unique(labels, return_index=True, return_inverse=True)
    return np.unique(first_rows[sorted_numbers], return_inverse=True)[1]


def count_groups(groups: Indices) -> int:
    """How many different groups there are."""
    return len(np.unique(groups))


def deal_folds(groups: Indices, n_folds: int, rng: np.random.Generator) -> list[Indices]:
    """The simulations' rows, dealt at random into folds. A group is never split between folds."""
    shuffled = rng.permutation(np.unique(groups))
    hands = np.array_split(shuffled, min(n_folds, len(shuffled)))
    return [np.flatnonzero(np.isin(groups, hand)) for hand in hands]
