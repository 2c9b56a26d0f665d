"""Leave out each design point in turn, and compare a part's error there with the stated one.

The centre, the modes and the weights are found anew without the point. The hyperparameters stay
the emulator's own, because it is their statement of the error that we want to test.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from covlike_cobaya.emulator.gaussian_process import (
    Hyperparameters,
    Processes,
    kernel,
    squared_separations,
)
from covlike_cobaya.emulator.surface import Surface
from covlike_cobaya.emulator.training.basis import Basis, find_basis
from covlike_cobaya.emulator.training.estimates import PartEstimate
from covlike_cobaya.stats.arrays import Floats

#: The stated error is called honest while the residuals are at most this many times as large.
HONEST_UP_TO = 1.5
#: This many of the stored draws, evenly spaced, are enough to judge by.
_MAX_DRAWS = 8


@dataclass(frozen=True, eq=False)
class PartValidation:
    """The results for the mean, ln D or φ.

    The first four hold, for each design point, a root mean square over the entries. The mean's
    are in standard deviations of the data at that point; an error in ln D is a fractional error
    in a variance, and one in φ is about an error in a correlation coefficient.

    Attributes
    ----------
    error
        The held-out point's own estimate, less the emulator's prediction.
    noise
        The sampling noise of that estimate, which no emulator can predict.
    stated
        The error that the emulator states.
    constant
        The error of taking the part to be constant.
    z_modes
        (n_points, n_modes): residuals of the weights, over what noise and stated error allow.
    z_dropped
        (n_points,): the root mean square of the same in the dropped directions; NaN if none.
    """

    error: Floats
    noise: Floats
    stated: Floats
    constant: Floats
    z_modes: Floats
    z_dropped: Floats

    @property
    def expected(self) -> Floats:
        """How large ``error`` should be, given the noise and the stated error."""
        return np.hypot(self.noise, self.stated)

    @property
    def honest(self) -> bool:
        """Whether neither z exceeds 1.5, as a root mean square over the design."""
        sizes = [_root_mean_square(self.z_modes), _root_mean_square(self.z_dropped)]
        return all(size <= HONEST_UP_TO for size in sizes if size is not None)

    def summary(self) -> dict[str, float | bool | None]:
        """Root mean squares over the design, and the verdict on the stated error.

        Returns
        -------
        dict
            One number for each attribute, ``within_1_sigma`` (the share of ``z_modes`` below 1;
            ideally 0.68) and ``honest`` (whether neither z exceeds 1.5).
        """
        sizes = {name: _root_mean_square(values) for name, values in vars(self).items()}
        within_1_sigma = float(np.mean(np.abs(self.z_modes) < 1)) if self.z_modes.size else None
        return {**sizes, "within_1_sigma": within_1_sigma, "honest": self.honest}


def _root_mean_square(values: Floats) -> float | None:
    """None if there are no values, or all are NaN."""
    if not np.isfinite(values).any():
        return None
    return float(np.sqrt(np.mean(values**2)))


@dataclass(frozen=True, eq=False)
class LeftOutPoint:
    """A part at one design point, as the other points predict it."""

    #: (size,).
    predicted: Floats
    #: (size,): the variance that the emulator states for that prediction.
    stated_variance: Floats
    #: (size,): the plain mean of the other points.
    mean_of_others: Floats
    #: These two are as in `PartValidation`.
    z_modes: Floats
    z_dropped: float


def summarize_part(
    estimate: PartEstimate, left_out: list[LeftOutPoint], unit_variances: Floats
) -> PartValidation:
    """Gather the results of all points. Errors are given in units of √``unit_variances``."""

    def size_at_each_point(squares: Floats) -> Floats:
        return np.sqrt(np.mean(squares / unit_variances, axis=1))

    predicted = np.array([point.predicted for point in left_out])
    mean_of_others = np.array([point.mean_of_others for point in left_out])
    return PartValidation(
        error=size_at_each_point((estimate.values - predicted) ** 2),
        noise=size_at_each_point(estimate.noise),
        stated=size_at_each_point(np.array([point.stated_variance for point in left_out])),
        constant=size_at_each_point((estimate.values - mean_of_others) ** 2),
        z_modes=np.array([point.z_modes for point in left_out]),
        z_dropped=np.array([point.z_dropped for point in left_out]),
    )


def leave_out(
    point: int, estimate: PartEstimate, scaled: Floats, surface: Surface, use_stored_noise: bool
) -> LeftOutPoint:
    """Predict a part at one design point from the others.

    Parameters
    ----------
    point
        The index of that point.
    estimate, scaled
        The part at all points, and its values in the units in which the modes are sought.
    surface
        The emulator's own fit of the part.
    use_stored_noise
        Whether the weights' noise is the one that training found, or that of ``estimate``.
    """
    others = np.delete(np.arange(len(estimate.points)), point)
    n_modes = min(surface.n_modes, len(others) - 1)
    basis = find_basis(estimate.at_points(others), n_modes, scaled[others])
    if use_stored_noise:
        noise = surface.processes.noise[:n_modes]
        correlation = surface.processes.noise_correlation
    else:
        noise = estimate.noise_along(basis.modes)
        correlation = estimate.noise_correlation
    basis = replace(
        basis, noise=noise[:, others], noise_correlation=correlation[np.ix_(others, others)]
    )
    hyper = _thin(surface.processes.hyper, n_modes)
    weights, variances = basis.to_surface(hyper).weights(estimate.points[point])

    # To judge the residuals we need all points, this one included, in terms of the new modes.
    centered = estimate.values - basis.center
    all_weights = basis.modes @ centered.T
    all_points = Processes(estimate.points, all_weights, noise, correlation, hyper)
    unexplained = centered - all_weights.T @ basis.modes
    return LeftOutPoint(
        predicted=basis.center + weights @ basis.modes,
        stated_variance=variances @ basis.modes**2 + basis.truncation,
        mean_of_others=estimate.values[others].mean(axis=0),
        z_modes=np.array([_z_of_mode(all_points, mode, point) for mode in range(n_modes)]),
        z_dropped=_z_of_dropped_directions(estimate, basis, unexplained, point),
    )


def _thin(hyper: Hyperparameters, n_modes: int) -> Hyperparameters:
    """At most `_MAX_DRAWS` draws, of the first modes only."""
    step = math.ceil(len(hyper.amplitude) / _MAX_DRAWS)
    return Hyperparameters(
        amplitude=hyper.amplitude[::step, :n_modes],
        decay=hyper.decay[::step, :n_modes],
        nugget=hyper.nugget[::step, :n_modes],
    )


def _z_of_mode(processes: Processes, mode: int, point: int) -> float:
    """The residual of one weight given the other points', over its expected size.

    If P is the inverse covariance of the weights w, that residual is (P w)_i / P_ii, and its
    variance is 1 / P_ii. This allows for noise that the point shares with the others.
    """
    hyper, identity = processes.hyper, np.eye(len(processes.points))
    separations = squared_separations(processes.points)
    sigma = np.sqrt(processes.noise[mode])
    covariances = kernel(hyper.amplitude[:, mode], hyper.decay[:, mode], separations)
    covariances += processes.noise_correlation * np.outer(sigma, sigma)
    covariances += hyper.nugget[:, mode, None, None] * identity

    # Row i of P, for each draw of the hyperparameters.
    precision_rows = np.linalg.solve(covariances, identity[None, :, [point]])[..., 0]
    own_precision = precision_rows[:, point]
    residuals = precision_rows @ processes.weights[mode] / own_precision
    return residuals.mean() / np.sqrt(np.mean(1 / own_precision) + residuals.var())


def _z_of_dropped_directions(
    estimate: PartEstimate, basis: Basis, unexplained: Floats, point: int
) -> float:
    """The same as a root mean square over the directions that no mode spans. NaN if none."""
    n_dropped = basis.leftover.n_dropped
    if n_dropped == 0:
        return np.nan
    noise = estimate.noise_covariance(estimate.noise_outside(basis.modes))
    truncation = basis.leftover.best_variance() * np.eye(len(noise))
    precision = np.linalg.inv(noise + truncation)
    # The centre is unknown too, so we marginalise over a constant that all points have in common.
    row_sums = precision.sum(axis=1)
    precision_row = precision[point] - row_sums[point] * row_sums / row_sums.sum()
    residual = precision_row @ unexplained
    return float(np.sqrt(residual @ residual / n_dropped / precision_row[point]))
