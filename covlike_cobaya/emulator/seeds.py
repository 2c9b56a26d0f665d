"""Mocks that have the same index at different design points, and so may share a random seed.

Noise that the points share does not average away over the design. It also varies smoothly with the
parameters, so it looks like signal. We therefore measure how much is shared, which we call the
*pairing*, and when we hold a seed out we do so at all points at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.special import gammainc

from covlike_cobaya.emulator.gaussian_process import typical_kernel
from covlike_cobaya.stats.arrays import Floats, Indices

#: The pairing is capped, because identical noise at two points would make it singular.
_MOST_SHARED = 0.98
#: The points count as sharing their seeds if the average pairing of two of them is above this.
_SHARED_ABOVE = 0.2
#: Means alone are taken to share noise if chance makes them so smooth less often than this.
_SIGNIFICANCE = 1e-3
#: Stands in for zero in a denominator.
_TINY = 1e-300


def helmert_contrasts(table: Floats) -> Floats:
    """Turn n mocks into n − 1 uncorrelated rows, with the mocks' covariance and the mean zero.

    Row k compares mock k + 1 with the mean of those before it. We use these *contrasts* in place of
    residuals about the mean, because some can be held out and leave no trace in the rest. Row k
    also comes from the same seeds at every point.
    """
    # Subtracting the first mock makes the contrasts of a constant bin exactly zero.
    shifted = table - table[0]
    n_before = np.arange(1, len(table))[:, None]
    mean_before = shifted.cumsum(axis=0)[:-1] / n_before
    return (shifted[1:] - mean_before) * np.sqrt(n_before / (n_before + 1))


def find_pairing(contrasts: Sequence[Floats]) -> Floats:
    """The correlation between points of the contrasts with the same index: (n_points, n_points).

    It is averaged over the bins. It is then shrunk toward the identity by the share of it that
    chance explains (Schäfer & Strimmer 2005), so independent seeds give about the identity.
    """
    lengths = np.array([len(rows) for rows in contrasts])
    identity = np.eye(len(lengths))
    standardized = [_normalize(rows, axis=0) * np.sqrt(len(rows)) for rows in contrasts]
    if not any(rows.any() for rows in standardized):
        return identity
    whitening, n_independent_bins = _whitening_of_bins(standardized)
    measured = _correlations_between_points([rows @ whitening for rows in standardized])

    n_common_seeds = np.minimum.outer(lengths, lengths)
    is_pair = (identity == 0) & (n_common_seeds > 0)
    measured = np.where(is_pair, measured, 0)
    squares_by_chance = (1 / (n_independent_bins * n_common_seeds[is_pair])).sum()
    real_share = max(0.0, 1 - squares_by_chance / max((measured**2).sum(), _TINY))
    # With unequal numbers of mocks the result might not be positive definite, so we shrink it
    # further if that is needed.
    lowest_eigenvalue = np.linalg.eigvalsh(measured)[0]
    safe_share = _MOST_SHARED / max(-lowest_eigenvalue, _TINY)
    return identity + measured * min(real_share, safe_share)


def _whitening_of_bins(standardized: Sequence[Floats]) -> tuple[Floats, float]:
    """A matrix that decorrelates the bins, and how many independent bins are left after it.

    With it, a strong mode that is common to all bins counts once, as it does in a χ².
    """
    lengths = [len(rows) for rows in standardized]
    n_seeds, n_data = max(lengths), standardized[0].shape[1]
    # Each seed counts once, however many points have it.
    n_points_with_seed = _has_seed(lengths).sum(axis=1, keepdims=True)
    stacked = np.vstack([rows / np.sqrt(n_points_with_seed[: len(rows)]) for rows in standardized])
    correlation = stacked.T @ stacked / n_seeds
    # With few seeds, full whitening would remove the shared noise itself. So the fewer there are,
    # the more of the identity we mix in.
    blend = min(1, n_data / n_seeds)
    values, vectors = np.linalg.eigh((1 - blend) * correlation + blend * np.eye(n_data))
    whitening = vectors / np.sqrt(values)
    remaining = whitening.T @ correlation @ whitening
    return whitening, np.trace(remaining) ** 2 / (remaining**2).sum()


def _correlations_between_points(white: Sequence[Floats]) -> Floats:
    """The correlation of each two points' rows, over the seeds that both have."""
    lengths = np.array([len(rows) for rows in white])
    correlations = np.zeros((len(white), len(white)))
    # The lengths rise, so a pair is last written with all of its common seeds.
    for length in np.unique(lengths[lengths > 0]):
        long_enough = np.flatnonzero(lengths >= length).tolist()
        flat = _normalize(np.array([white[i][:length].ravel() for i in long_enough]), axis=1)
        correlations[np.ix_(long_enough, long_enough)] = flat @ flat.T
    return correlations


