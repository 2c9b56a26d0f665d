"""Gaussian processes, which interpolate the modes' weights between the design points.

There is one process for each mode, and it is evaluated for all draws of its hyperparameters at
once. In `numpy.einsum`, d runs over the draws, m over the modes, and p and q over the points.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covlike_cobaya.emulator.linear_algebra import invert_lower
from covlike_cobaya.stats.arrays import Floats


def squared_separations(points: Floats) -> Floats:
    """4 (θ − θ′)² for every pair of points, of shape (n_params, n_points, n_points)."""
    return 4 * (points.T[:, :, None] - points.T[:, None, :]) ** 2


def kernel(amplitude: Floats, decay: Floats, separations: Floats) -> Floats:
    """The covariance of a process between points (Schneider et al. 2008, Eq. 6).

    ``amplitude`` is the paper's 1/λ, of any shape. ``decay`` is −ln ρ, with one more axis for the
    parameters. ``separations`` comes from `squared_separations`.
    """
    n_params = len(separations)
    values = np.exp(-decay @ separations.reshape(n_params, -1))
    values *= amplitude[..., None]
    return values.reshape(*amplitude.shape, *separations.shape[1:])


def typical_kernel(points: Floats) -> Floats:
    """The correlation between points for ρ = 1/2, which is neither very smooth nor very rough."""
    decay = np.full(points.shape[1], np.log(2))
    return kernel(np.array(1.0), decay, squared_separations(points))


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """Draws of the numbers that say how far, and how smoothly, each mode's weight varies."""

    #: (n_draws, n_modes): the variance of each process.
    amplitude: Floats
    #: (n_draws, n_modes, n_params): −ln ρ. We keep the log because ρ itself can round to 1.
    decay: Floats
    #: (n_draws, n_modes): 1/λ_ε, the variance of the part of each weight that is not smooth.
    nugget: Floats


@dataclass(frozen=True, eq=False)
class Processes:
    """The modes' weights as functions of θ, conditioned on their values at the design points."""

    #: (n_points, n_params), on the unit cube.
    points: Floats
    #: (n_modes, n_points).
    weights: Floats
    #: (n_modes, n_points): the variance of the weights' sampling noise.
    noise: Floats
    #: (n_points, n_points): the correlation of that noise between points.
    noise_correlation: Floats
    hyper: Hyperparameters

    def predict(self, point: Floats) -> tuple[Floats, Floats]:
        """The weights' means and variances (Eq. D2) at a point, each (n_draws, n_modes)."""
        key = point.tobytes()
        remembered = self._last_prediction.get(key)
        if remembered is not None:
            return remembered

        whitening, amplitude = self._whitening, self.hyper.amplitude
        # This is `kernel` between the point and the design, written as one product for speed.
        correlation = np.exp(self._exponents @ (self.points - point).T ** 2)
        white_kernel = (whitening @ correlation.reshape(*whitening.shape[:3], 1))[..., 0]
        white_kernel *= amplitude[..., None]
        means = np.einsum("dmp,dmp->dm", white_kernel, self._white_weights)
        explained = np.einsum("dmp,dmp->dm", white_kernel, white_kernel)
        variances = np.maximum(amplitude - explained, 0) + self.hyper.nugget

        self._last_prediction.clear()
        self._last_prediction[key] = means, variances
        return means, variances

    def predict_left_out(self) -> Floats:
        """The means at each design point, from the other points: (n_draws, n_modes, n_points).

        Nothing is fitted again. With K the kernel, P the inverse of the weights' covariance and
        α = P ŵ, the usual prediction is K α. Leaving out point i lowers its own by
        (K P)_ii α_i / P_ii.
        """
        whitening, hyper = self._whitening, self.hyper
        smooth = kernel(hyper.amplitude, hyper.decay, squared_separations(self.points))
        precision = whitening.swapaxes(2, 3) @ whitening
        alpha = np.einsum("dmqp,dmq->dmp", whitening, self._white_weights)
        with_all_points = (smooth @ alpha[..., None])[..., 0]
        own_pull = (smooth * precision).sum(axis=3) * alpha / precision.diagonal(axis1=2, axis2=3)
        return with_all_points - own_pull

    @cached_property
    def _last_prediction(self) -> dict[bytes, tuple[Floats, Floats]]:
        """The last result of `predict`, under the bytes of its point.

        A likelihood needs each result twice in a row: for the mean, and then for the density.
        """
        return {}

    @cached_property
    def _exponents(self) -> Floats:
        """What multiplies (θ − θ′)² in the kernel's exponent: (n_draws × n_modes, n_params)."""
        return -4 * self.hyper.decay.reshape(-1, self.points.shape[1])

    @cached_property
    def _whitening(self) -> Floats:
        """L⁻¹, where LLᵀ is the covariance of the weights (Eq. 12), for each draw and mode."""
        hyper, n_points = self.hyper, len(self.points)
        separations = squared_separations(self.points)
        sigma = np.sqrt(self.noise)
        noise = self.noise_correlation * sigma[:, :, None] * sigma[:, None, :]
        whitening = np.empty((*hyper.amplitude.shape, n_points, n_points))
        # One draw at a time, because all at once would need several times the memory.
        for draw, amplitude in enumerate(hyper.amplitude):
            covariance = kernel(amplitude, hyper.decay[draw], separations) + noise
            covariance += hyper.nugget[draw, :, None, None] * np.eye(n_points)
            whitening[draw] = invert_lower(np.linalg.cholesky(covariance))
        return whitening

    @cached_property
    def _white_weights(self) -> Floats:
        """L⁻¹ ŵ, of shape (n_draws, n_modes, n_points)."""
        return (self._whitening @ self.weights[:, :, None])[..., 0]
