"""Broad modes: the few smooth shapes in which all the bins of a block move together.

A target knows only about nearby bins, so it misses the variance of these modes. Models are smooth
too, so these are the directions that set their error bars. Their variance is therefore measured.
"""

from dataclasses import dataclass

import numpy as np

from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.calibration.neighbours import Layout

#: A block has this many modes, but never more than half as many as it has bins.
_MODES_PER_BLOCK = 6
#: The first few modes of a block hold most of what a target misses.
_BROADEST = 3
#: The mocks' mean is a mode only if it stands this many standard errors above zero.
_SIGMAS_OF_MEAN = 2

#: Two modes' correlation is judged beside those of modes whose ln(level + 2) is about this close.
_LEVEL_WINDOW = 0.3
#: A single correlation is believed once its squared significance passes this.
_LONE_SIGNIFICANCE = 6
#: The broadest modes of one block are assumed to correlate this much more than noise would.
_PRIOR_SIGNAL = 30


@dataclass(frozen=True, eq=False)
class Modes:
    """The broad modes of all blocks, the smoothest first."""

    #: (n_data, n_modes). Each column is zero outside its block.
    shapes: Floats
    #: Each mode's block, and its level there: 0 for the smoothest.
    block: Indices
    level: Indices
    #: (n_data,): the first shape of every block at once, which is the overall amplitude.
    overall: Floats

    @classmethod
    def of(cls, layout: Layout, mean: Floats, sigma: Floats, n_sims: int) -> "Modes":
        """The modes for simulations with this mean and these smoothed standard deviations."""
        columns, blocks, overall = [], [], np.empty(len(mean))
        levels: list[int] = []
        for block, size in enumerate(layout.sizes):
            inside, count = layout.block == block, min(_MODES_PER_BLOCK, size // 2)
            own = _block_shapes(mean[inside], sigma[inside], n_sims)
            overall[inside] = own[:, 0]
            columns.append(np.zeros((len(mean), count)))
            columns[-1][inside] = np.linalg.qr(own)[0][:, :count]
            blocks += [block] * count
            levels += range(count)
        order = np.argsort(levels, kind="stable")
        block_of, level_of = np.array([blocks, levels], dtype=np.intp)[:, order]
        return cls(np.hstack(columns)[:, order], block_of, level_of, overall)

    @property
    def broadest(self) -> Floats:
        """The shapes of the first few modes of each block."""
        return self.shapes[:, self.level < _BROADEST]

    def covariance(self, amplitudes: Floats, triangle: Floats, n_groups: int) -> Floats:
        """The covariance of the modes' amplitudes, which are given as (n_sims, n_modes).

        The upper ``triangle`` turns them into amplitudes that the target takes to be uncorrelated.
        Their sample covariance would be too noisy to invert. So each mode in turn is regressed out
        of the later ones, and each slope is shrunk toward zero by the share of it that seems to be
        noise. Variances are not shrunk.
        """
        left = amplitudes @ triangle.T
        slopes = np.eye(len(self.level))
        for mode in range(len(self.level) - 1):
            own, later = left[:, mode], left[:, mode + 1 :]
            raw_slopes = own @ later / (own @ own)
            significance = n_groups * raw_slopes**2 * (own @ own) / (later**2).sum(axis=0)
            signal = self._signal_to_noise(mode, significance)
            slopes[mode + 1 :, mode] = raw_slopes * signal / (1 + signal)
            later -= np.outer(own, slopes[mode + 1 :, mode])
        root = np.linalg.solve(triangle, slopes * np.sqrt((left**2).mean(axis=0)))
        return root @ root.T

    def _signal_to_noise(self, mode: int, significance: Floats) -> Floats:
        """For the slope of each later mode on this one: its true square over its noise's.

        ``significance`` is each slope's square over its noise's, which is about 1 for pure noise.
        """
        level = self.level[mode + 1 :]
        same_block = self.block[mode + 1 :] == self.block[mode]
        distance = np.subtract.outer(np.log(level + 2), np.log(level + 2)) / _LEVEL_WINDOW
        weights = np.exp(-(distance**2) / 2) * np.equal.outer(same_block, same_block)
        weights /= weights.sum(axis=1, keepdims=True)
        standard_error = np.sqrt(2 * (weights**2).sum(axis=1))
        of_similar_modes = weights @ significance - 1 - standard_error
        measured = np.maximum(of_similar_modes, significance - _LONE_SIGNIFICANCE).clip(min=0)
        return measured + np.where(same_block & (level < _BROADEST), _PRIOR_SIGNAL, 0)


def _block_shapes(mean: Floats, sigma: Floats, n_sims: int) -> Floats:
    """The mean, then σ times a constant, a ramp and cosines."""
    size = len(mean)
    u = (np.arange(size) + 0.5) / size
    waves = [np.cos(np.pi * j * u) for j in range(2, _MODES_PER_BLOCK)]
    shapes = [sigma * shape for shape in (np.ones(size), u, *waves)]
    if n_sims * np.mean((mean / sigma) ** 2) > _SIGMAS_OF_MEAN**2:
        shapes.insert(0, mean)
    return np.column_stack(shapes)
