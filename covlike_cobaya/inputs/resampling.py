"""Jackknife and bootstrap resamplings of one survey, in place of independent simulations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import fdtr

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_choice, as_count
from covlike_cobaya.stats.arrays import Floats

#: To stay cheap, `check_distance` needs no more mocks than this, and looks at no more bins.
PROBE_SIMS = 500
_PROBE_BINS = 32
#: The chance that it warns of Gaussian data that are just like the mocks is below this.
_FALSE_ALARM = 1e-4
#: A direction in which the mocks scatter by less than this part of the most is only rounding.
_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class ResamplingEffect:
    """What the options ``resampling`` and ``n_patches`` mean for a covariance."""

    #: Multiplies the sample covariance of the resamplings, or the covariance that was given.
    factor: float
    #: How many independent simulations the result is worth.
    n_sims: int
    #: Tells the user what was done.
    note: str


def check_resampling(kind: Any, n_patches: Any) -> int | None:
    """Check the two options against each other, and return ``n_patches`` as a number."""
    if kind is not None:
        as_choice(kind, "resampling", ("jackknife", "bootstrap"))
    if kind is None and n_patches is not None:
        raise InputError(
            "n_patches applies only to resamplings of one survey. Add resampling: jackknife or "
            "resampling: bootstrap, or remove n_patches."
        )
    if kind == "bootstrap" and n_patches is None:
        raise InputError(
            "resampling: bootstrap needs n_patches, the number of regions that were resampled. "
            "That number, not the number of resamplings, limits how well the covariance is known. "
            "Add n_patches."
        )
    return None if n_patches is None else as_count(n_patches, "n_patches", minimum=3)


def resampling_effect(
    kind: str, n_resamplings: int | None, n_patches: int | None, from_rows: bool
) -> ResamplingEffect:
    """The effect of resamplings that the user gave as rows, or else as a ready covariance."""
    if n_resamplings is None or n_patches is None:
        things = "patches" if kind == "jackknife" else "resamplings"
        raise InputError(
            f"resampling: {kind} with a ready covariance needs n_sims, the number of {things} "
            "that made it. Add n_sims."
        )
    if kind == "jackknife":
        return _jackknife(n_resamplings, n_patches, from_rows)
    return _bootstrap(n_resamplings, n_patches, from_rows)


def _jackknife(n_resamplings: int, n_patches: int, from_rows: bool) -> ResamplingEffect:
    if n_resamplings > n_patches:
        raise InputError(
            f"a jackknife of {n_patches} patches (n_patches) has {n_patches} resamplings, each "
            f"with one patch left out, but there are {n_resamplings}. Check n_patches; if a row "
            "holds the whole survey, leave it out with exclude."
        )
    if from_rows:
        factor = (n_patches - 1) ** 2 / n_patches
        meaning = (
            "each row is taken to leave out one patch, so the deviations from their mean are "
            f"multiplied by (N - 1)/sqrt(N) = {factor**0.5:.4g}"
        )
    else:
        factor = 1.0
        meaning = (
            "the matrix is taken to be (N - 1)/N times the sum of the rows' squared deviations, "
            "as jackknife codes give it, and is not rescaled"
        )
    note = _note("jackknife", n_patches, meaning, n_resamplings)
    return ResamplingEffect(factor, n_resamplings, note)


def _bootstrap(n_resamplings: int, n_patches: int, from_rows: bool) -> ResamplingEffect:
    # The noise from few patches and the noise from few resamplings add up:
    # 1/(n_sims − 1) = 1/(n_patches − 1) + 1/(n_resamplings − 1). We round n_sims down.
    n_sims = 1 + (n_patches - 1) * (n_resamplings - 1) // (n_patches + n_resamplings - 2)
    if n_sims < 2:
        raise InputError(f"{n_resamplings} bootstrap resamplings are too few for a covariance.")
    assumed = "" if from_rows else "taken to be their plain sample covariance, and "
    meaning = f"the matrix of {n_resamplings} resamplings is {assumed}multiplied by N/(N - 1)"
    note = _note("bootstrap", n_patches, meaning, n_sims)
    return ResamplingEffect(n_patches / (n_patches - 1), n_sims, note)


def _note(kind: str, n_patches: int, meaning: str, n_sims: int) -> str:
    return f"{kind} of N = {n_patches} patches: {meaning}. It counts as {n_sims} simulations."


def check_distance(data: Floats, simulations: Floats, scale: float) -> tuple[str, ...]:
    """Warn if the data lie far nearer the mean of the mocks than a mock does.

    That happens if the mocks are really resamplings of the data. The test is the lower tail of
    Hotelling's T², on so few bins that the mocks can estimate their covariance. ``simulations``
    are not yet rescaled, and the data should have ``scale`` times their variance.
    """
    n_sims = len(simulations)
    varying = np.flatnonzero(np.ptp(simulations, axis=0) > 0)
    n_bins = min(len(varying), _PROBE_BINS, n_sims // 2)
    # The data may rightly be the mean of some of these very mocks. Their distance from the mean
    # of all then has the least variance that it can have, which is this many times a mock's.
    variance = scale - 1 / n_sims
    if n_bins < 2 or variance < 0.5 / n_sims:
        return ()
    bins = varying[np.linspace(0, len(varying) - 1, n_bins).round().astype(int)]
    data_distance, mock_distances, rank = _squared_distances(data[bins], simulations[:, bins])
    data_distance /= variance
    # fdtr is the cumulative F distribution, which T² follows when it is scaled in this way.
    chance = fdtr(rank, n_sims - rank, data_distance * (n_sims - rank) / rank)
    # Heavy tails put many mocks near the mean, so the data must also be nearer than all of them.
    if chance > _FALSE_ALARM or data_distance > mock_distances.min() / 2:
        return ()
    ratio = data_distance / np.median(mock_distances)
    return (
        "the data lie far nearer the mean of the simulations than a simulation does: their "
        f"chi-squared against it is {ratio:.2g} of a simulation's. If the simulations are "
        "resamplings of these data, the error bars are wrong until you add resampling: jackknife, "
        "or resampling: bootstrap with n_patches. If the data are a mean of N mocks, set "
        "covariance_scale to 1/N; for a forecast without noise, use MatchingGaussian.",
    )


def _squared_distances(data: Floats, simulations: Floats) -> tuple[float, Floats, int]:
    """χ²/(n_sims − 1) from the mocks' mean, for the data and for each mock; and the rank.

    The rank is the number of directions in which the mocks scatter. Only those count.
    """
    mean, sigma = simulations.mean(axis=0), simulations.std(axis=0)
    white_mocks, spreads, directions = np.linalg.svd(
        (simulations - mean) / sigma, full_matrices=False
    )
    rank = np.count_nonzero(spreads > _RANK_TOLERANCE * spreads[0])
    white_data = directions[:rank] @ ((data - mean) / sigma) / spreads[:rank]
    return float(white_data @ white_data), (white_mocks[:, :rank] ** 2).sum(axis=1), int(rank)
