"""Which earlier bins each bin may be correlated with.

A pattern is an array (n_data, k) of bin numbers, with -1 for none. Down a block, each column
keeps one meaning, such as "two bins before" or "the same x in block 0".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats, Indices

#: The most other blocks, or far lags, on which a bin is regressed.
_MOST_PARTNERS = 8
#: A far lag is used if its mean correlation is so many standard errors from zero.
_SIGMAS_OF_LAG = 4


@dataclass(frozen=True, eq=False)
class Layout:
    """How the data vector is cut into blocks, and which bins of two blocks share their x."""

    #: The block of each bin.
    block: Indices
    #: (n_data, n_blocks): the bin at the same x in each earlier block, or -1.
    partners: Indices

    @classmethod
    def of(cls, n_data: int, x: ArrayLike | None, block_sizes: Sequence[int] | None) -> "Layout":
        """Without sizes, a block starts wherever x falls. Without x, equal blocks match up."""
        coordinates = None if x is None else np.asarray(x, dtype=float)
        if coordinates is not None and (
            coordinates.shape != (n_data,) or not np.isfinite(coordinates).all()
        ):
            raise InputError(
                f"x must hold one finite coordinate for each of the {n_data} data points; it has "
                f"the shape {coordinates.shape}."
            )
        sizes = _block_sizes(n_data, coordinates, block_sizes)
        block = np.repeat(np.arange(len(sizes)), sizes)
        members = np.split(np.arange(n_data), np.cumsum(sizes)[:-1])
        partners = np.full((n_data, len(sizes)), -1)
        for later, own in enumerate(members):
            for earlier, other in enumerate(members[:later]):
                partners[own, earlier] = _same_x(own, other, coordinates)
        return cls(block, partners)

    @property
    def sizes(self) -> list[int]:
        return np.bincount(self.block).tolist()

    @property
    def has_partners(self) -> bool:
        return bool((self.partners >= 0).any())

    def shifted(self, bins: Indices, steps: Sequence[int] | Indices) -> Indices:
        """For bins (n_data, k), those so many steps along in the same block: (n_data, k·steps)."""
        moved = bins[:, :, None] + np.asarray(steps, dtype=np.intp)
        exists = (bins >= 0)[:, :, None] & (moved >= 0) & (moved < len(self.block))
        new_block = self.block[np.where(exists, moved, 0)]  # Bin 0 is only a valid index here.
        in_same_block = new_block == self.block[bins][:, :, None]
        return np.where(exists & in_same_block, moved, -1).reshape(len(bins), -1)

    def along(self, steps: Sequence[int] | Indices) -> Indices:
        """The pattern of the bins so many steps from each bin, within its block."""
        return self.shifted(np.arange(len(self.block))[:, None], steps)

    def across(self, correlation: Floats) -> Indices:
        """The pattern of the bins at the same x, in the most strongly correlated earlier blocks."""
        bins = np.arange(len(self.block))[:, None]
        squares = np.where(self.partners >= 0, correlation[bins, self.partners] ** 2, 0.0)
        block_starts = np.flatnonzero(np.diff(self.block, prepend=-1))
        # Entry (i, j) is the sum over block i of its squared correlations with block j.
        strength = np.add.reduceat(squares, block_starts)
        n_kept = min(_MOST_PARTNERS, int((strength > 0).sum(axis=1).max()))
        strongest_blocks = np.argsort(-strength, axis=1, kind="stable")[:, :n_kept]
        return self.partners[bins, strongest_blocks[self.block]]


def far_lags(correlation: Floats, n_sims: int, beyond: int) -> Indices:
    """The pattern of the distances at which bins are plainly correlated.

    It finds the blocks of a vector that came with no word on its layout.
    """
    n_data = len(correlation)
    lags = np.arange(beyond + 1, n_data)
    sums = np.array([correlation.trace(offset=lag) for lag in lags.tolist()])
    # Each sum has n_data − lag terms, and noise gives each term the variance 1/n_sims.
    sigmas = np.abs(sums) * np.sqrt(n_sims / (n_data - lags))
    strongest = np.argsort(-sigmas)[:_MOST_PARTNERS]
    significant = strongest[sigmas[strongest] > _SIGMAS_OF_LAG]
    earlier_bins = np.arange(n_data)[:, None] - lags[significant]
    return np.maximum(earlier_bins, -1)


def _block_sizes(n_data: int, x: Floats | None, given: Sequence[int] | None) -> Indices:
    if given is not None:
        sizes = np.asarray(given)
        whole = sizes.ndim == 1 and sizes.dtype.kind in "iu" and (sizes >= 0).all()
        if not whole or sizes.sum() != n_data:
            raise InputError(
                f"block_sizes must be whole numbers that add up to the {n_data} data points; "
                f"it is {sizes.tolist()}."
            )
        return sizes[sizes > 0].astype(np.intp)
    if x is not None:
        where_x_falls = np.flatnonzero(np.diff(x) < 0) + 1
        sizes = np.diff([0, *where_x_falls, n_data])
        if np.median(sizes) >= 4:  # Shorter runs only mean that x is not in order.
            return sizes
    return np.array([n_data])


def _same_x(own: Indices, other: Indices, x: Floats | None) -> Indices:
    """For each bin of one block, the bin of another at the same coordinate, or -1."""
    no_partners = np.full(len(own), -1)
    if x is None:
        return other if len(own) == len(other) else no_partners
    if np.array_equal(x[own], x[other]):
        return other
    grid = np.unique(x[other])
    if len(grid) < 2:
        return no_partners
    nearest = other[np.abs(x[own, None] - x[other]).argmin(axis=1)]
    # The other block reaches half a step beyond its first and its last coordinate.
    lowest = 1.5 * grid[0] - grid[1] / 2
    highest = 1.5 * grid[-1] - grid[-2] / 2
    return np.where((x[own] > lowest) & (x[own] < highest), nearest, -1)
