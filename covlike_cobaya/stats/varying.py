"""The integrals of marginal.py, for templates that change at every point.

Nothing can be prepared, so each point costs one QR factorisation of the whitened templates with
the residual beside them. Call the diagonal entries of its triangle R the pivots. The last pivot is
the square root of the least χ², and the product of the others is the square root of the
determinant that the integral needs. The normal equations would be a little faster, but lose twice
the digits on polynomial templates.

A Gaussian prior enters as one more row below the data, which measures its amplitude to be zero.

LAPACK and BLAS are called with positional arguments, as each keyword costs a microsecond.
"""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import ddot, dtrsm, dtrsv

from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.form_families import Form, GaussianForm, StudentForm
from covlike_cobaya.stats.marginal import StudentNoise, principal_axes
from covlike_cobaya.stats.mixture import ScaleMixture
from covlike_cobaya.stats.templates import count_flat, flat_logdet

#: The nodes of the mixture are cut into bands this wide in ln w. One QR serves a whole band.
_BAND_WIDTH = 12.0
#: Up to this variance, rounding cannot spoil the small eigenvalues of a matrix times its transpose.
_SAFE_VARIANCE = 1e4


class VaryingTemplates(ABC):
    """Integrates out amplitudes whose priors have the widths ``sigma`` (inf for flat).

    Make one with `varying_marginal`. At each point, whiten `columns` and pass them to `log_like`.
    """

    def __init__(self, form: Form, sigma: Floats) -> None:
        self._n_data = form.n_data
        self._sigma = sigma
        self._n_flat = count_flat(sigma, form.n_data)
        self._flat_constant = form.flat_constant(self._n_flat)
        self._flat_first = np.argsort(np.isfinite(sigma), kind="stable")
        self._gaussian_widths = sigma[np.isfinite(sigma)]
        self._upper_triangle = np.tri(len(sigma) + 1, dtype=bool).T

    def columns(self, templates: Floats, residual: Floats) -> Floats:
        """The flat templates, the others and the residual: shape (n_data, n_templates + 1)."""
        if 0 < self._n_flat < len(templates):
            templates = templates[self._flat_first]
        return np.concatenate((templates, residual[None])).T

    @abstractmethod
    def log_like(self, white: Floats) -> float:
        """ln L from whitened `columns`."""

    @abstractmethod
    def log_like_with_known(self, white: Floats, white_known: Floats) -> float:
        """The same with a known covariance, also whitened, that serves for this point alone."""

    def _frame(self, prior_weights: Floats) -> Floats:
        """An array with room for the whitened columns on top, and the priors' rows below."""
        frame = np.zeros((self._n_data + len(prior_weights), len(self._sigma) + 1), order="F")
        frame[self._n_data :, self._n_flat : -1] = np.diag(prior_weights)
        return frame

    def _qr(self, white: Floats, frame: Floats) -> tuple[Floats, Floats]:
        """LAPACK's QR of the columns in a `_frame`.

        The first array holds R on and above its diagonal. The rest of it, and the second, encode Q.
        """
        stack = frame.copy("F")
        stack[: self._n_data] = white
        packed, reflectors, _, _ = lapack.dgeqrf(stack, 32 * stack.shape[1], 1)  # lwork, overwrite
        n_flat = self._n_flat
        if n_flat:
            flat_triangle = packed[:n_flat, :n_flat] * self._upper_triangle[:n_flat, :n_flat]
            flat_logdet(flat_triangle, self._sigma)  # This refuses redundant templates.
        return packed, reflectors


class GaussianVaryingTemplates(VaryingTemplates):
    """Under a Gaussian form the integral is Gaussian too, and the pivots are all that it needs."""

    def __init__(self, form: Form, sigma: Floats) -> None:
        super().__init__(form, sigma)
        self._factor = form.covariance_factor
        # The form divides the whole χ² by f, which must not weaken the priors.
        prior_weights = math.sqrt(self._factor) / self._gaussian_widths
        self._with_priors = self._frame(prior_weights)
        self._constant = self._flat_constant + float(np.log(prior_weights).sum())

    def log_like(self, white: Floats) -> float:
        packed, _ = self._qr(white, self._with_priors)
        *pivots, misfit = packed.diagonal().tolist()
        return self._constant - _log_product(pivots) - misfit * misfit / (2 * self._factor)

    def log_like_with_known(self, white: Floats, white_known: Floats) -> float:
        return self.log_like_under(white_known / self._factor + np.eye(len(white)), white)

    def log_like_under(self, covariance: Floats, columns: Floats) -> float:
        """ln L − ½ ln|S| from `columns` that are not whitened, with an S for this point alone."""
        lower, failed = lapack.dpotrf(covariance, 1)  # lower
        if failed:
            return math.nan
        white = dtrsm(1.0, lower, columns, 0, 1)  # side, lower
        return self.log_like(white) - float(np.log(lower.diagonal()).sum())


