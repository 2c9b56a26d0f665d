"""One emulated part as a function of θ: a centre, modes, and a process for each mode's weight."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from covlike_cobaya.emulator.covariance import CovarianceParts
from covlike_cobaya.emulator.gaussian_process import Processes
from covlike_cobaya.stats.arrays import Floats

#: The names of ln D and φ, which `covariance` explains.
COVARIANCE_PARTS = ("variance", "correlation")
#: All the emulated vectors. The mean is emulated after whitening it with the pooled covariance.
PARTS = ("mean", *COVARIANCE_PARTS)


@dataclass(frozen=True, eq=False)
class Surface:
    """The vector center + weights(θ) @ modes."""

    #: (size,).
    center: Floats
    #: (n_modes, size).
    modes: Floats
    #: The variance of the error in each entry that comes from keeping only these modes.
    truncation: float
    processes: Processes

    @property
    def n_modes(self) -> int:
        return len(self.modes)

    def weights(self, point: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of each weight. The variance includes the spread of the draws."""
        means, variances = self.processes.predict(point)
        n_draws = len(means)
        # On so few numbers, sum() is quicker than mean() and var().
        mean = means.sum(axis=0) / n_draws
        return mean, (variances + (means - mean) ** 2).sum(axis=0) / n_draws

    def values(self, points: Floats) -> Floats:
        """The expected vector at each of some points, of shape (len(points), size)."""
        weights = np.array([self.weights(point)[0] for point in points])
        return self.center + weights @ self.modes


def covariance_parts_at(surfaces: Mapping[str, Surface], points: Floats) -> CovarianceParts:
    """The expected ln D and φ at each of some points."""
    return CovarianceParts(
        log_d=surfaces["variance"].values(points), phi=surfaces["correlation"].values(points)
    )
