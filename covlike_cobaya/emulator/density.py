"""The likelihood of an observation (Schneider et al. 2008, Eqs. 22 and C5).

Take one draw of the hyperparameters, and one of the covariance's weights v. The mean's weights can
then be integrated out, which leaves a Gaussian with the covariance

    Σ(v) + Φ V Φᵀ + the truncation error,

where Φ holds the mean's modes and V the variances of their weights. The likelihood is the average
of these Gaussians over the stored draws. The draws are fixed, so it is a smooth function of θ.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covlike_cobaya.emulator.covariance import CovarianceModel
from covlike_cobaya.emulator.linear_algebra import log_densities, low_rank_log_densities
from covlike_cobaya.emulator.surface import Surface
from covlike_cobaya.stats.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class MixtureValue:
    """The likelihood at one point."""

    #: Without the constant −(n_data/2) ln 2π.
    log_like: float
    #: (n_draws,): each draw's share of the likelihood.
    shares: Floats
    #: (n_draws, n_variance_modes): each draw's weights v of ln D.
    variance_weights: Floats


class MixtureComponents(NamedTuple):
    """The Gaussian of each draw, at one point."""

    #: (n_draws, n_data): the data minus the mean.
    residuals: Floats
    #: (n_draws, n_data, n_data): the data's covariance plus the error of the mean.
    covariances: Floats
    #: (n_draws, n_variance_modes): the weights v of ln D.
    variance_weights: Floats


class GaussianMixture:
    """The likelihood of ``data``, which holds the bins ``rows`` of those that were trained.

    Its methods take a point of the unit cube. If they are also given a ``prediction``, that
    replaces the emulated mean, and has no error.
    """

    def __init__(
        self,
        model: CovarianceModel,
        surfaces: Mapping[str, Surface],
        deviates: Mapping[str, Floats],
        data: Floats,
        rows: Indices,
    ) -> None:
        self._model = model
        self._surfaces = surfaces
        self._deviates = deviates
        self._data = data
        self._rows = rows
        mean = surfaces["mean"]
        self._data_minus_center = data - model.color(mean.center)[rows]
        self._mean_modes = model.color(mean.modes)[:, rows]
        # Keeping some rows of L cuts the covariance itself, as it must, and not its inverse.
        self._factor = model.factor[rows]
        pooled = self._factor**2 if model.diagonal else self._factor @ self._factor.T
        self._truncation = mean.truncation * pooled

    def __call__(self, point: Floats, prediction: Floats | None = None) -> MixtureValue:
        if self._model.diagonal:
            # The covariance is a diagonal plus a few modes, so we never need to build the matrix.
            variance_weights, log_d = self._draw_part("variance", point)
            residuals, error_modes, truncation = self._residuals_and_error(point, prediction)
            variances = self._variances(log_d) + truncation
            log_likes = low_rank_log_densities(variances, error_modes, residuals)
        else:
            residuals, covariances, variance_weights = self.gaussians(point, prediction)
            log_likes = log_densities(covariances, residuals)

        # This is logsumexp and softmax. SciPy's would take longer than all the lines above.
        n_draws = len(log_likes)
        largest = float(log_likes.max())
        if not math.isfinite(largest):
            return MixtureValue(-math.inf, np.full(n_draws, 1 / n_draws), variance_weights)
        relative = np.exp(log_likes - largest)
        total = float(relative.sum())
        return MixtureValue(largest + math.log(total / n_draws), relative / total, variance_weights)

    def gaussians(self, point: Floats, prediction: Floats | None = None) -> MixtureComponents:
        """The Gaussians that the likelihood is the average of."""
        variance_weights, log_d = self._draw_part("variance", point)
        residuals, error_modes, truncation = self._residuals_and_error(point, prediction)
        if self._model.diagonal:
            variances = self._variances(log_d) + truncation
            covariances = variances[:, :, None] * np.eye(len(self._rows))
        else:
            _, phi = self._draw_part("correlation", point)
            roots = self._factor @ self._model.roots(log_d, phi)
            covariances = roots @ roots.transpose(0, 2, 1) + truncation
        covariances += error_modes.transpose(0, 2, 1) @ error_modes
        residuals = np.broadcast_to(residuals, covariances.shape[:2])
        return MixtureComponents(residuals, covariances, variance_weights)

    def _variances(self, log_d: Floats) -> Floats:
        """Each draw's variances of the data, for a diagonal model."""
        return np.exp(log_d.take(self._rows, axis=1)) * self._factor**2

    def _residuals_and_error(
        self, point: Floats, prediction: Floats | None
    ) -> tuple[Floats, Floats, Floats | float]:
        """The data minus the mean, and the two terms of the mean's error.

        The first term is EᵀE, and we return E = √V Φᵀ. The second is the truncation error.
        """
        if prediction is not None:
            no_error_modes = np.empty((1, 0, len(self._rows)))
            return (self._data - prediction)[None], no_error_modes, 0.0
        weights, variances = self._surfaces["mean"].processes.predict(point)
        residuals = self._data_minus_center - weights @ self._mean_modes
        error_modes = np.sqrt(variances)[:, :, None] * self._mean_modes
        return residuals, error_modes, self._truncation

    def _draw_part(self, part: str, point: Floats) -> tuple[Floats, Floats]:
        """Each draw's weights of ln D or φ (Eq. D2), and the vector that they give."""
        surface = self._surfaces[part]
        means, variances = surface.processes.predict(point)
        weights = means + np.sqrt(variances) * self._deviates[part]
        return weights, surface.center + weights @ surface.modes