class _Band(NamedTuple):
    """A QR of the columns as the top node of a band weighs them, from which the others follow."""

    #: (n_data,): each component's variance at that node, K included.
    variances: Floats
    #: (n_columns, n_columns): R, on and above the diagonal.
    triangle: Floats
    #: (n_data, n_columns²): the outer product of each data row of Q with itself.
    data_products: Floats
    #: (n_columns, n_columns): the sum of the same over the priors' rows.
    prior_products: Floats

    def log_integrals(self, precisions: Floats) -> Floats:
        """The amplitudes' integral, in logs, for each node's row of ``precisions``."""
        # In the basis Q the normal equations are well conditioned, so they lose no digits.
        size = len(self.triangle)
        of_data = (precisions * self.variances).dot(self.data_products).reshape(-1, size, size)
        roots = np.linalg.cholesky(of_data + self.prior_products)
        pivots = roots.diagonal(axis1=1, axis2=2) * np.abs(self.triangle.diagonal())
        return -np.log(pivots[:, :-1]).sum(axis=1) - pivots[:, -1] ** 2 / 2


class StudentVaryingTemplates(VaryingTemplates):
    """Under a Student form, the Gaussian integral is averaged over the nodes of mixture.py.

    With ``known_variances``, `log_like` takes columns along the axes of that known covariance.
    """

    def __init__(
        self, form: StudentForm, sigma: Floats, known_variances: Floats | None = None
    ) -> None:
        super().__init__(form, sigma)
        n_flat, widths = self._n_flat, self._gaussian_widths
        self._scale = form.scale
        self._form_left = form.after_flat_templates(n_flat)
        self._mixture = ScaleMixture(self._form_left.exponent)
        self._noise = None if known_variances is None else self._noise_with(known_variances)
        self._with_priors = self._frame(1 / widths)
        self._log_prior_weights = float(np.log(1 / widths).sum())
        # Its rows of zeros keep R square, even with more templates than bins.
        self._without_priors = self._frame(np.zeros(len(widths)))
        # Multiplying by this scales each column of R by its prior's width, and clears both the
        # residual's column and what LAPACK keeps below the diagonal.
        self._width_mask = self._upper_triangle[n_flat:, n_flat:] * np.append(widths, 0)

    def log_like(self, white: Floats) -> float:
        if self._noise is not None:
            return self._log_like_on_axes(white, self._noise)
        packed, _ = self._qr(white, self._without_priors)
        pivots = packed.diagonal().tolist()
        if not math.isfinite(sum(pivots)):
            return math.nan
        n_flat = self._n_flat
        constant = self._flat_constant - _log_product(pivots[:n_flat])
        if not len(self._gaussian_widths):
            return constant + self._form_left.log_like(pivots[-1] * pivots[-1])
        return constant + self._over_gaussian_priors(packed[n_flat : len(pivots), n_flat:])

    def log_like_with_known(self, white: Floats, white_known: Floats) -> float:
        variances, axes = principal_axes(white_known)
        noise = self._noise_with(variances)
        on_axes = axes.T @ white
        if not len(self._sigma):  # There are no templates, so the one column is the residual.
            return noise.log_like(on_axes[:, 0] ** 2)
        return self._log_like_on_axes(on_axes, noise)

    def _noise_with(self, known_variances: Floats) -> StudentNoise:
        return StudentNoise(known_variances, self._mixture, self._scale, self._flat_constant)

    def _over_gaussian_priors(self, corner: Floats) -> float:
        """The rest of ln L, from the ``corner`` of R that the flat templates leave.

        The Gaussian priors amount to a known covariance of low rank, whose axes serve every node.
        """
        mixture, scale = self._mixture, self._scale
        root = corner * self._width_mask
        variances, axes, _ = lapack.dsyev(root.dot(root.T))
        if variances[-1] > _SAFE_VARIANCE:  # The SVD is slower, but keeps the small variances.
            axes, lengths, _, _ = lapack.dgesvd(root)
            variances, axes = lengths[::-1] ** 2, axes[:, ::-1]
        squares = corner[:, -1].dot(axes) ** 2

        def log_terms(lattice: range) -> Floats:
            sample_variances, offsets, halves = _table(mixture.dof, scale, len(squares), lattice)
            total = sample_variances + variances
            return offsets - (np.log(total) + squares / total).dot(halves)

        # `log_mean` needs a bound on how fast L falls with w. The first axis lies outside the
        # templates, and there L falls exponentially. Each of the others adds at most
        # 1 + square/(4 variance) to the power of w at which it falls.
        outside, *inside = squares.tolist()
        power = 0.0
        for square, variance in zip(inside, variances.tolist()[1:], strict=True):
            power += 1 + square / (4 * abs(variance) + 1e-100)
        if power < mixture.dof / 2:
            return mixture.log_mean(log_terms, outside / scale, power)
        # So high a power is of no use. This bound is looser, but always holds.
        return mixture.log_mean(log_terms, float(squares.sum() + variances.sum()) / scale)

    def _log_like_on_axes(self, white: Floats, noise: StudentNoise) -> float:
        """ln L from columns along the axes of a known covariance.

        The templates do not share those axes, so the amplitudes are solved for at each node.
        """
        mixture, scale = self._mixture, self._scale
        bands = {0: self._band(0, white, noise)}
        if not math.isfinite(bands[0].triangle.trace()):
            return math.nan

        def log_terms(lattice: range) -> Floats:
            w, _ = mixture.nodes(lattice)
            offsets, precisions = noise.table(lattice)
            # The flat amplitudes' power of w is both in the mixture's weights and in the pivots,
            # so we take it out once.
            terms = offsets + self._n_flat / 2 * np.log(w / scale)
            band_of_node = (np.log(mixture.dof / w) / _BAND_WIDTH).astype(int)
            for number in range(band_of_node[-1], band_of_node[0] + 1):
                if number not in bands:
                    bands[number] = self._band(number, white, noise)
                in_band = band_of_node == number
                terms[in_band] += bands[number].log_integrals(precisions[in_band])
            return terms

        steepness, power = self._bound_on_fall(white, bands[0].triangle, noise)
        log_mean = mixture.log_mean(log_terms, steepness, power)
        return self._flat_constant + self._log_prior_weights + log_mean

    def _band(self, number: int, white: Floats, noise: StudentNoise) -> _Band:
        """Band 0 starts at w = dof, and each further one lies at smaller w."""
        n_data, n_columns = white.shape
        sample_variance = self._scale / self._mixture.dof * math.exp(number * _BAND_WIDTH)
        variances = sample_variance + noise.variances
        packed, reflectors = self._qr(white / np.sqrt(variances)[:, None], self._with_priors)
        axes = lapack.dorgqr(packed, reflectors)[0].T
        of_data, of_priors = axes[:, :n_data], axes[:, n_data:]
        data_products = (of_data[:, None] * of_data).reshape(-1, n_data).T
        return _Band(variances, packed[:n_columns], data_products, of_priors.dot(of_priors.T))

    def _bound_on_fall(
        self, white: Floats, triangle: Floats, noise: StudentNoise
    ) -> tuple[float, float]:
        """The ``steepness`` and ``power`` that `ScaleMixture.log_mean` needs.

        Any trial amplitudes bound how fast L can fall with w. The best fit's bound it closely.
        """
        n_flat, widths, scale = self._n_flat, self._gaussian_widths, self._scale
        amplitudes = dtrsv(triangle[:-1, :-1], triangle[:-1, -1])
        misfit = white[:, -1] - white[:, :-1].dot(amplitudes)
        power = float((1 + (amplitudes[n_flat:] / widths) ** 2).sum())
        if power <= self._mixture.dof / 2:
            return (ddot(misfit, misfit) + noise.total_variance) / scale, power
        # So high a power is of no use. Count the Gaussian priors as a known covariance instead.
        gaussian = white[:, n_flat:-1]
        misfit += gaussian.dot(amplitudes[n_flat:])
        prior_variance = float(((gaussian * widths) ** 2).sum())
        return (ddot(misfit, misfit) + noise.total_variance + prior_variance) / scale, 0.0


def varying_marginal(
    form: Form, sigma: Floats, known_variances: Floats | None = None
) -> VaryingTemplates:
    """The one of the two classes above that suits the form.

    Only a Student form takes ``known_variances``. A Gaussian one has K in its covariance.
    """
    if isinstance(form, StudentForm):
        return StudentVaryingTemplates(form, sigma, known_variances)
    assert isinstance(form, GaussianForm) and known_variances is None
    return GaussianVaryingTemplates(form, sigma)


def _log_product(values: list[float]) -> float:
    """ln|Π values|. One logarithm serves, unless the product leaves the range of a float."""
    product = abs(math.prod(values))
    if 1e-150 < product < 1e150:
        return math.log(product)
    return float(np.log(np.abs(values)).sum())


@lru_cache(maxsize=64)
def _table(dof: float, scale: float, n_axes: int, lattice: range) -> tuple[Floats, Floats, Floats]:
    """Each node's factor on S, the part of its term that is fixed, and ½ for each axis.

    A dot product with those halves is faster than a sum and a division.
    """
    w, log_weights = ScaleMixture(dof).nodes(lattice)
    offsets = log_weights + n_axes / 2 * np.log(scale / w)
    return scale / w[:, None], offsets, np.full(n_axes, 0.5)
