"""What the sampler is given, and what it gives back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from covlike_cobaya.stats.arrays import Floats

#: Sampling stops at this error of a mean, in standard deviations. A width, as a share of itself,
#: is held to three quarters of it, which takes about as many points.
WANTED_ERROR = 0.02
_WIDTH_OVER_MEAN = 0.75
#: With a smaller effective number of points, the estimate of the error is itself no guide.
_FEWEST_POINTS = 100

#: A posterior. It takes the sampler's *positions* (n, n_free), and gives the log-posterior (n,) and
#: the *points* (n, n_sampled). A point also has any parameters that the target draws by itself.
Target = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted points of a posterior. Each array has one entry or row a point."""

    positions: Floats
    points: Floats
    log_posterior: Floats
    log_weights: Floats
    #: The `error` of points that are not independent, which their weights cannot tell.
    measured_error: float | None = None

    @classmethod
    def drawn(cls, target: Target, positions: Floats, log_proposal: Floats) -> "Sample":
        """Independent draws from a proposal with this log-density, weighted to follow a target."""
        log_posterior, points = target(positions)
        return cls(positions, points, log_posterior, log_posterior - log_proposal)

    @cached_property
    def weights(self) -> Floats:
        """They add up to 1."""
        return softmax(self.log_weights)

    def tempered(self, n_effective: float) -> Floats:
        """The weights, made more even until they are worth ``n_effective`` points.

        A proposal that is fitted to the few points with large weights would be too narrow.
        """
        n_effective = min(n_effective, np.isfinite(self.log_weights).sum() / 2)
        weights, power = self.weights, 1.0
        while effective_size(weights) < n_effective:
            power *= 0.7
            weights = softmax(power * self.log_weights)
        return weights

    @cached_property
    def error(self) -> float:
        """The largest sampling error of any parameter's mean or width; see `WANTED_ERROR`."""
        if self.measured_error is not None:
            return self.measured_error
        weights = self.weights
        if effective_size(weights) < _FEWEST_POINTS:
            return math.inf
        # These are the squared distances from the mean, in standard deviations.
        squares = (self.points - weights @ self.points) ** 2
        squares /= weights @ squares
        return larger_error(np.sqrt(weights**2 @ squares), np.sqrt(weights**2 @ (squares - 1) ** 2))


def larger_error(of_means: Floats, of_variances: Floats) -> float:
    """One figure for the errors of the means, in σ, and of the variances, as shares of them."""
    of_widths = of_variances / 2
    return float(max(of_means.max(), of_widths.max() / _WIDTH_OVER_MEAN))


def effective_size(weights: Floats) -> float:
    """How many equally weighted points these are worth (Kish's formula)."""
    return 1 / float(weights @ weights)
