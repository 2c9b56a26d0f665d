"""Importance weights: temperature, burn-in, and whether the old samples reach far enough."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats, Mask

#: The share of a chain that printed figures leave out, unless the user skips rows.
BURN_IN = 0.3
#: Weights whose tail index is above this have no finite variance.
HEAVY_TAIL = 0.5
#: A Gaussian reaches that limit at √2 times the old width. A finite chain shows less growth than
#: there really is, so we stop trusting it earlier.
MOST_GROWTH = 1.3
#: No weight that we write is above e to this power, so that sums of squares do not overflow.
_LARGEST_LOG_WEIGHT = 300


@dataclass(frozen=True, eq=False)
class RowWeights:
    """The weights of a chain's rows under a new form, and which of the rows count."""

    #: The rows to write.
    kept: Mask
    #: The rows after burn-in, from which the figures come.
    used: Mask
    #: The new weight column, for all rows. It is 0 in those that are not kept.
    column: Floats
    #: The weights of the used rows under each form, at temperature 1. The largest is 1.
    old: Floats
    new: Floats
    #: See `tail_index`.
    tail_index: float


def temperature_of(minuslogpost: Floats, minuslogprior: Floats, chi2: Floats) -> float:
    """A chain's temperature, from its columns: the YAML of a post run does not state it.

    Cobaya divides ``minuslogpost`` by the temperature, and leaves the other two as they are.
    """
    untempered = minuslogprior + 0.5 * chi2
    margin = 1e-4 * (1 + abs(minuslogprior) + abs(chi2))
    if (abs(untempered - minuslogpost) <= margin).all():
        return 1.0
    usable = minuslogpost != 0
    ratio = float(np.median(untempered[usable] / minuslogpost[usable])) if usable.any() else 0.0
    temperature = float(f"{ratio:.7g}")  # the columns hold only eight digits
    disagrees = abs(untempered - temperature * minuslogpost) > margin
    if disagrees.any() or temperature <= 0:
        raise InputError(
            "the chain's columns disagree: minuslogpost should be minuslogprior + chi2/2, divided "
            f"by the temperature, but is not in {disagrees.sum()} of the {len(disagrees)} rows. In "
            f"the first of those it is {minuslogpost[disagrees.argmax()]:.8g}. The files are "
            "damaged, or from different runs."
        )
    return temperature


def weigh_rows(
    *,
    weight: Floats,
    minuslogpost: Floats,
    log_like_change: Floats,
    temperature: float,
    files: Mapping[str, slice],
    skip: float | None,
) -> RowWeights:
    """Weigh each row by the change in its likelihood, and cool the chain to temperature 1.

    ``weight`` and ``minuslogpost`` are the old columns, and ``files`` says where each file's rows
    lie in them.
    """
    log_cooling = (1 - temperature) * minuslogpost
    log_ratio = log_cooling + log_like_change
    with np.errstate(divide="ignore"):  # a row may have the weight 0
        log_weight = np.log(weight)
    log_old = log_weight + log_cooling
    log_new = log_weight + log_ratio
    kept, used = _select_rows(files, minuslogpost, log_new, skip)
    if not weight[used].any():
        raise InputError("every row after burn-in has the weight 0.")
    # The weights of all files share one free scale. We choose the one that keeps their total,
    # unless a row in the burn-in would then overflow.
    log_scale = logsumexp(log_new[used]) - np.log(weight[used].sum())
    log_scale = max(log_scale, log_new[kept].max() - _LARGEST_LOG_WEIGHT)
    column = np.zeros(len(weight))
    column[kept] = np.exp(log_new[kept] - log_scale)
    return RowWeights(
        kept=kept,
        used=used,
        column=column,
        old=np.exp(log_old[used] - log_old[used].max()),
        new=np.exp(log_new[used] - log_new[used].max()),
        tail_index=tail_index(weight[used], log_ratio[used]),
    )


def _select_rows(
    files: Mapping[str, slice], minuslogpost: Floats, log_weight: Floats, skip: float | None
) -> tuple[Mask, Mask]:
    """The rows to write, and the rows after burn-in."""
    kept = np.ones(len(log_weight), dtype=bool)
    used = np.ones(len(log_weight), dtype=bool)
    burn_in = BURN_IN if skip is None else skip
    for number, rows in files.items():
        n_rows = rows.stop - rows.start
        n_burn_in = round(burn_in * n_rows) if burn_in < 1 else int(burn_in)
        if n_burn_in >= n_rows:
            raise InputError(
                f"--skip {burn_in:g} leaves none of the {n_rows} rows of file {number}."
            )
        n_removed = n_burn_in
        if skip is None:
            n_removed = _count_swamping_rows(minuslogpost[rows], log_weight[rows], n_burn_in)
        kept[rows.start : rows.start + n_removed] = False
        used[rows.start : rows.start + n_burn_in] = False
    return kept, used


def _count_swamping_rows(minuslogpost: Floats, log_weight: Floats, n_burn_in: int) -> int:
    """How many of a file's first rows must go, even though the user removes no burn-in.

    A chain's first steps may lie far from the peak, where a heavier tail can multiply their weights
    by e^1000. GetDist would then discard every other row as negligible, before it removes any
    burn-in. So we drop those steps if one weighs over ten times more than any later step.
    """
    is_near_peak = minuslogpost <= np.median(minuslogpost[n_burn_in:])
    n_far = min(int(np.argmax(is_near_peak)), n_burn_in)
    if n_far == 0 or log_weight[:n_far].max() <= log_weight[n_far:].max() + math.log(10):
        return 0
    return n_far


def tail_index(weights: Floats, log_ratio: Floats) -> float:
    """k in P(ratio > r) ∝ r^(−1/k), from the top fifth of the old posterior (Hill's estimator).

    For Gaussians k tends to 1 − (old width / new width)². The effective sample size looks better
    when a chain lacks its far samples, but k does not.
    """
    order = np.argsort(log_ratio)[::-1]
    cumulative = np.cumsum(weights[order])
    edge = int(np.searchsorted(cumulative, 0.2 * cumulative[-1]))
    top = order[: edge + 1]
    return float(np.average(log_ratio[top], weights=weights[top]) - log_ratio[order[edge]])


def outgrows_samples(width_ratios: Iterable[float], tail_index: float, temperature: float) -> bool:
    """Whether a wider posterior reaches beyond the old samples.

    ``width_ratios`` holds each parameter's new width over its old one.
    """
    limit = MOST_GROWTH * math.sqrt(temperature)  # a hot chain has samples so much further out
    return tail_index > HEAVY_TAIL or any(ratio > limit for ratio in width_ratios)
