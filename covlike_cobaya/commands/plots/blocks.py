"""The data beside their best fit, in the plot of `covlike check`.

A data vector often joins several *blocks*, such as the multipoles of a power spectrum. Each gets
a panel of its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, NullFormatter

from covlike_cobaya.commands.plots.style import BLUE
from covlike_cobaya.diagnostics.check.results import FittedBins
from covlike_cobaya.stats.arrays import Floats, Indices

#: Data with more blocks than this are drawn in one panel, against the number of the bin.
_MOST_BLOCKS = 12


@dataclass(frozen=True, eq=False)
class PlottedBlock:
    """The bins of one panel, sorted by their position along its axis."""

    title: str
    #: Whether ``positions`` holds the data's coordinate x. If not, it holds the bins' numbers.
    has_x: bool
    positions: Floats | Indices
    data: Floats
    residual: Floats
    sigma: Floats


def split_into_blocks(fitted: FittedBins) -> list[PlottedBlock]:
    """What to draw in each panel."""
    starts, x = _block_starts(fitted), fitted.x
    if len(starts) >= _MOST_BLOCKS:
        starts, x = [], None
    if x is not None and not np.isfinite(x).all():
        x = None
    positions = fitted.bins if x is None else x

    blocks = []
    for number, indices in enumerate(np.split(np.arange(len(fitted.data)), starts), start=1):
        order = indices[np.argsort(positions[indices], kind="stable")]
        block = PlottedBlock(
            title=f"Data and best fit, block {number}" if starts else "Data and best fit",
            has_x=x is not None,
            positions=positions[order],
            data=fitted.data[order],
            residual=fitted.residual[order],
            sigma=fitted.sigma[order],
        )
        blocks.append(block)
    return blocks


def _block_starts(fitted: FittedBins) -> list[int]:
    """The first bin of each block after the first."""
    declared = np.cumsum(fitted.block_sizes or ())[:-1].astype(int).tolist()
    if fitted.x is None:
        return declared
    # Where x jumps back against its usual direction, another block begins.
    directions = np.sign(np.diff(fitted.x))
    usual_direction = np.sign(directions.sum())
    jumps = np.flatnonzero(directions * usual_direction < 0) + 1
    starts = sorted({*declared, *jumps.tolist()})
    # Very many jumps mean only that x is in no order.
    if len(starts) < min(_MOST_BLOCKS, len(fitted.x) / 3):
        return starts
    return declared


def draw_block(block: PlottedBlock, place: Any) -> None:
    """The data and the best fit, above their difference in error bars."""
    top, bottom = place.subplots(2, 1, sharex=True, height_ratios=[2.2, 1])
    x, best_fit = block.positions, block.data - block.residual
    top.errorbar(x, block.data, block.sigma, fmt="k.", markersize=4, linewidth=0.7, label="data")
    marker = "_" if len(x) == 1 else ""  # A line through one point would not show.
    top.plot(x, best_fit, color=BLUE, marker=marker, label="best fit", zorder=3)
    top.set_title(block.title)
    top.legend(fontsize="x-small")
    if _spans_factor(block.data - block.sigma, 100):
        top.set_yscale("log")

    bottom.axhspan(-1, 1, color="0.9")
    bottom.plot(x, block.residual / block.sigma, "k.", markersize=4)
    bottom.set(xlabel="x" if block.has_x else "bin", ylabel="residual / σ")
    bottom.xaxis.set_major_locator(MaxNLocator(6, integer=not block.has_x))
    if block.has_x and _is_spaced_logarithmically(x):
        bottom.set_xscale("log")
        bottom.xaxis.set_minor_formatter(NullFormatter())


def _is_spaced_logarithmically(x: Floats | Indices) -> bool:
    """Whether sorted values span a decade, and crowd at their low end."""
    midway = (x[0] + x[-1]) / 2
    return _spans_factor(x, 10) and bool(np.median(x) < 0.7 * midway)


def _spans_factor(values: Floats | Indices, factor: float) -> bool:
    """Whether all are positive, and the largest is over ``factor`` times the smallest."""
    return bool(values.min() > 0 and values.max() > factor * values.min())
