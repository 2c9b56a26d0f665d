"""A form, a covariance and what is added to it, joined into ln L(residual)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.definiteness import Bins, check_semidefinite
from covlike_cobaya.stats.factor import CovarianceFactor, factorize
from covlike_cobaya.stats.form_families import Form, GaussianForm
from covlike_cobaya.stats.marginal import KnownCovarianceMarginal, fixed_marginal
from covlike_cobaya.stats.templates import WhiteTemplates, prior_widths
from covlike_cobaya.stats.varying import VaryingTemplates, varying_marginal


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
        What error messages call the bins.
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
        self.form = form
        self.factor = factor or factorize(covariance, bins=bins)
        self._check_length(self.factor.size, "the covariance")
        self._residual_shape = (form.n_data,)
        self._sigma = sigma
        self._fixed_rows = self._as_fixed_rows(templates)
        #: The fixed templates, whitened by S alone.
        self.templates = self._white_templates(self.factor, self._fixed_rows)

        # A Gaussian form can take a known covariance K into the matrix that whitens the residual,
        # as S + K/f. Under any other form that would be wrong, so K is kept apart.
        known = self._as_known(known_covariance, bins)
        self._whitener, self._known_apart, white_templates = self.factor, known, self.templates
        if known is not None and isinstance(form, GaussianForm):
            total = np.asarray(covariance) + known / form.factor
            self._whitener = factorize(total, "the covariance with known_covariance added", bins)
            self._known_apart = None
            white_templates = self._white_templates(self._whitener, self._fixed_rows)

        self._fixed = fixed_marginal(form, self._whitener, white_templates, self._known_apart)
        # Templates that are given call by call must be turned to the axes of a K kept apart.
        self._known_axes = self._fixed if isinstance(self._fixed, KnownCovarianceMarginal) else None
        self._varying_by_count: dict[int, VaryingTemplates] = {}
        #: ln|S| as the form's constant takes it: under a Gaussian form, of S + K/f.
        self.logdet = self._whitener.logdet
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
        # This runs at every point of a chain, so the common cases make as few calls as they can.
        vector = np.asarray(residual, float)
        if vector.shape != self._residual_shape:
            raise self._wrong_shape(vector)
        if templates is None and known_covariance is None:
            if self._fixed is None:
                return self.form.log_like(self._whitener.chi2(vector)) + self.offset
            return self._fixed.log_like(vector) + self.offset

        rows = self._fixed_rows
        if templates is not None:
            if len(rows):
                raise InputError("templates are given both fixed and for this call. Keep one.")
            rows = self._as_rows(templates)
        marginal = self._varying_by_count.get(len(rows)) or self._new_varying(len(rows))
        columns = marginal.columns(rows, vector)
        if known_covariance is not None:
            return self._with_more_known(marginal, columns, known_covariance) + self.offset
        if self._known_axes is not None:
            return marginal.log_like(self._known_axes.rotation @ columns) + self.offset
        return marginal.log_like(self._whitener.whiten_often(columns)) + self.offset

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
        white_templates = self.templates
        if templates is not None:
            white_templates = self._white_templates(self.factor, self._as_rows(templates))
        vector = np.asarray(residual, float)
        if vector.shape != self._residual_shape:
            raise self._wrong_shape(vector)
        white = white_templates.project(self.factor.whiten(vector))
        return float(white @ white)

    def _prior_widths(self, n_templates: int) -> Floats:
        if n_templates == 0:  # ``sigma`` may be meant for templates that come call by call.
            return np.empty(0)
        return prior_widths(self._sigma, n_templates)

    def _white_templates(self, factor: CovarianceFactor, rows: Floats) -> WhiteTemplates:
        return WhiteTemplates.split(factor.whiten(rows.T), self._prior_widths(len(rows)))

    def _new_varying(self, n_templates: int) -> VaryingTemplates:
        """Prepare for calls with so many templates."""
        variances = None if self._known_axes is None else self._known_axes.variances
        marginal = varying_marginal(self.form, self._prior_widths(n_templates), variances)
        self._varying_by_count[n_templates] = marginal
        return marginal

    def _with_more_known(self, marginal: VaryingTemplates, columns: Floats, more: Floats) -> float:
        """ln L with a further known covariance, for this call alone."""
        known = np.array(more, dtype=float)  # Whitening may overwrite it, so it is a copy.
        if self._known_apart is not None:
            known += self._known_apart
        whiten = self._whitener.whiten_often
        white_known = whiten(whiten(known).T)
        if not np.isfinite(white_known).all():
            return math.nan
        return marginal.log_like_with_known(whiten(columns), white_known)

    def _wrong_shape(self, vector: Floats) -> InputError:
        return InputError(f"the residual has the shape {vector.shape}, not {self._residual_shape}.")

    def _as_known(self, known_covariance: ArrayLike | None, bins: Bins | None) -> Floats | None:
        if known_covariance is None:
            return None
        known = np.asarray(known_covariance, dtype=float)
        check_semidefinite(known, "known_covariance", bins)
        self._check_length(len(known), "known_covariance")
        return (known + known.T) / 2

    def _as_fixed_rows(self, templates: ArrayLike | None) -> Floats:
        if templates is None:
            return np.empty((0, self.form.n_data))
        rows = self._as_rows(templates)
        if not np.isfinite(rows).all():
            raise InputError("templates holds NaN or infinity. Mend it, or cut those bins.")
        return rows

    def _as_rows(self, templates: ArrayLike) -> Floats:
        rows = np.asarray(templates, dtype=float)
        if rows.shape[1:] != self._residual_shape:
            rows = np.atleast_2d(rows)
            self._check_length(rows.shape[-1], "each row of templates")
        return rows

    def _check_length(self, length: int, what: str) -> None:
        if length != self.form.n_data:
            raise InputError(f"{what} has {length} points, but n_data is {self.form.n_data}.")
