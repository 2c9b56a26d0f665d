"""Whether simulations look Gaussian, as every form assumes.

No real simulations are exactly so, and enough of them will prove it. A departure is therefore
flagged only if it is both significant, allowing for the number of tests, and large.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_number
from covlike_cobaya.stats.arguments import as_simulations
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.factor import factorize
from covlike_cobaya.stats.significance import chi2_law

#: The chance that Gaussian simulations reach significance, shared among the four tests.
FALSE_ALARM = 0.01
_ALARM_PER_TEST = FALSE_ALARM / 4
#: A skewness this large, that of a count with a mean of 3, must be exceeded by two errors.
MOST_SKEWNESS = 0.6
#: Such a count is zero in this share of the simulations.
MOST_ZEROS = 0.05
#: How much wider than Hotelling's law the leave-one-out χ² may scatter.
MOST_SPREAD = 1.1
#: An outlier lies this many σ beyond significance, which mildly heavy tails do not reach.
OUTLIER_MARGIN = 1.0
#: With fewer simulations than this, the tests could find nothing.
LEAST_SIMS = 20


@dataclass(frozen=True, eq=False)
class Gaussianity:
    """The result of `check_gaussianity`. Bins and simulations go by position.

    Attributes
    ----------
    skewness, skewness_limit
        Each bin's skewness without the outliers, and the size above which it is flagged.
    skewed_bins, sparse_bins
        The bins beyond that limit, and those that are often exactly zero or constant.
    outliers, outlier_sigma
        The outlying simulations, worst first, and how many Gaussian σ out each one is.
    chi2, n_bins
        `leave_one_out_chi2` over the bins not flagged (None with too few simulations), and
        their number.
    spread, spread_p_value
        Its scatter, without the outliers, over that of Hotelling's law, and the chance of more.
    spread_all_bins
        The same ratio over all the bins that vary, flagged or not.
    """

    skewness: Floats
    skewness_limit: float
    skewed_bins: Indices
    sparse_bins: Indices
    outliers: Indices
    outlier_sigma: Floats
    chi2: Floats | None
    n_bins: int
    spread: float | None
    spread_p_value: float | None
    spread_all_bins: float | None = None

    @property
    def heavy_tails(self) -> bool:
        """Whether ``spread`` is both significant and large."""
        if self.spread is None or self.spread_p_value is None:
            return False
        return self.spread > MOST_SPREAD and self.spread_p_value < _ALARM_PER_TEST

    @property
    def passed(self) -> bool:
        """Whether nothing is flagged."""
        n_flagged = len(self.skewed_bins) + len(self.sparse_bins) + len(self.outliers)
        return n_flagged == 0 and not self.heavy_tails


def leave_one_out_chi2(simulations: ArrayLike) -> Floats:
    """Each row's χ² against the mean and covariance of the others, with one factorisation.

    It is scaled by (n_sims − 1)/n_sims for the noise in their mean. For Gaussian simulations it
    then follows Hotelling's law, ``chi2_law(n_data=n_data, n_sims=n_sims - 1)``.

    Parameters
    ----------
    simulations
        Shape (n_sims, n_data), with n_sims at least n_data + 2.

    Returns
    -------
    ndarray
        Shape (n_sims,).
    """
    rows = as_simulations(simulations)
    n_sims, n_data = rows.shape
    if n_sims < n_data + 2:
        raise InputError(
            f"leaving one out needs {n_data + 2} simulations for {n_data} data points; there are "
            f"{n_sims}. Cut the data."
        )
    deviations = rows - rows.mean(axis=0)
    factor = factorize(deviations.T @ deviations, "the simulations' covariance")
    leverage = (factor.whiten(deviations.T) ** 2).sum(axis=0)
    return _chi2_against_others(leverage, n_sims)


def check_gaussianity(simulations: ArrayLike, n_averaged: float = 1) -> Gaussianity:
    """Look for skewed and sparse bins, outlying rows, and heavy tails in the rows' χ².

    Parameters
    ----------
    simulations
        Shape (n_sims, n_data), with at least 20 rows.
    n_averaged
        How many such realisations the data are the average of. An average is closer to Gaussian:
        its skewness falls as 1/√n and its excess kurtosis as 1/n. The result describes the average.
    """
    rows = as_simulations(simulations)
    n_averaged = max(as_number(n_averaged, "n_averaged"), 1)
    n_sims, n_data = rows.shape
    if n_sims < LEAST_SIMS:
        raise InputError(
            f"a test of Gaussianity needs {LEAST_SIMS} simulations; there are {n_sims}."
        )
    constant = np.ptp(rows, axis=0) == 0
    n_zeros = (rows == 0).sum(axis=0)
    often_zero = n_zeros >= max(MOST_ZEROS * n_sims, 3)

    # One wild row would skew every bin, and a skewed bin would make outliers of sound rows.
    # So the bins are judged without the suspect rows, and then the rows without the odd bins.
    suspects, _ = _outliers(rows[:, ~(constant | often_zero)])
    others = np.delete(rows, suspects, axis=0)
    # Subtracting a row makes a constant bin exactly zero, and so its skewness NaN.
    skewness_of_one = stats.skew(others - others[:1])
    symmetric = np.abs(skewness_of_one) <= _skewness_limit(len(others), n_data, n_averaged=1)
    outliers, outlier_sigma = _outliers(rows[:, symmetric & ~often_zero])

    # From here on we judge the average, which is zero only if all its terms are.
    skewness = skewness_of_one / math.sqrt(n_averaged)
    skewness_limit = _skewness_limit(len(others), n_data, n_averaged)
    skewed = np.abs(skewness) > skewness_limit
    average_often_zero = often_zero & ((n_zeros / n_sims) ** n_averaged >= MOST_ZEROS)
    sparse = np.isnan(skewness) | average_often_zero
    sound = ~(sparse | skewed)

    of_sound_bins = _spread(rows[:, sound], outliers, n_averaged)
    of_all_bins = of_sound_bins
    if not sound.all():
        of_all_bins = _spread(rows[:, ~constant], outliers, n_averaged)
    return Gaussianity(
        skewness=skewness,
        skewness_limit=skewness_limit,
        skewed_bins=np.flatnonzero(skewed),
        sparse_bins=np.flatnonzero(sparse),
        outliers=outliers,
        outlier_sigma=outlier_sigma,
        chi2=of_sound_bins.chi2,
        n_bins=int(sound.sum()),
        spread=of_sound_bins.ratio,
        spread_p_value=of_sound_bins.p_value,
        spread_all_bins=of_all_bins.ratio,
    )


def _chi2_against_others(leverage: Floats, n_sims: int) -> Floats:
    """Hotelling's T² of a row against the others.

    Its ``leverage`` is its χ² against all the rows, itself included, over n_sims − 1.
    """
    share = leverage * n_sims / (n_sims - 1)
    return (n_sims - 2) * share / (1 - share).clip(min=1e-16)


class _Spread(NamedTuple):
    """Each row's χ², its scatter over that of Hotelling's law, and the chance of more."""

    chi2: Floats | None = None
    ratio: float | None = None
    p_value: float | None = None


def _spread(rows: Floats, outliers: Indices, n_averaged: float) -> _Spread:
    try:
        chi2 = leave_one_out_chi2(rows)
    except InputError:  # There are no bins, or the covariance is singular, as some classes allow.
        return _Spread()
    n_sims, n_data = rows.shape
    law = chi2_law(n_data=n_data, n_sims=n_sims - 1)
    # If the rows follow the law, these scores are Gaussian with variance 1. A chance that rounds
    # to 1 would give −inf.
    scores = _as_sigma(law.sf(np.delete(chi2, outliers))).clip(min=-8)
    dof = len(scores) - 1
    if dof < 1:
        return _Spread(chi2)
    variance = scores.var(ddof=1)
    ratio = math.sqrt(1 + (variance - 1) / n_averaged)
    return _Spread(chi2, ratio, float(stats.chi2.sf(dof * variance, dof)))


def _outliers(rows: Floats) -> tuple[Indices, Floats]:
    """The rows that lie far out in a single bin or in their χ², worst first, and how many σ."""
    n_sims, n_data = rows.shape
    if n_data == 0:
        return np.empty(0, dtype=np.intp), np.empty(0)
    squares = (rows - rows.mean(axis=0)) ** 2
    leverage_by_bin = squares / squares.sum(axis=0)
    chi2_of_worst_bin = _chi2_against_others(leverage_by_bin.max(axis=1), n_sims)
    sigma = _sigma_if_far(chi2_of_worst_bin, n_data=1, n_tests=n_sims * n_data)
    with suppress(InputError):  # The covariance may be singular.
        in_all_bins = _sigma_if_far(leave_one_out_chi2(rows), n_data, n_tests=n_sims)
        sigma = np.maximum(sigma, in_all_bins)
    worst_first = np.argsort(-sigma, kind="stable")[: np.count_nonzero(sigma)]
    return worst_first, sigma[worst_first]


def _sigma_if_far(chi2: Floats, n_data: int, n_tests: int) -> Floats:
    """How many Gaussian σ out each row's χ² against the others is; 0 unless it is an outlier."""
    sigma = _as_sigma(chi2_law(n_data=n_data, n_sims=len(chi2) - 1).sf(chi2))
    significant = _as_sigma(_ALARM_PER_TEST / n_tests)
    return np.where(sigma > significant + OUTLIER_MARGIN, sigma, 0.0)


def _as_sigma(chance: ArrayLike) -> Floats:
    """How many σ out a Gaussian's upper tail holds this chance."""
    return stats.norm.isf(np.maximum(chance, 1e-300))


def _skewness_limit(n_sims: int, n_data: int, n_averaged: float) -> float:
    """The least skewness that is both large and significant, by D'Agostino's (1970) test."""
    n = float(max(n_sims, 8))  # The test is defined from 8 on.
    # Between sets of Gaussian simulations, the skewness has this scatter and this kurtosis.
    error = math.sqrt(6 * (n - 2) / ((n + 1) * (n + 3)) / n_averaged)
    kurtosis = 3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / (n - 2) / (n + 5) / (n + 7) / (n + 9)
    # The test turns skewness/error into a Gaussian score with an arcsinh. We go the other way,
    # from the score that is significant among n_data bins with two tails each.
    score = float(_as_sigma(_ALARM_PER_TEST / n_data / 2))
    w_squared = math.sqrt(2 * (kurtosis - 1)) - 1
    stretched = math.sinh(score * math.sqrt(math.log(w_squared) / 2))
    significant = math.sqrt(2 / (w_squared - 1)) * stretched * error
    large = MOST_SKEWNESS + 2 * error
    return max(significant, large)
