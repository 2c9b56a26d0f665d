"""Which data set each bin belongs to: the options ``datasets`` and ``dataset_labels``."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs import Measurement, parse_indices, read_labels
from covlike_cobaya.options import brief
from covlike_cobaya.stats.arrays import Indices


def dataset_names(datasets: Any, labels: Any, path: Any) -> list[str]:
    """The sets' names, in the order in which they first appear. It needs no data."""
    if (datasets is None) == (labels is None):
        raise InputError(
            "give either datasets, which maps each name to its indices, as in "
            '{lrg: "0:90", elg: "90:180"}, or dataset_labels, with one name a point.'
        )
    if labels is not None:
        return list(dict.fromkeys(_labels(labels, path)))
    if not isinstance(datasets, Mapping) or not datasets:
        raise InputError(
            'datasets must map each name to its indices, as in {lrg: "0:90", elg: "90:180"}; '
            f"got {brief(datasets)}."
        )
    names = [_name(key, "datasets") for key in datasets]
    if len(set(names)) < len(names):
        raise InputError(f"datasets names a set twice: {listing(names)}. Rename one.")
    return names


def split_bins(
    datasets: Any, labels: Any, path: Any, measurement: Measurement
) -> dict[str, Indices]:
    """Each set's name and its positions in the cut vector."""
    names = dataset_names(datasets, labels, path)
    # For each bin that is fitted, the number of the set that owns it.
    if labels is None:
        what = "datasets"
        owners = _owners_by_index(names, datasets, measurement)
    else:
        what = "dataset_labels"
        owners = _owners_by_label(names, _labels(labels, path), measurement)
    sets = {name: np.flatnonzero(owners == i) for i, name in enumerate(names)}
    if empty := [name for name, bins in sets.items() if not len(bins)]:
        raise InputError(
            f"{what}: no point of the set {listing(empty)} is left after the cuts, so the data "
            f"say nothing of its weight. Loosen select, or take that name out of {what}."
        )
    return sets


def _owners_by_index(names: list[str], datasets: Any, measurement: Measurement) -> Indices:
    owners = np.full(measurement.n_uncut, -1)
    for i, (name, spec) in enumerate(zip(names, datasets.values(), strict=True)):
        bins = parse_indices(spec, measurement.n_uncut, f"datasets.{name}")
        taken = bins[owners[bins] >= 0]
        if len(taken):
            raise InputError(
                f"datasets: {names[owners[taken[0]]]} and {name} overlap at the points "
                f"{listing(taken)}. A point has one weight, so put it in one set; a range "
                '"start:stop" leaves stop out.'
            )
        owners[bins] = i
    owners = owners[measurement.keep]
    left = measurement.keep[owners < 0]
    if len(left):
        raise InputError(
            f"datasets leaves out {len(left)} of the {len(owners)} fitted points: {listing(left)}. "
            "Put each in a set, or cut it with select. Indices count in the uncut vector, and "
            'ranges need quotes: "0:30".'
        )
    return owners


def _owners_by_label(names: list[str], labels: list[str], measurement: Measurement) -> Indices:
    number = {name: i for i, name in enumerate(names)}
    owners = np.array([number[label] for label in labels])
    if len(owners) == measurement.n_uncut:
        return owners[measurement.keep]
    if len(owners) == len(measurement.keep):
        return owners
    raise InputError(
        f"dataset_labels has {len(owners)} labels, but the data have {measurement.n_uncut} points "
        f"({len(measurement.keep)} after cuts). Give one label a point."
    )


def _labels(source: Any, path: Any) -> list[str]:
    labels = read_labels(source, "dataset_labels", path)
    return [_name(_without_decimals(label), "dataset_labels") for label in labels]


def _without_decimals(label: str) -> str:
    """The set 1, which a table of floats calls 1.0 or 1.000e+00."""
    if re.fullmatch(r"\d+\.\d*(e[+-]\d+)?", label) and float(label).is_integer():
        return str(int(float(label)))
    return label


def _name(key: Any, what: str) -> str:
    if isinstance(key, bool) or key is None or not re.fullmatch(r"\w+", str(key), re.ASCII):
        raise InputError(
            f"{what}: {brief(key)} cannot name a set, as it becomes part of a parameter's name. "
            "Use letters, digits and underscores, and quote words such as no and on."
        )
    return str(key)
