"""One parameter's results in each of the fitted mocks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from covlike_cobaya.diagnostics.mocks.fits import Fit
from covlike_cobaya.stats.arrays import Floats


@dataclass(frozen=True, eq=False)
class Spread:
    """Each array has one entry a mock, and holds that attribute of its `Fit`."""

    truth: float
    means: Floats
    sigmas: Floats
    below_truth: Floats

    @classmethod
    def of(cls, fits: list[Fit], i: int, truth: float) -> "Spread":
        """For the parameter at position i."""
        return cls(
            truth,
            means=np.array([fit.mean[i] for fit in fits]),
            sigmas=np.array([fit.sigma[i] for fit in fits]),
            below_truth=np.array([fit.below_truth[i] for fit in fits]),
        )

    @property
    def pulls(self) -> Floats:
        """How far each mock's mean lies from the truth, in its own error bars."""
        return (self.means - self.truth) / self.sigmas

    @property
    def pull_mean(self) -> float:
        return float(self.pulls.mean())

    @property
    def pull_scatter(self) -> float:
        return float(self.pulls.std(ddof=1))

    @property
    def levels(self) -> Floats:
        """The probabilities of the central intervals for which `coverage` is given."""
        return np.linspace(0, 1, 101)

    @property
    def coverage(self) -> Floats:
        return coverage(self.below_truth, self.levels)

    @property
    def chance_band(self) -> Floats:
        """The two ends of the range in which honest error bars put `coverage`, 95 % of the time."""
        n_mocks = len(self.means)
        return np.array(stats.binom.interval(0.95, n_mocks, self.levels)) / n_mocks


def coverage(below_truth: Floats, levels: ArrayLike) -> Floats:
    """How often the central interval at each level holds the truth, from `Fit.below_truth`."""
    return np.mean(np.abs(2 * below_truth - 1) <= np.asarray(levels)[..., None], axis=-1)
