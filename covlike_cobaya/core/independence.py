"""Whether a likelihood's simulations are independent, and what to tell the user if not."""

import math

import numpy as np

from covlike_cobaya.core.dataset import Dataset
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.groups import count_groups
from covlike_cobaya.stats.independence import MOST_BINS, MOST_SIMS, find_correlated

_CHUNK = 256
_EXAMPLE = "For consecutive pairs, write groups: 2."
_WITHOUT_GROUPS = (
    "Only a calibrated covariance allows for groups; this one counts every simulation as "
    "independent. Use the class Calibrated, or keep one simulation of each group, with the key "
    "rows."
)


def describe_correlation(dataset: Dataset, uses_groups: bool) -> str | None:
    """The evidence that the simulations are correlated, and the remedy; None if there is none.

    A covariance that ``uses_groups`` allows for any correlation within a group.
    """
    rows = _rows_to_test(dataset)
    if rows is None:
        return None
    groups = None
    if uses_groups and dataset.groups is not None:
        groups = dataset.groups[: len(rows)]
    found = find_correlated(rows, groups)
    if found is None:
        return None
    neighbour = "the next one" if found.neighbour == "next" else "the one most like it"
    first, second = (_name(dataset, row) for row in found.example)
    if groups is not None:
        remedy = "These stand in different groups, so correct the option groups."
    elif uses_groups:
        remedy = f"If they share a box or phases, say which do with the option groups. {_EXAMPLE}"
    elif dataset.groups is None:
        remedy = (
            "If they share a box or phases, use the class Calibrated, and say which do with the "
            f"option groups. {_EXAMPLE} Or keep one simulation of each group, with the key rows."
        )
    else:
        remedy = _WITHOUT_GROUPS
    return (
        "the simulations are not independent, so the error bars are too small. On average each "
        f"has a correlation of {found.correlation:.2f} with {neighbour}, where chance gives "
        f"{found.expected:.2f}. For example, compare {first} with {second}. {remedy}"
    )


def describe_unused_groups(dataset: Dataset) -> str | None:
    """The warning for a covariance that takes no notice of the data set's groups."""
    if dataset.groups is None or count_groups(dataset.groups) == len(dataset.groups):
        return None
    return (
        f"the {len(dataset.groups)} simulations stand in {count_groups(dataset.groups)} groups, "
        f"so the error bars may be too small. {_WITHOUT_GROUPS}"
    )


def _rows_to_test(dataset: Dataset) -> Floats | None:
    """Some simulations and bins. Before any compression, as more bins make the test sharper."""
    stored = dataset.measurement.simulations
    if dataset.own_simulations is not None:
        return dataset.own_simulations[:MOST_SIMS, _some_bins(len(dataset.data))]
    if stored is None or dataset.measurement.resampling:
        return None
    columns = _some_bins(len(dataset.measurement.data))
    starts = range(0, min(stored.n_sims, MOST_SIMS), _CHUNK)
    return np.vstack([stored.as_stored(start, start + _CHUNK)[:, columns] for start in starts])


def _some_bins(n_data: int) -> Indices:
    return np.arange(0, n_data, math.ceil(n_data / MOST_BINS))


def _name(dataset: Dataset, row: int) -> str:
    stored = dataset.measurement.simulations
    if stored is None or dataset.own_simulations is not None:
        return f"row {row}"
    return stored.name(row)
