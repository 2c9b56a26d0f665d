"""The one linear fit: amplitudes of some columns, fitted to vectors that have unit noise."""

import numpy as np
from scipy.linalg import solve_triangular

from covlike_cobaya.stats.arrays import Floats


class LeastSquares:
    """Fits white = slopes × amplitudes + noise, to one vector or to many side by side.

    Everything must be whitened first, so that the noise has unit variance and no correlations.

    Parameters
    ----------
    slopes : array of shape (n_data, n_amplitudes)
        How each amplitude changes the vector. Those with flat priors must be independent.
    prior_widths : array of shape (n_amplitudes,), optional
        The widths of Gaussian priors about zero. None, or inf, is a flat prior.
    """

    def __init__(self, slopes: Floats, prior_widths: Floats | None = None) -> None:
        n_data = len(slopes)
        rows = slopes
        if prior_widths is not None:
            # A Gaussian prior is one more measurement of its amplitude, with the result zero.
            rows = np.vstack([slopes, np.diag(1 / prior_widths)])
        # QR keeps twice as many digits as the normal equations, which polynomials need.
        axes, self._triangle = np.linalg.qr(rows)
        self._data_axes, self._prior_axes = axes[:n_data], axes[n_data:]

    @property
    def root(self) -> Floats:
        """A matrix R such that R Rᵀ is the covariance of the fitted amplitudes."""
        return self._solve(np.eye(len(self._triangle)))

    @property
    def covariance(self) -> Floats:
        """The covariance of the fitted amplitudes."""
        root = self.root
        return root @ root.T

    def best(self, white: Floats) -> Floats:
        """The best amplitudes for a vector, or for each column of an array."""
        return self._solve(self._data_axes.T @ white)

    def white_best(self, white: Floats) -> Floats:
        """The best fit in coordinates where its covariance is 1: `best` is `root` times this."""
        return self._data_axes.T @ white

    def residual(self, white: Floats) -> Floats:
        """What the best fit leaves of a vector, or of each column."""
        return white - self._data_axes @ (self._data_axes.T @ white)

    def chi2(self, white: Floats) -> Floats:
        """The least χ² of a vector, or of each column, with the priors' part included."""
        prior_pulls = self._prior_axes @ (self._data_axes.T @ white)
        return (self.residual(white) ** 2).sum(axis=0) + (prior_pulls**2).sum(axis=0)

    def _solve(self, values: Floats) -> Floats:
        if not values.size:  # older versions of SciPy refuse an empty system
            return values
        return solve_triangular(self._triangle, values, check_finite=False)
