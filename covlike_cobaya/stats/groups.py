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
        return _consecutive_groups(groups, n_sims)
    if labels.shape != (n_sims,):
        raise InputError(
            f"groups must give one label for each of the {n_sims} simulations; it has the shape "
            f"{labels.shape}."
        )
    # NumPy numbers the labels in sorted order. So we name each group by its first row instead,
    # and number those names.
    _, first_row_of_label, label_of_row = np.unique(labels, return_index=True, return_inverse=True)
    _, numbers = np.unique(first_row_of_label[label_of_row], return_inverse=True)
    return numbers


def _consecutive_groups(given: ArrayLike, n_sims: int) -> Indices:
    size = np.asarray(given)
    if size.dtype.kind not in "iu" or size < 1:
        raise InputError(
            "groups must be the number of simulations in each consecutive group, or give one "
            f"label for each simulation; got {given!r}."
        )
    if n_sims % size:
        raise InputError(
            f"groups is {size}, but the {n_sims} simulations do not divide into groups of "
            f"{size}. Use whole groups, or give one label for each simulation."
        )
    return np.arange(n_sims) // size


def count_groups(groups: Indices) -> int:
    """How many different groups there are."""
    return len(np.unique(groups))


def deal_folds(groups: Indices, n_folds: int, rng: np.random.Generator) -> list[Indices]:
    """The simulations' rows, dealt at random into folds. A group is never split between folds."""
    shuffled = rng.permutation(np.unique(groups))
    groups_by_fold = np.array_split(shuffled, min(n_folds, len(shuffled)))
    return [np.flatnonzero(np.isin(groups, members)) for members in groups_by_fold]
