"""The posterior of a linear model under a form, with priors and a known covariance.

Given the variable w of mixture.py, a Student form is Gaussian, and so is the posterior. The exact
posterior is therefore a mixture of Gaussians, one for each node of the lattice in w.

δ is the parameters' shift from the point at which the model was linearised. There the whitened
residual is ``white``, and elsewhere it is ``white`` − ``slopes`` δ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, softmax

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arguments import as_columns, as_known_covariance
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.definiteness import check_semidefinite
from covlike_cobaya.stats.factor import CovarianceFactor, factorize
from covlike_cobaya.stats.form_families import Form, GaussianForm, StudentForm
from covlike_cobaya.stats.forms import check_n_sims, usable_forms
from covlike_cobaya.stats.least_squares import LeastSquares
from covlike_cobaya.stats.mixture import ScaleMixture

#: The lattice is followed until its terms are this many e-foldings below their peak,
_DEPTH = 25.0
#: or until w is this small a part of its mean, which means that the variance diverges.
_LEAST_W = 1e-13
#: Columns that are less independent than this cannot be told apart; see `unit_basis`.
_LEAST_INDEPENDENCE = 1e-11


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussian posteriors, one a node, for several residuals at once."""

    precisions: Floats  #: (nodes,): the factor on S⁻¹
    shares: Floats  #: (nodes, residuals): each node's part of the posterior
    means: Floats  #: (nodes, parameters, residuals)
    covariances: Floats  #: (nodes, parameters, parameters)
    bounded: bool  #: whether the variance is finite

    def sigma(self, basis: Floats) -> Floats:
        """The standard deviations of ``basis`` δ, for the first residual."""
        if not self.bounded:
            return np.full(len(basis), np.inf)
        shares = self.shares[:, 0]
        means = self.means[:, :, 0] @ basis.T
        between_nodes = (means - shares @ means) ** 2
        return np.sqrt(shares @ (self._variances(basis) + between_nodes))

    def chance_positive(self, basis: Floats) -> Floats:
        """The probability that ``basis`` δ is above zero, of shape (rows of basis, residuals)."""
        sigma = np.sqrt(self._variances(basis))
        at_each_node = ndtr(basis @ self.means / sigma[:, :, None])
        return (self.shares[:, None] * at_each_node).sum(axis=0)

    def _variances(self, basis: Floats) -> Floats:
        """The variances of ``basis`` δ within each node, of shape (nodes, rows of basis)."""
        return ((basis @ self.covariances) * basis).sum(axis=2)


class _Nodes(NamedTuple):
    """Some nodes of a `Mixture`, with the logarithms of shares that do not yet add up to 1."""

    precisions: Floats
    log_shares: Floats
    means: Floats
    covariances: Floats


