"""The option ``groups``: which simulations share a box or phases."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.indices import is_sequence
from covlike_cobaya.inputs.measurement import Measurement
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.readers import read_labels
from covlike_cobaya.options import as_count
from covlike_cobaya.stats.arrays import Indices
from covlike_cobaya.stats.groups import count_groups, group_numbers


def read_groups(source: Any, measurement: Measurement, path: Folder) -> Indices:
    """The number of each simulation's group, from a group's size or from a source of labels.

    Both count the simulations as stored, so that leaving one out shifts no group.
    """
    simulations = measurement.simulations
    if simulations is None or measurement.resampling:
        raise InputError(
            "groups says which simulations share a box or phases, so it needs the option "
            "simulations, and no resampling. Remove groups."
        )
    stored_names, _ = simulations.origins[0]
    n_stored = len(stored_names)
    positions = np.array([simulations.position(row) for row in range(simulations.n_sims)])
    if isinstance(source, str | os.PathLike | Mapping) or is_sequence(source):
        labels = _labels_in_use(read_labels(source, "groups", path), n_stored, positions)
    else:
        size = as_count(source, "groups, unless it is a source of labels,")
        labels = _consecutive_groups(size, n_stored, positions)
    groups = group_numbers(labels, len(positions))
    if count_groups(groups) < 2:
        raise InputError(
            f"groups puts all {len(positions)} simulations into one group, so none could be held "
            "out from the rest. Give each box, or each set of phases, a group of its own."
        )
    return groups


def _labels_in_use(labels: list[str], n_stored: int, positions: Indices) -> list[str]:
    """The labels of the mocks in use, from one for each stored mock or one for each in use."""
    _refuse_two_spellings(labels)
    if len(labels) == n_stored:
        return [labels[position] for position in positions]
    if len(labels) == len(positions):
        return labels
    raise InputError(
        f"groups has {len(labels)} labels, but the source holds {n_stored} simulations, of which "
        f"{len(positions)} are used. Give one label for each simulation."
    )


def _refuse_two_spellings(labels: list[str]) -> None:
    spellings: dict[str, str] = {}
    for label in labels:
        first = spellings.setdefault(label.casefold(), label)
        if first != label:
            raise InputError(
                f"groups has the labels {first!r} and {label!r}, which differ only in case. If "
                "they are one group, spell them alike. If not, rename one."
            )


def _consecutive_groups(size: int, n_stored: int, positions: Indices) -> Any:
    """The group of each mock in use, if every ``size`` stored mocks in a row make one."""
    ends_with_a_whole_group = (positions.max() + 1) % size == 0
    if n_stored % size != 0 and not ends_with_a_whole_group:
        raise InputError(
            f"groups is {size}, but the {n_stored} simulations do not divide into groups of "
            f"{size}. If one is missing, all the groups after it would be wrong. Give one label "
            "for each simulation instead, as in groups: labels.txt."
        )
    return positions // size
