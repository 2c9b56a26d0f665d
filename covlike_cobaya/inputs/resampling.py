"""Jackknife and bootstrap resamplings of one survey, in place of independent simulations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import fdtr

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_choice, as_count
from covlike_cobaya.stats.arrays import Floats

#: `check_distance` looks at no more simulations and bins than these, to stay cheap.
PROBE_SIMS, _PROBE_BINS = 500, 32
#: The chance that it warns of Gaussian data that are just like the simulations is below this.
_FALSE_ALARM = 1e-4


@dataclass(frozen=True)
class Resampling:
    """What the options ``resampling`` and ``n_patches`` mean for a covariance."""

    #: By which the sample covariance of the rows, or the given covariance, is multiplied.
    factor: float
    #: How many independent simulations it is worth.
    n_sims: int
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


def resample(kind: str, count: int | None, n_patches: int | None, rows: bool) -> Resampling:
    """The effect of ``count`` resamplings, given as ``rows`` or else as their covariance."""
    if count is None or n_patches is None:
        things = "patches" if kind == "jackknife" else "resamplings"
        raise InputError(
            f"resampling: {kind} with a ready covariance needs n_sims, the number of {things} "
            "that made it. Add n_sims."
        )
    n = n_patches
    if kind == "jackknife":
        if count > n:
            raise InputError(
                f"a jackknife of {n} patches (n_patches) has {n} resamplings, each with one patch "
                f"left out, but there are {count}. Check n_patches; if a row holds the whole "
                "survey, leave it out with exclude."
            )
        factor, n_sims = (n - 1) ** 2 / n if rows else 1.0, count
        meaning = (
            f"each row is taken to leave out one patch, so the deviations from their mean are "
            f"multiplied by (N - 1)/sqrt(N) = {factor**0.5:.4g}"
            if rows
            else "the matrix is taken to be (N - 1)/N times the sum of the rows' squared "
            "deviations, as jackknife codes give it, and is not rescaled"
        )
    else:  # 1/(n_sims − 1) = 1/(n − 1) + 1/(count − 1), rounded down in whole numbers
        factor, n_sims = n / (n - 1), 1 + (n - 1) * (count - 1) // (n + count - 2)
        taken = "" if rows else "taken to be their plain sample covariance, and "
        meaning = f"the matrix of {count} resamplings is {taken}multiplied by N/(N - 1)"
        if n_sims < 2:
            raise InputError(f"{count} bootstrap resamplings are too few for a covariance.")
    note = f"{kind} of N = {n} patches: {meaning}. It counts as {n_sims} simulations."
    return Resampling(factor, n_sims, note)


def check_distance(data: Floats, rows: Floats, scale: float) -> tuple[str, ...]:
    """Warn if the data lie far nearer the mean of the simulations than a simulation does.

    The test is the lower tail of Hotelling's T², on so few bins that ``rows`` can estimate their
    covariance. ``rows`` are unscaled, and the data should have ``scale`` times their variance.
    """
    n = len(rows)
    varying = np.flatnonzero(np.ptp(rows, axis=0) > 0)
    count = min(len(varying), _PROBE_BINS, n // 2)
    # Data that are a mean of some of these very rows lie nearest: allow for that.
    variance = scale - 1 / n
    if count < 2 or variance < 0.5 / n:
        return ()
    bins = varying[np.linspace(0, len(varying) - 1, count).round().astype(int)]
    mean, sigma = rows[:, bins].mean(axis=0), rows[:, bins].std(axis=0)
    left, lengths, right = np.linalg.svd((rows[:, bins] - mean) / sigma, full_matrices=False)
    rank = int((lengths > 1e-6 * lengths[0]).sum())
    white = right[:rank] @ ((data[bins] - mean) / sigma) / lengths[:rank]
    ours, theirs = white @ white / variance, (left[:, :rank] ** 2).sum(axis=1)
    # Heavy tails put many simulations near the mean, so the data must be nearer than all of them.
    ratio = ours / np.median(theirs)
    if fdtr(rank, n - rank, ours * (n - rank) / rank) > _FALSE_ALARM or ours > theirs.min() / 2:
        return ()
    return (
        "the data lie far nearer the mean of the simulations than a simulation does: their "
        f"chi-squared against it is {ratio:.2g} of a simulation's. If the simulations are "
        "resamplings of these data, the error bars are wrong until you add resampling: jackknife, "
        "or resampling: bootstrap with n_patches. If the data are a mean of N mocks, set "
        "covariance_scale to 1/N; for a forecast without noise, use MatchingGaussian.",
    )