class Noise:
    """Coordinates in which the sample covariance is 1, and a known one the diagonal ``known``."""

    def __init__(
        self, covariance: ArrayLike | CovarianceFactor, known_covariance: ArrayLike | None = None
    ) -> None:
        if not isinstance(covariance, CovarianceFactor):
            covariance = factorize(covariance)
        self._factor = covariance
        self._axes = None
        self.known = np.zeros(self._factor.size)
        if known_covariance is not None:
            white_known = self._factor.whiten(self._factor.whiten(known_covariance).T)
            variances, self._axes = np.linalg.eigh(white_known)
            self.known = variances.clip(min=0)

    def whiten(self, columns: ArrayLike) -> Floats:
        """A vector, or several as columns, in these coordinates."""
        white = self._factor.whiten(columns)
        return white if self._axes is None else self._axes.T @ white

    def weights(self, form: Form, white: Floats) -> Floats:
        """The inverse variances of the Gaussian whose slope at this residual is the form's."""
        no_parameters = np.empty((len(white), 0))
        mixture = self.mixture(form, white[:, None], no_parameters)
        return mixture.shares[:, 0] @ self._inverse_variances(mixture.precisions)

    def mixture(
        self, form: Form, white: Floats, slopes: Floats, curvature: Any = 0.0, pull: Any = 0.0
    ) -> Mixture:
        """The posterior of δ for each column of ``white``.

        The prior's logarithm is pull·δ − δᵀ curvature δ/2.
        """

        def solve(precisions: Floats, log_weights: Floats) -> _Nodes:
            return self._solve_nodes(precisions, log_weights, white, slopes, curvature, pull)

        if isinstance(form, GaussianForm):
            nodes, bounded = solve(np.array([1 / form.factor]), np.zeros(1)), True
        else:
            assert isinstance(form, StudentForm)
            nodes, bounded = _follow_lattice(form, solve)
        shares = softmax(nodes.log_shares, axis=0)
        return Mixture(nodes.precisions, shares, nodes.means, nodes.covariances, bounded)

    def _solve_nodes(
        self,
        precisions: Floats,
        log_weights: Floats,
        white: Floats,
        slopes: Floats,
        prior_curvature: Any,
        prior_pull: Any,
    ) -> _Nodes:
        """The Gaussian posterior for each of these factors on S⁻¹, and its evidence."""
        # Each node weighs the bins in its own way. NumPy solves the normal equations of them all
        # in one call, and callers keep those well conditioned with `unit_basis`.
        weights = self._inverse_variances(precisions)
        weighted_slopes = slopes.T * weights[:, None, :]
        covariances = np.linalg.inv(weighted_slopes @ slopes + prior_curvature)
        pulls = weighted_slopes @ white + np.reshape(prior_pull, (-1, 1))
        means = covariances @ pulls
        least_chi2 = weights @ white**2 - (pulls * means).sum(axis=1)
        logdet_of_noise = np.log1p(np.outer(precisions, self.known)).sum(axis=1)
        _, logdet_of_posterior = np.linalg.slogdet(covariances)
        log_volumes = (logdet_of_posterior - logdet_of_noise) / 2
        log_shares = (log_weights + log_volumes)[:, None] - least_chi2 / 2
        return _Nodes(precisions, log_shares, means, covariances)

    def _inverse_variances(self, precisions: Floats) -> Floats:
        """Of shape (nodes, n_data), with the known covariance included."""
        return 1 / (1 / precisions[:, None] + self.known)


def _follow_lattice(
    form: StudentForm, solve: Callable[[Floats, Floats], _Nodes]
) -> tuple[_Nodes, bool]:
    """All the nodes that matter, from the largest w down, and whether the variance is finite."""
    batches = []
    peak: Any = -np.inf
    for w, log_weights in ScaleMixture(form.exponent).descending(_LEAST_W):
        batch = solve(w / form.scale, log_weights)
        batches.append(batch)
        # It is the variance that must converge, and its tail is longer than the mass's.
        variances = np.trace(batch.covariances, axis1=1, axis2=2)
        log_terms = batch.log_shares + np.log1p(variances)[:, None]
        peak = np.maximum(peak, log_terms.max(axis=0))
        depth = (peak - log_terms[-1]).min()
        if depth > _DEPTH:
            break
    nodes = _Nodes(*(np.concatenate(field) for field in zip(*batches, strict=True)))
    # Terms that have fallen a quarter of the way by the lattice's end still have a finite sum.
    return nodes, bool(depth > _DEPTH / 4)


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
    check_independent(slopes)
    fit = LeastSquares(slopes)
    # We keep digits by starting from the best fit, in parameters whose covariance is 1.
    basis = fit.root
    left, unit_slopes = fit.residual(white), slopes @ basis
    if n_params is None:
        n_params = slopes.shape[1]
    forms = usable_forms(n_data=n_data, n_sims=n_sims, n_params=n_params)
    return {
        name: noise.mixture(form, left, unit_slopes).sigma(basis) for name, form in forms.items()
    }


def unit_basis(slopes: Floats) -> tuple[Floats, float]:
    """B such that ``slopes`` B has orthonormal columns, and the columns' independence, 0 to 1.

    Working in it keeps parameters of any scale, and nearly degenerate ones, from costing digits.
    """
    lengths = np.linalg.norm(slopes, axis=0)
    lengths[lengths == 0] = 1
    _, singular_values, axes = np.linalg.svd(slopes / lengths, full_matrices=False)
    basis = axes.T / singular_values.clip(min=1e-15) / lengths[:, None]
    n_rows, n_columns = slopes.shape
    independence = float(singular_values.min(initial=1)) if n_rows >= n_columns else 0.0
    return basis, independence


def check_independent(slopes: Floats) -> None:
    """Refuse whitened slopes that the data cannot tell apart, as flat priors then give no fit."""
    _, independence = unit_basis(slopes)
    if independence < _LEAST_INDEPENDENCE:
        raise InputError(
            "jacobian has a column that is zero or a combination of the others, so flat priors "
            "give no posterior. Keep one column for each combination that the data constrain."
        )
