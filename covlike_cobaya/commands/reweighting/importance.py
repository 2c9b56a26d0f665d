"""Importance weights: temperature, burn-in, and whether the old samples reach far enough."""

import math
from collections.abc import Sequence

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
            f"minuslogpost is not (minuslogprior + chi2/2) over one temperature in {off.sum()} of "
            f"the {len(off)} rows, first where it is {minuslogpost[off.argmax()]:.8g}. The files "
            "are damaged, or from different runs."
        )
    return temperature


def rows_in(skip: float, n_rows: int) -> int:
    """A fraction below 1 or a number of rows, as in Cobaya's ``skip``."""
    return round(skip * n_rows) if skip < 1 else int(skip)


def harmful_start(minuslogpost: Floats, log_weight: Floats, n_burn_in: int) -> int:
    """How many first rows must go because they would outweigh the rest of the chain.

    A heavier tail can multiply the weights of the walk in from the starting point by e^1000.
    GetDist then discards every other row as negligible, before it removes any burn-in.
    """
    arrived = int(np.argmax(minuslogpost <= np.median(minuslogpost[n_burn_in:])))
    arrived = min(arrived, n_burn_in)
    outweighs = arrived and log_weight[:arrived].max() > log_weight[arrived:].max() + math.log(10)
    return arrived if outweighs else 0


def effective_size(weights: Floats) -> float:
    """(Σw)²/Σw², which takes the rows as independent (Kish)."""
    return float(weights.sum() ** 2 / (weights @ weights))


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


def moments(values: Floats, weights: Sequence[Floats]) -> list[tuple[float, float]]:
    """The mean and the standard deviation under each set of weights."""
    results = []
    for w in weights:
        mean = np.average(values, weights=w)
        results.append((float(mean), math.sqrt(np.average((values - mean) ** 2, weights=w))))
    return results
