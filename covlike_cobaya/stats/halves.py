"""Whether the first and the second half of the simulations were made in the same way.

A change of code or settings part of the way through a set shifts the mean or changes the scatter.
A difference is flagged only if it is both significant and large.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arguments import as_simulations
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.gaussianity import leave_one_out_chi2

#: A difference is significant if halves that were made alike would show it this seldom.
_FALSE_ALARM = 0.001
#: It is large if the means are so many σ apart,
_MOST_SHIFT = 0.3
#: or if the scatters are in this ratio.
_MOST_SCATTER_RATIO = 1.05


@dataclass(frozen=True)
class Halves:
    """The result of `compare_halves`: the second half of the simulations against the first."""

    #: The largest difference of the means in a bin or a fitted parameter, in one simulation's σ.
    shift: float
    #: The second half's scatter over the first's: of the whole vector, or of a parameter if that
    #: differs more surely.
    scatter_ratio: float
    #: The chance of such differences between halves made alike, allowing for the number of tests.
    p_value: float
    #: Whether a difference is both significant and large.
    differ: bool


def compare_halves(simulations: ArrayLike, fits: ArrayLike | None = None) -> Halves:
    """Test whether the two halves of the simulations have the same mean and scatter.

    Parameters
    ----------
    simulations
        Shape (n_sims, n_data), in the order in which they were made.
    fits
        Shape (n_sims, n_params): the parameters fitted to each, with one set of weights for all.
    """
    rows = as_simulations(simulations)
    varying = np.ptp(rows, axis=0) > 0
    bins = stats.zscore(rows[:, varying])
    parameters = np.empty((len(rows), 0))
    if fits is not None:
        parameters = stats.zscore(as_simulations(fits))

    first_means, second_means, p_of_shift = _compare_means(np.hstack([bins, parameters]))
    shifts = np.abs(second_means - first_means)
    shifted = (p_of_shift < _FALSE_ALARM) & (shifts > _MOST_SHIFT)

    # A half that scatters more lies further from the mean of all, on average.
    first_scatter, second_scatter, p_of_ratio = _compare_means(_distances(bins, parameters))
    ratios = second_scatter / first_scatter
    large = np.abs(np.log(ratios)) > math.log(_MOST_SCATTER_RATIO)
    uneven = (p_of_ratio < _FALSE_ALARM) & large
    # Report the surest difference. If there is none, argmin gives column 0, the whole vector.
    reported = np.where(uneven, p_of_ratio, np.inf).argmin()

    return Halves(
        shift=float(shifts.max()),
        scatter_ratio=float(ratios[reported]),
        p_value=float(min(p_of_shift.min(), p_of_ratio.min(), 1)),
        differ=bool(shifted.any() or uneven.any()),
    )


def _distances(bins: Floats, parameters: Floats) -> Floats:
    """How far each simulation lies from the mean, with one column for each way to measure that.

    They are the whole vector without and with its correlations, and then each parameter.
    """
    squares = [(bins**2).sum(axis=1)]
    with suppress(InputError):  # There may be too few simulations to invert their covariance.
        squares.append(leave_one_out_chi2(bins))
    return np.sqrt(np.column_stack([*squares, parameters**2]))


def _compare_means(table: Floats) -> tuple[Floats, Floats, Floats]:
    """Each column's mean in the first and second half, and the chance of so large a difference."""
    middle = len(table) // 2
    first, second = table[:middle], table[middle:]
    # Every column is one test, and two tables share the chance of a false alarm.
    n_tests = 2 * table.shape[1]
    p_values = n_tests * stats.ttest_ind(first, second).pvalue
    return first.mean(axis=0), second.mean(axis=0), p_values
