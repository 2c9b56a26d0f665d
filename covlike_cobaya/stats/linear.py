"""The posterior of a linear model under a form, with priors and a known covariance.

Given the variable w of mixture.py, a Student form is Gaussian, and so is the posterior. The exact
posterior is therefore a mixture of Gaussians, one for each node of the lattice in w.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arguments import as_columns, as_known_covariance
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.definiteness import check_semidefinite
from covlike_cobaya.stats.factor import CovarianceFactor, factorize
from covlike_cobaya.stats.forms import Form, GaussianForm, StudentForm, check_n_sims, usable_forms
from covlike_cobaya.stats.mixture import ScaleMixture

#: The lattice is followed until its terms are this many e-foldings below their peak,
_DEPTH = 25.0
#: or until w is this small a part of its mean, which means that the variance diverges.
_LEAST_W = 1e-13


class Noise:
    """Coordinates in which the sample covariance is 1, and a known one the diagonal ``known``."""

    def __init__(
        self, covariance: ArrayLike | CovarianceFactor, known_covariance: ArrayLike | None = None
    ) -> None:
        if not isinstance(covariance, CovarianceFactor):
            covariance = factorize(covariance)
        self._factor = covariance
        self._axes, self.known = None, np.zeros(self._factor.size)
        if known_covariance is not None:
            white = self._factor.whiten(self._factor.whiten(known_covariance).T)
            variances, self._axes = np.linalg.eigh(white)
            self.known = variances.clip(min=0)

    def whiten(self, columns: ArrayLike) -> Floats:
        """A vector, or several as columns, in these coordinates."""
        white = self._factor.whiten(columns)
        return white if self._axes is None else self._axes.T @ white

    def weights(self, form: Form, white: Floats) -> Floats:
        """The inverse variances of the Gaussian whose slope at this residual is the form's."""
        mixture = self.mixture(form, white[:, None], np.empty((len(white), 0)))
        return mixture.shares[:, 0] @ self._inverse_variances(mixture.precisions)

    def mixture(
        self, form: Form, white: Floats, slopes: Floats, curvature: Any = 0.0, pull: Any = 0.0
    ) -> "Mixture":
        """The posterior of δ for each column of ``white`` − ``slopes`` δ.

        The prior's logarithm is pull·δ − δᵀ curvature δ/2.
        """
        parts, peak, bounded = [], np.full(white.shape[1], -np.inf), True
        for precisions, log_weights in _lattice(form):
            weights = self._inverse_variances(precisions)
            weighted = slopes.T * weights[:, None, :]
            covariances = np.linalg.inv(weighted @ slopes + curvature)
            drive = weighted @ white + np.reshape(pull, (-1, 1))
            means = covariances @ drive
            logdet = np.log1p(np.outer(precisions, self.known)).sum(axis=1)
            logdet -= np.linalg.slogdet(covariances)[1]
            chi2 = weights @ white**2 - (drive * means).sum(axis=1)
            terms = (log_weights - logdet / 2)[:, None] - chi2 / 2
            parts.append((precisions, terms, means, covariances))
            # It is the variance that must converge, and its tail is longer than the mass's.
            terms = terms + np.log1p(np.trace(covariances, axis1=1, axis2=2))[:, None]
            peak = np.maximum(peak, terms.max(axis=0))
            depth = (peak - terms[-1]).min()
            if depth > _DEPTH:
                break
        else:
            bounded = isinstance(form, GaussianForm) or depth > _DEPTH / 4
        precisions, terms, means, covariances = map(np.concatenate, zip(*parts, strict=True))
        return Mixture(precisions, softmax(terms, axis=0), means, covariances, bounded)

    def _inverse_variances(self, precisions: Floats) -> Floats:
        return 1 / (1 / precisions[:, None] + self.known)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussian posteriors, one a node, for several residuals at once."""

    precisions: Floats  #: (nodes,): the factor on S⁻¹
    shares: Floats  #: (nodes, residuals)
    means: Floats  #: (nodes, parameters, residuals)
    covariances: Floats  #: (nodes, parameters, parameters)
    bounded: bool  #: whether the variance is finite

    def sigma(self, basis: Floats) -> Floats:
        """The standard deviations of ``basis`` δ, for the first residual."""
        shares, means = self.shares[:, 0], self.means[:, :, 0] @ basis.T
        within = ((basis @ self.covariances) * basis).sum(axis=2)
        sigma = np.sqrt(shares @ (within + (means - shares @ means) ** 2))
        return sigma if self.bounded else np.full_like(sigma, np.inf)


def error_bars(
    covariance: ArrayLike,
    residual: ArrayLike,
    jacobian: ArrayLike,
    *,
    n_sims: int | None,
    n_params: int | None = None,
    known_covariance: ArrayLike | None = None,
) -> dict[str, Floats]:
    """A linear model's posterior standard deviations, under each form that these sizes allow.

    Parameters
    ----------
    covariance : array of shape (n_data, n_data)
        The sample covariance.
    residual : array of shape (n_data,)
        The data minus the model, at any parameters.
    jacobian : array of shape (n_data, n_columns)
        The model's derivatives. The priors are flat.
    n_sims : int or None
        The number of simulations; None for an exact covariance.
    n_params : int, optional
        What the forms are told. Default: the number of columns.
    known_covariance : array of shape (n_data, n_data), optional
        A noise-free covariance to add.

    Returns
    -------
    dict
        By the form's name, an array of shape (n_columns,).
    """
    matrix = np.asarray(covariance, dtype=float)
    check_semidefinite(matrix, "the covariance")
    n_data = len(matrix)
    check_n_sims("gaussian", n_sims, n_data)
    noise = Noise(matrix, as_known_covariance(known_covariance, n_data))
    slopes = noise.whiten(as_columns(jacobian, "jacobian", n_data))
    if np.shape(residual) != (n_data,):
        raise InputError(f"the residual has the shape {np.shape(residual)}, not ({n_data},).")
    white = noise.whiten(as_columns(residual, "the residual", n_data))
    basis = independent_basis(slopes)
    slopes = slopes @ basis
    white -= slopes @ (slopes.T @ white)  # starting near the best fit keeps digits
    count = len(basis) if n_params is None else n_params
    forms = usable_forms(n_data=n_data, n_sims=n_sims, n_params=count)
    return {name: noise.mixture(form, white, slopes).sigma(basis) for name, form in forms.items()}


def unit_basis(slopes: Floats) -> tuple[Floats, float]:
    """B such that ``slopes`` B has orthonormal columns, and the columns' independence, 0 to 1.

    Working in it keeps parameters of any scale, and nearly degenerate ones, from costing digits.
    """
    lengths = np.linalg.norm(slopes, axis=0)
    lengths[lengths == 0] = 1
    _, values, axes = np.linalg.svd(slopes / lengths, full_matrices=False)
    least = values[-1] if len(values) == len(lengths) else 0.0
    return axes.T / values.clip(min=1e-15) / lengths[:, None], float(least)


def independent_basis(slopes: Floats) -> Floats:
    """`unit_basis`, refusing parameters that the data cannot tell apart."""
    basis, independence = unit_basis(slopes)
    if independence < 1e-11:
        raise InputError(
            "jacobian has a column that is zero or a combination of the others, so flat priors "
            "give no posterior. Keep one column for each combination that the data constrain."
        )
    return basis


def _lattice(form: Form) -> Iterator[tuple[Floats, Floats]]:
    """Factors on S⁻¹ and the logarithms of their weights, a few at a time, from the largest."""
    if isinstance(form, GaussianForm):
        yield np.array([1 / form.factor]), np.zeros(1)
        return
    assert isinstance(form, StudentForm)
    for w, log_weights in ScaleMixture(form.exponent).descending(_LEAST_W):
        yield w / form.scale, log_weights
