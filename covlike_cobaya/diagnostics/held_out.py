"""Holding mocks out: a likelihood's covariance, made again without those that play the data.

A group of simulations that share a box or phases is always held out whole.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from covlike_cobaya.core import Covariance, Dataset
from covlike_cobaya.core.covariances.calibrated import calibration_rows
from covlike_cobaya.diagnostics.parallel.progress import progress
from covlike_cobaya.stats.arrays import Indices
from covlike_cobaya.stats.groups import deal_folds, group_numbers

#: A calibration is too slow to make again for each mock, so a tenth are held out at a time.
N_FOLDS = 10


@dataclass(frozen=True, eq=False)
class Fold:
    """Some rows of the simulations, and the covariance that was calibrated without them."""

    rows: Indices
    covariance: Covariance


def calibrate_without_each_fold(
    covariance: Covariance, dataset: Dataset, rng: np.random.Generator
) -> Iterator[Fold]:
    """Deal the simulations at random into folds, and calibrate again without each in turn."""
    simulations, groups = calibration_rows(dataset), groups_of(dataset)
    folds = deal_folds(groups, N_FOLDS, rng)
    for rows in progress("calibrating without each fold", len(folds), " folds", folds):
        others = np.delete(simulations, rows, axis=0)
        yield Fold(rows, covariance.recalibrated(others, np.delete(groups, rows)))


def without_rows(dataset: Dataset, rows: Indices) -> Dataset:
    """The data set with these simulations taken out."""
    others = np.delete(np.asarray(dataset.simulations), rows, axis=0)
    return dataset.replace(simulations=others, groups=np.delete(groups_of(dataset), rows))


def without_group_of(dataset: Dataset, row: int) -> Dataset:
    """The data set with one simulation's group taken out of its sample covariance alone.

    This is done for every mock, so the covariance is updated rather than summed again.
    """
    simulations, groups = np.asarray(dataset.simulations), groups_of(dataset)
    offsets = simulations[groups == groups[row]] - np.asarray(dataset.mean_of_simulations)
    n_left, total = len(simulations) - len(offsets), offsets.sum(axis=0)
    # The sum of squares loses the group's own, and a little more as the mean moves.
    squares = (len(simulations) - 1) * np.asarray(dataset.covariance)
    squares -= offsets.T @ offsets + np.outer(total, total) / n_left
    return replace(dataset, covariance=squares / (n_left - 1), n_sims=n_left)


def groups_of(dataset: Dataset) -> Indices:
    """The number of each simulation's group. With no option ``groups``, each is its own."""
    return group_numbers(dataset.groups, len(np.asarray(dataset.simulations)))
