"""Whether simulations look Gaussian, as every form assumes.

No real simulations are exactly so, and enough of them will prove it. A departure is therefore
flagged only if it is both significant, allowing for the number of tests, and large.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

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
#: A skewness this large, that of a count with a mean of 3, must be exceeded by two errors.
MOST_SKEWNESS = 0.6
#: Such a count is zero in this share of the simulations.
MOST_ZEROS = 0.05
#: How much wider than Hotelling's law the leave-one-out χ² may scatter.
MOST_SPREAD = 1.1
#: An outlier lies this many σ beyond significance, which mildly heavy tails do not reach.
OUTLIER_MARGIN = 1.0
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
        return self.spread > MOST_SPREAD and self.spread_p_value < FALSE_ALARM / 4

    @property
    def passed(self) -> bool:
        """Whether nothing is flagged."""
        flagged = len(self.skewed_bins) + len(self.sparse_bins) + len(self.outliers)
        return not flagged and not self.heavy_tails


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
    pool = as_simulations(simulations)
    size, n_data = pool.shape
    if size < n_data + 2:
        raise InputError(
            f"leaving one out needs {n_data + 2} simulations for {n_data} data points; there are "
            f"{size}. Cut the data."
        )
    pool = pool - pool.mean(axis=0)
    factor = factorize(pool.T @ pool, "the simulations' covariance")
    leverage = (factor.whiten(pool.T) ** 2).sum(axis=0)
    return _against_others(leverage, size)


def check_gaussianity(simulations: ArrayLike, n_averaged: float = 1) -> Gaussianity:
    """Look for skewed and sparse bins, outlying rows, and heavy tails in the rows' χ².

    Parameters
    ----------
    simulations
        Shape (n_sims, n_data), with at least 20 rows.
    n_averaged
        How many such realisations the data are the average of. An average is closer to Gaussian:
        its skewness falls as 1/√n and its excess kurtosis as 1/n. The result describes the average.

    Returns
    -------
    Gaussianity
    """
    pool, n = as_simulations(simulations), max(as_number(n_averaged, "n_averaged"), 1)
    size, n_data = pool.shape
    if size < LEAST_SIMS:
        raise InputError(f"a test of Gaussianity needs {LEAST_SIMS} simulations; there are {size}.")
    constant, zeros = np.ptp(pool, axis=0) == 0, (pool == 0).sum(axis=0)
    often_zero = zeros >= max(MOST_ZEROS * size, 3)
    # One wild row would skew every bin, and a sparse bin would make outliers of sound rows.
    # So the bins are judged without the outliers, and the rows again without the odd bins.
    others = np.delete(pool, _outliers(pool[:, ~(constant | often_zero)])[0], axis=0)
    skewness = stats.skew(others - others[:1])  # exactly zero, and so NaN, in a constant bin
    limit_of_one, limit = (_skewness_limit(max(len(others), 8), n_data, k) for k in (1, n))
    outliers, sigma = _outliers(pool[:, ~often_zero & (np.abs(skewness) <= limit_of_one)])
    skewness /= math.sqrt(n)
    skewed = np.abs(skewness) > limit
    sparse = np.isnan(skewness) | often_zero & ((zeros / size) ** n >= MOST_ZEROS)
    sound = ~(sparse | skewed)
    chi2, spread, p_value = _spread(pool[:, sound], outliers, n)
    overall = spread if sound.all() else _spread(pool[:, ~constant], outliers, n)[1]
    flagged = np.flatnonzero(skewed), np.flatnonzero(sparse), outliers, sigma
    return Gaussianity(skewness, limit, *flagged, chi2, int(sound.sum()), spread, p_value, overall)


def _against_others(leverage: Floats, size: int) -> Floats:
    """Hotelling's T² of a row against the others, from its χ² against all over size − 1."""
    share = leverage * size / (size - 1)
    return (size - 2) * share / (1 - share).clip(min=1e-16)


def _spread(
    pool: Floats, outliers: Indices, n_averaged: float
) -> tuple[Floats | None, float | None, float | None]:
    """Each row's χ², its scatter over that of Hotelling's law, and the chance of more."""
    try:
        chi2 = leave_one_out_chi2(pool)
    except InputError:  # no bins, or a singular covariance, which some classes allow
        return None, None, None
    law = chi2_law(n_data=pool.shape[1], n_sims=len(pool) - 1)
    scores = _as_sigma(law.sf(np.delete(chi2, outliers))).clip(min=-8)
    if (dof := len(scores) - 1) < 1:
        return chi2, None, None
    variance = scores.var(ddof=1)
    spread = math.sqrt(1 + (variance - 1) / n_averaged)
    return chi2, spread, float(stats.chi2.sf(dof * variance, dof))


def _outliers(pool: Floats) -> tuple[Indices, Floats]:
    """Rows far out in their χ² or in a single bin, and how far."""
    size, n_data = pool.shape
    if not n_data:
        return np.empty(0, dtype=np.intp), np.empty(0)
    squares = (pool - pool.mean(axis=0)) ** 2
    worst_bin = _against_others((squares / squares.sum(axis=0)).max(axis=1), size)
    tests = [(chi2_law(n_data=1, n_sims=size - 1).sf(worst_bin), size * n_data)]
    with suppress(InputError):  # a singular covariance
        chi2 = leave_one_out_chi2(pool)
        tests.append((chi2_law(n_data=n_data, n_sims=size - 1).sf(chi2), size))
    sigma = np.zeros(size)
    for chance, n_tests in tests:
        scores = _as_sigma(chance)
        far = scores > _as_sigma(FALSE_ALARM / 4 / n_tests) + OUTLIER_MARGIN
        sigma[far] = np.maximum(sigma, scores)[far]
    rows = np.argsort(-sigma, kind="stable")[: np.count_nonzero(sigma)]
    return rows, sigma[rows]


def _as_sigma(chance: ArrayLike) -> Floats:
    return stats.norm.isf(np.maximum(chance, 1e-300))


def _skewness_limit(size: int, n_data: int, n_averaged: float) -> float:
    """The least skewness that is both large and significant, by D'Agostino's (1970) test."""
    n = float(size)
    error = math.sqrt(6 * (n - 2) / ((n + 1) * (n + 3)) / n_averaged)
    kurtosis = 3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / (n - 2) / (n + 5) / (n + 7) / (n + 9)
    w2 = math.sqrt(2 * (kurtosis - 1)) - 1
    score = float(_as_sigma(FALSE_ALARM / 4 / n_data / 2))
    significant = math.sqrt(2 / (w2 - 1)) * math.sinh(score * math.sqrt(math.log(w2) / 2))
    return max(significant * error, MOST_SKEWNESS + 2 * error)


def __getattr__(name: str) -> Any:  # TEMPORARY ALIAS of Halves and compare_halves
    from covlike_cobaya.stats import halves

    if name in ("Halves", "compare_halves"):
        return getattr(halves, name)
    raise AttributeError(name)
