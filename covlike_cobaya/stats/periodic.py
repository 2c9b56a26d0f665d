"""Periodic parameters, such as a phase. Values a whole period apart mean the same.

The two ends of such a parameter's range are one place, the *seam*. It is no wall, so fits and
averages first move it to the far side of the circle.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.stats.arrays import Floats


def nearest_to(centre: ArrayLike, values: ArrayLike, periods: ArrayLike) -> Floats:
    """The values, moved by whole periods to lie nearest ``centre``. A period of 0 moves nothing."""
    values, periods = np.asarray(values, dtype=float), np.asarray(periods, dtype=float)
    with np.errstate(all="ignore"):
        turns = np.round((values - centre) / periods)
        return np.where(periods > 0, values - turns * periods, values)


def circular_mean(values: Floats, weights: Floats, period: float) -> float:
    """The direction of the values' weighted sum, with each value drawn as an arrow on a circle."""
    arrows = np.exp(2j * np.pi * values / period)
    return float(np.angle(weights @ arrows)) * period / (2 * np.pi)


@dataclass(frozen=True)
class TurnedPrior:
    """A periodic parameter's frozen SciPy ``prior``, with its seam opposite to ``centre``."""

    prior: Any
    centre: float

    def support(self) -> tuple[float, float]:
        low, high = self.prior.support()
        return self.centre - (high - low) / 2, self.centre + (high - low) / 2

    def logpdf(self, values: Floats) -> Floats:
        low, high = self.prior.support()
        in_range = nearest_to((low + high) / 2, values, high - low).clip(low, high)
        is_inside = np.abs(values - self.centre) <= (high - low) / 2
        return np.where(is_inside, self.prior.logpdf(in_range), -np.inf)

    def ppf(self, levels: ArrayLike) -> Floats:
        """The quantiles of the prior as it was given. They serve only to measure its width."""
        return self.prior.ppf(levels)
