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
        places = None if x is None else np.asarray(x, dtype=float)
        if places is not None and (places.shape != (n_data,) or not np.isfinite(places).all()):
            raise InputError(
                f"x must hold one finite coordinate for each of the {n_data} data points; it has "
                f"the shape {places.shape}."
            )
        sizes = _block_sizes(n_data, places, block_sizes)
        block = np.repeat(np.arange(len(sizes)), sizes)
        members = np.split(np.arange(n_data), np.cumsum(sizes)[:-1])
        partners = np.full((n_data, len(sizes)), -1)
        for later, own in enumerate(members):
            for earlier, other in enumerate(members[:later]):
                partners[own, earlier] = _same_x(own, other, places)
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
        inside = (bins >= 0)[:, :, None] & (moved >= 0) & (moved < len(self.block))
        inside &= self.block[np.where(inside, moved, 0)] == self.block[bins][:, :, None]
        return np.where(inside, moved, -1).reshape(len(bins), -1)

    def along(self, steps: Sequence[int] | Indices) -> Indices:
        """The pattern of the bins so many steps from each bin, within its block."""
        return self.shifted(np.arange(len(self.block))[:, None], steps)

    def across(self, correlation: Floats) -> Indices:
        """The pattern of the bins at the same x, in the most strongly correlated earlier blocks."""
        found = self.partners >= 0
        rows = np.arange(len(found))[:, None]
        starts = np.flatnonzero(np.diff(self.block, prepend=-1))
        strength = np.add.reduceat(correlation[rows, self.partners] ** 2 * found, starts)
        count = min(_MOST_PARTNERS, int((strength > 0).sum(axis=1).max()))
        strongest = np.argsort(-strength, axis=1, kind="stable")[:, :count]
        return self.partners[rows, strongest[self.block]]


def far_lags(correlation: Floats, n_sims: int, beyond: int) -> Indices:
    """The pattern of the distances at which bins are plainly correlated.

    It finds the blocks of a vector that came with no word on its layout.
    """
    size = len(correlation)
    lags = np.arange(beyond + 1, size)
    sums = np.array([correlation.trace(lag) for lag in lags.tolist()])
    sigmas = np.abs(sums) * np.sqrt(n_sims / (size - lags))
    strongest = np.argsort(-sigmas)[:_MOST_PARTNERS]
    bins = np.arange(size)[:, None] - lags[strongest[sigmas[strongest] > 4]]
    return np.maximum(bins, -1)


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
        sizes = np.diff([0, *(np.flatnonzero(np.diff(x) < 0) + 1), n_data])
        if np.median(sizes) >= 4:  # else x is simply not in order
            return sizes
    return np.array([n_data])


def _same_x(own: Indices, other: Indices, x: Floats | None) -> Indices:
    """For each bin of one block, the bin of another at the same coordinate, or -1."""
    if len(own) == len(other) and (x is None or np.array_equal(x[own], x[other])):
        return other
    if x is None or len(grid := np.unique(x[other])) < 2:
        return np.full(len(own), -1)
    nearest = other[np.abs(x[own, None] - x[other]).argmin(axis=1)]
    inside = (x[own] > 1.5 * grid[0] - grid[1] / 2) & (x[own] < 1.5 * grid[-1] - grid[-2] / 2)
    return np.where(inside, nearest, -1)
