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
        n_data = len(mean)
        overall = np.empty(n_data)
        shapes_by_block = []
        blocks: list[int] = []
        levels: list[int] = []
        for block, size in enumerate(layout.sizes):
            in_block = layout.block == block
            n_modes = min(_MODES_PER_BLOCK, size // 2)
            own_shapes = _block_shapes(mean[in_block], sigma[in_block], n_sims)
            overall[in_block] = own_shapes[:, 0]
            orthonormal, _ = np.linalg.qr(own_shapes)
            shapes = np.zeros((n_data, n_modes))
            shapes[in_block] = orthonormal[:, :n_modes]
            shapes_by_block.append(shapes)
            blocks.extend([block] * n_modes)
            levels.extend(range(n_modes))
        smoothest_first = np.argsort(levels, kind="stable")
        return cls(
            shapes=np.hstack(shapes_by_block)[:, smoothest_first],
            block=np.array(blocks, dtype=np.intp)[smoothest_first],
            level=np.array(levels, dtype=np.intp)[smoothest_first],
            overall=overall,
        )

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
        n_modes = len(self.level)
        residuals = amplitudes @ triangle.T
        slopes = np.eye(n_modes)
        for mode in range(n_modes - 1):
            own, later = residuals[:, mode], residuals[:, mode + 1 :]
            raw_slopes = own @ later / (own @ own)
            significance = n_groups * raw_slopes**2 * (own @ own) / (later**2).sum(axis=0)
            signal = self._signal_to_noise(mode, significance)
            shrunk_slopes = raw_slopes * signal / (1 + signal)
            slopes[mode + 1 :, mode] = shrunk_slopes
            later -= np.outer(own, shrunk_slopes)  # This is a view, so `residuals` changes too.
        # The residuals now count as independent, and the slopes build the amplitudes from them.
        residual_sigma = np.sqrt((residuals**2).mean(axis=0))
        root = np.linalg.solve(triangle, slopes * residual_sigma)
        return root @ root.T

    def _signal_to_noise(self, mode: int, significance: Floats) -> Floats:
        """For the slope of each later mode on this one: its true square over its noise's.

        ``significance`` is each slope's square over its noise's, which is about 1 for pure noise.
        """
        level = self.level[mode + 1 :]
        same_block = self.block[mode + 1 :] == self.block[mode]

        # One slope says little, so we average over modes of a similar level. Modes of this
        # mode's block are averaged apart from those of other blocks.
        log_level = np.log(level + 2)
        distance = np.subtract.outer(log_level, log_level) / _LEVEL_WINDOW
        same_kind = np.equal.outer(same_block, same_block)
        weights = np.where(same_kind, np.exp(-(distance**2) / 2), 0.0)
        weights /= weights.sum(axis=1, keepdims=True)
        standard_error = np.sqrt(2 * (weights**2).sum(axis=1))
        of_similar_modes = weights @ significance - 1 - standard_error

        of_this_mode_alone = significance - _LONE_SIGNIFICANCE
        measured = np.maximum(of_similar_modes, of_this_mode_alone).clip(min=0)
        assumed = np.where(same_block & (level < _BROADEST), _PRIOR_SIGNAL, 0)
        return measured + assumed


def _block_shapes(mean: Floats, sigma: Floats, n_sims: int) -> Floats:
    """The mean, then σ times a constant, a ramp and cosines."""
    size = len(mean)
    position = (np.arange(size) + 0.5) / size
    waves = [np.cos(np.pi * level * position) for level in range(2, _MODES_PER_BLOCK)]
    shapes = [sigma * shape for shape in (np.ones(size), position, *waves)]
    if n_sims * np.mean((mean / sigma) ** 2) > _SIGMAS_OF_MEAN**2:
        shapes.insert(0, mean)
    return np.column_stack(shapes)
