"""A form, a covariance and what is added to it, joined into ln L(residual)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.definiteness import Bins, check_semidefinite
from covlike_cobaya.stats.factor import CovarianceFactor, factorize
from covlike_cobaya.stats.forms import Form, GaussianForm
from covlike_cobaya.stats.marginal import (
    DiagonalNoise,
    KnownCovarianceMarginal,
    TemplateMarginal,
    principal_axes,
)
from covlike_cobaya.stats.templates import WhiteTemplates, prior_widths
from covlike_cobaya.stats.varying import VaryingMarginal


class ResidualLikelihood:
    """ln L of data − model under a form, with templates integrated out.

    Parameters
    ----------
    form : Form
        From `make_form`. Its ``n_params`` should count the flat-prior templates too.
    covariance : array of shape (n_data, n_data)
        The sample covariance S.
    known_covariance : array of shape (n_data, n_data), optional
        A covariance without noise, which is added and gets no correction.
    templates : array of shape (n_templates, n_data), optional
        Fixed vectors that the model may add in any amount.
    sigma : float or array of shape (n_templates,), optional
        The widths of the Gaussian priors on those amounts. None, or inf, is a flat prior.
    normalized : bool
        Whether to include the constant that makes L a density in the data.
    factor : CovarianceFactor, optional
        ``factorize(covariance)``, if it is already at hand.
    bins : sequence of length n_data, optional
        What error messages call the data points.
    """

    def __init__(
        self,
        form: Form,
        covariance: ArrayLike,
        *,
        known_covariance: ArrayLike | None = None,
        templates: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        normalized: bool = False,
        factor: CovarianceFactor | None = None,
        bins: Bins | None = None,
    ) -> None:
        self.form, self._sigma = form, sigma
        self.factor = self._total = factor or factorize(covariance, bins=bins)
        self._check_length(self.factor.size, "the covariance")
        self._rows = np.empty((0, form.n_data)) if templates is None else self._as_rows(templates)
        if not np.isfinite(self._rows).all():
            raise InputError("templates holds NaN or infinity. Mend it, or cut those bins.")
        #: The fixed templates, whitened by S alone.
        self.templates = split = self._split(self.factor, self._rows)
        self._known: Floats | None = None
        if known_covariance is not None:
            known = np.asarray(known_covariance, dtype=float)
            check_semidefinite(known, "known_covariance", bins)
            self._check_length(len(known), "known_covariance")
            known = (known + known.T) / 2
            if isinstance(form, GaussianForm):
                total = np.asarray(covariance) + known / form.factor
                self._total = factorize(total, "the covariance with known_covariance added", bins)
                split = self._split(self._total, self._rows)
            else:
                self._known = known
        self._fixed: TemplateMarginal | KnownCovarianceMarginal | None = None
        if self._known is not None:
            self._fixed = KnownCovarianceMarginal(form, self.factor, split, self._known)
        elif len(self._rows):
            self._fixed = TemplateMarginal(form, self._total, split)
        self._varying: dict[int, tuple[VaryingMarginal, DiagonalNoise | None]] = {}
        #: ln|S| as the form's constant takes it: under a Gaussian form, of S + K/f.
        self.logdet = self._total.logdet
        #: What ``normalized`` adds to ln L.
        self.offset = form.log_norm(self.logdet) if normalized else 0.0

    def log_like(
        self,
        residual: ArrayLike,
        templates: ArrayLike | None = None,
        known_covariance: Floats | None = None,
    ) -> float:
        """The logarithm of the likelihood.

        Parameters
        ----------
        residual : array of shape (n_data,)
            Data minus model.
        templates : array of shape (n_templates, n_data), optional
            Templates that change from call to call, in place of fixed ones.
        known_covariance : array of shape (n_data, n_data), optional
            A further known covariance for this call alone. Its effect on the determinant is
            included.

        Returns
        -------
        float
            Not finite if the input is not.
        """
        vector = self._as_vector(residual)
        if templates is None and known_covariance is None:
            if self._fixed is None:
                return self.form.log_like(self._total.chi2(vector)) + self.offset
            return self._fixed.log_like(vector) + self.offset
        if templates is not None and len(self._rows):
            raise InputError("templates are given both fixed and for this call. Keep one.")
        rows = self._rows if templates is None else self._as_rows(templates)
        marginal, noise = self._varying.get(len(rows)) or self._prepare(len(rows))
        columns = marginal.columns(rows, vector)
        if known_covariance is not None:
            return self._with_more(known_covariance, marginal, columns) + self.offset
        if noise and isinstance(self._fixed, KnownCovarianceMarginal):
            return marginal.log_like(self._fixed.rotation @ columns, noise) + self.offset
        return marginal.log_like(self._total.whiten_often(columns)) + self.offset

    def chi2(self, residual: ArrayLike, templates: ArrayLike | None = None) -> float:
        """The plain χ², with no correction and no known covariance.

        Parameters
        ----------
        residual : array of shape (n_data,)
            Data minus model.
        templates : array of shape (n_templates, n_data), optional
            Templates that change from call to call, in place of fixed ones.

        Returns
        -------
        float
            rᵀS⁻¹r, with any flat-prior amplitudes at the values that minimise it.
        """
        split = self.templates
        if templates is not None:
            split = self._split(self.factor, self._as_rows(templates))
        white = split.project(self.factor.whiten(self._as_vector(residual)))
        return float(white @ white)

    def _widths(self, n_templates: int) -> Floats:
        return prior_widths(self._sigma if n_templates else None, n_templates)

    def _split(self, factor: CovarianceFactor, rows: Floats) -> WhiteTemplates:
        return WhiteTemplates.split(factor.whiten(rows.T), self._widths(len(rows)))

    def _prepare(self, n_templates: int) -> tuple[VaryingMarginal, DiagonalNoise | None]:
        marginal, noise = VaryingMarginal(self.form, self._widths(n_templates)), None
        if isinstance(self._fixed, KnownCovarianceMarginal):
            noise = DiagonalNoise(self.form, self._fixed.noise.variances, marginal.n_flat)
        return self._varying.setdefault(n_templates, (marginal, noise))

    def _with_more(self, known: Floats, marginal: VaryingMarginal, columns: Floats) -> float:
        whiten = self._total.whiten_often
        known = whiten(whiten(known + (0 if self._known is None else self._known)).T)
        if not np.isfinite(known).all():
            return math.nan
        if isinstance(self.form, GaussianForm):
            total = known / self.form.factor + np.eye(len(known))
            return marginal.log_like_under(total, whiten(columns))
        variances, axes = principal_axes(known)
        white, noise = (
            axes.T @ whiten(columns),
            DiagonalNoise(self.form, variances, marginal.n_flat),
        )
        if white.shape[1] == 1:
            return noise.log_like(white[:, 0] ** 2)
        return marginal.log_like(white, noise)

    def _as_vector(self, residual: ArrayLike) -> Floats:
        vector = np.asarray(residual, dtype=float)
        if vector.shape != (self.form.n_data,):
            raise InputError(
                f"the residual has the shape {vector.shape}, not ({self.form.n_data},)."
            )
        return vector

    def _as_rows(self, templates: ArrayLike) -> Floats:
        rows = np.asarray(templates, dtype=float)
        if rows.shape[1:] != (self.form.n_data,):
            rows = np.atleast_2d(rows)
            self._check_length(rows.shape[-1], "each row of templates")
        return rows

    def _check_length(self, length: int, what: str) -> None:
        if length != self.form.n_data:
            raise InputError(f"{what} has {length} points, but n_data is {self.form.n_data}.")
