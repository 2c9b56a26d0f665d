"""Importance weights: temperature, burn-in, and whether the old samples reach far enough."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats

#: The share of a chain that printed figures leave out, unless the user skips rows.
BURN_IN = 0.3
#: Weights whose tail index is above this have no finite variance.
HEAVY_TAIL = 0.5
#: For Gaussians that limit is √2 times the old width, of which a finite chain shows less.
MOST_GROWTH = 1.3


def temperature_of(minuslogpost: Floats, minuslogprior: Floats, chi2: Floats) -> float:
    """From the columns, of which Cobaya tempers only the first: a post run's YAML has none."""
    cold = minuslogprior + 0.5 * chi2
    margin = 1e-4 * (1 + abs(minuslogprior) + abs(chi2))
    if (abs(cold - minuslogpost) <= margin).all():
        return 1.0
    usable = minuslogpost != 0
    ratio = float(np.median(cold[usable] / minuslogpost[usable])) if usable.any() else 0.0
    temperature = float(f"{ratio:.7g}")
    off = abs(cold - temperature * minuslogpost) > margin
    if off.any() or temperature <= 0:
        raise InputError(
            "the chain's columns disagree: minuslogpost should be minuslogprior + chi2/2, divided "
            f"by the temperature, but is not in {off.sum()} of the {len(off)} rows. In the first "
            f"of those it is {minuslogpost[off.argmax()]:.8g}. The files are damaged, or from "
            "different runs."
        )
    return temperature


def select_rows(
    spans: Mapping[str, slice], minuslogpost: Floats, log_weight: Floats, skip: float | None
) -> tuple[Any, Any]:
    """Masks of the rows to write, and of those to sum up. ``spans`` are the files' rows.

    With no ``skip``, only the walk in from the starting point goes, and only if it would outweigh
    the rest. A heavier tail can multiply its weights by e^1000. GetDist then discards every other
    row as negligible, before it removes any burn-in.
    """
    kept, used = np.ones((2, len(log_weight)), dtype=bool)
    share = BURN_IN if skip is None else skip
    for number, span in spans.items():
        cost, logs = minuslogpost[span], log_weight[span]
        n_cut = n_burn_in = round(share * len(logs)) if share < 1 else int(share)
        if n_burn_in >= len(logs):
            raise InputError(
                f"--skip {skip:g} leaves none of the {len(logs)} rows of file {number}."
            )
        if skip is None:
            n_cut = min(int(np.argmax(cost <= np.median(cost[n_burn_in:]))), n_burn_in)
            if n_cut and logs[:n_cut].max() <= logs[n_cut:].max() + math.log(10):
                n_cut = 0
        kept[span][:n_cut], used[span][:n_burn_in] = False, False
    return kept, used


def tail_index(weights: Floats, log_ratio: Floats) -> float:
    """k in P(ratio > r) ∝ r^(−1/k), from the top fifth of the old posterior (Hill's estimator).

    For Gaussians k tends to 1 − (old width / new width)². Unlike the effective sample size, it
    does not look better for the far samples that the chain lacks.
    """
    order = np.argsort(log_ratio)[::-1]
    total = np.cumsum(weights[order])
    edge = int(np.searchsorted(total, 0.2 * total[-1]))
    top = order[: edge + 1]
    return float(np.average(log_ratio[top], weights=weights[top]) - log_ratio[order[edge]])