def guess_pairing(points: Floats, means: Floats, noise: Floats) -> Floats:
    """The pairing, if we have only each point's whitened mean and the variance of its ``noise``.

    Shared noise leaves the means smoother over the design than independent noise would. Any
    roughness of the signal is mistaken for independent noise, so the guess errs on the low side.
    """
    n_points, n_data = means.shape
    smooth, rough = smooth_and_rough(points)
    # Leave out the few combinations of bins that hold most of the signal.
    n_signal = min(points.shape[1] + 2, n_data // 2, len(smooth))
    quiet_directions = np.linalg.svd(smooth @ means)[2][n_signal:]
    squares = (rough @ means @ quiet_directions.T) ** 2
    expected_if_independent = (rough**2 @ noise @ quiet_directions.T**2).sum()
    unshared = squares.sum() / expected_if_independent
    # The lower tail of a χ² distribution, with one degree of freedom for each square.
    p_value = gammainc(squares.size / 2, unshared * squares.size / 2)
    shared = 0.0 if p_value > _SIGNIFICANCE else min(1 - unshared, _MOST_SHARED)
    return shared + (1 - shared) * np.eye(n_points)


def smooth_and_rough(points: Floats) -> tuple[Floats, Floats]:
    """Orthonormal differences between the points, as rows: the smoother half, and the rougher.

    A smooth function of the parameters shows mostly in the first, and independent noise in both.
    """
    differences = helmert(len(points))
    _, vectors = np.linalg.eigh(differences @ typical_kernel(points) @ differences.T)
    roughest_first = vectors.T @ differences
    half = len(roughest_first) // 2
    return roughest_first[half:], roughest_first[:half]


def unshared_excess(contrasts: Sequence[Floats], variances: Floats, pairing: Floats) -> Floats:
    """Along each mode, the variance that a point has on its own, beyond what the pairing allows.

    The pairing is an average over the bins, but along the signal often far less noise is shared.
    ``contrasts`` holds each point's contrasts along the modes, and ``variances`` their expected
    variance. Both that and the result have the shape (n_points, n_modes).
    """
    excess = np.zeros_like(variances)
    usable = [i for i, rows in enumerate(contrasts) if len(rows) >= 3]
    if len(usable) < 2:
        return excess
    n_seeds = min(len(contrasts[i]) for i in usable)
    standardized = np.array([contrasts[i][:n_seeds] / np.sqrt(variances[i]) for i in usable])
    usable_pairing = pairing[np.ix_(usable, usable)]
    for mode in range(variances.shape[1]):
        relative = _relative_excess(standardized[:, :, mode], usable_pairing)
        excess[usable, mode] = relative * variances[usable, mode]
    return excess


def _relative_excess(standardized: Floats, pairing: Floats) -> Floats:
    """`unshared_excess` for one mode, from (n_points, n_seeds) contrasts of variance 1.

    We predict each point's contrasts from a weighted mean of the other points', and compare what
    is left with what the pairing expects. A regression on each other point by itself would
    overfit, because the pairing was measured on these same few seeds.
    """
    n_points, n_seeds = standardized.shape
    identity = np.eye(n_points)
    weights = np.ones(n_points)
    for _ in range(4):  # Each round gives the noisy points less weight in the mean.
        mean_of_others = (1 - identity) * weights
        covariances = mean_of_others @ pairing
        slopes = covariances.diagonal() / (covariances @ mean_of_others.T).diagonal()
        remove_prediction = identity - slopes[:, None] * mean_of_others
        expected = (remove_prediction @ pairing @ remove_prediction.T).diagonal()
        found = np.mean((remove_prediction @ standardized) ** 2, axis=1)
        weights = 1 / np.maximum(expected, found)
    relative_error = np.sqrt(2 / n_seeds)
    is_significant = found > expected * (1 + 2 * relative_error)
    return np.where(is_significant, found - expected, 0.0)


def seed_weights(lengths: Sequence[int], pairing: Floats) -> list[Floats]:
    """What each contrast of each point is worth to a covariance, given how many each point has.

    It is 1 if no other point shares that seed, and 1/n if n points have just the same noise.
    """
    n_copies = _has_seed(lengths) @ pairing**2
    return [1 / n_copies[:length, point] for point, length in enumerate(lengths)]


class FoldLabels(NamedTuple):
    """A division of every point's rows into the folds of a cross-validation."""

    #: For each point, the fold of each of its rows.
    by_point: list[Indices]
    #: Whether a fold holds the same seeds at every point.
    aligned: bool


def label_folds(lengths: Sequence[int], pairing: Floats, n_folds: int) -> FoldLabels:
    """Deal each point's rows out to the folds in turn, given how many rows each point has.

    If there are too few seeds to fill the folds, each point starts at a different fold. That lets
    shared noise leak between the folds, so we put up with fewer seeds if they are shared.
    """
    n_points = len(pairing)
    off_diagonal_sum = pairing.sum() - n_points
    seeds_are_shared = off_diagonal_sum > _SHARED_ABOVE * n_points * (n_points - 1)
    aligned = max(lengths) >= (3 if seeds_are_shared else 5)
    labels = []
    for point, length in enumerate(lengths):
        first_fold = 0 if aligned else point
        labels.append((first_fold + np.arange(length)) % n_folds)
    return FoldLabels(labels, aligned)


def _has_seed(lengths: Sequence[int]) -> np.ndarray:
    """Whether each point has each seed, of shape (n_seeds, n_points)."""
    return np.arange(max(lengths))[:, None] < np.asarray(lengths)


def _normalize(array: Floats, axis: int) -> Floats:
    """Scale the vectors along an axis to the length 1. Vectors of zeros are left as they are."""
    norm = np.sqrt((array * array).sum(axis=axis, keepdims=True))
    return array / np.where(norm > 0, norm, 1)
