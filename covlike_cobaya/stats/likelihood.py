"""A form, a covariance and what is added to it, joined into ln L(residual)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.definiteness import Bins, check_semidefinite
from covlike_cobaya.stats.factor import CovarianceFactor, factorize
from covlike_cobaya.stats.forms import Form, GaussianForm, StudentForm
from covlike_cobaya.stats.marginal import KnownCovarianceMarginal, TemplateMarginal, prior_widths
from covlike_cobaya.stats.templates import WhiteTemplates


class ResidualLikelihood:
    """ln L of data − model under a form: what the Cobaya classes evaluate, with no Cobaya.

    ``covariance`` is the sample covariance S, and ``factor`` its `factorize` if already at hand.
    ``templates`` has one row a template and ``sigma`` their prior widths (inf, or None, for
    flat); the form's ``n_params`` should count the flat ones.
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
        self._sigma = sigma
        self._check_length(self.factor.size, "the covariance")
        self._templates = None if templates is None else self._as_rows(templates)
        rows = np.empty((0, form.n_data)) if self._templates is None else self._templates
        widths = prior_widths(None if templates is None else sigma, len(rows))
        self._total = self.factor
        self._marginal: TemplateMarginal | KnownCovarianceMarginal | None = None
        if known_covariance is not None:
            known = np.asarray(known_covariance, dtype=float)
            check_semidefinite(known, "known_covariance", bins)
            self._check_length(len(known), "known_covariance")
            known = (known + known.T) / 2
            if isinstance(form, GaussianForm):
                total = np.asarray(covariance) + known / form.factor
                self._total = factorize(total, "the covariance with known_covariance added", bins)
            elif isinstance(form, StudentForm):
                self._marginal = KnownCovarianceMarginal(form, self.factor, known, rows, widths)
        if self._marginal is None and len(rows):
            self._marginal = TemplateMarginal(form, self._total, rows, widths)
        #: ln|S| as the form's constant takes it: under a Gaussian form, of S + K/f.
        self.logdet = self._total.logdet
        #: What ``normalized`` adds to ln L.
        self.offset = form.log_norm(self.logdet) if normalized else 0.0

    def log_like(self, residual: ArrayLike, templates: ArrayLike | None = None) -> float:
        """ln L for a residual of shape (n_data,); not finite if the input is not.

        Pass ``templates`` here, and not to the constructor, if they change from call to call.
        """
        vector = self._as_vector(residual)
        if templates is None:
            if self._marginal is None:
                return self.form.log_like(self._total.chi2(vector)) + self.offset
            return self._marginal.log_like(vector) + self.offset
        if self._templates is not None:
            raise InputError("templates are given both fixed and for this call. Keep one.")
        rows = self._as_rows(templates, finite=False)
        if not np.isfinite(rows).all():
            return math.nan
        widths = prior_widths(self._sigma, len(rows))
        if isinstance(self._marginal, KnownCovarianceMarginal):
            return self._marginal.log_like_with(vector, rows, widths) + self.offset
        return TemplateMarginal(self.form, self._total, rows, widths).log_like(vector) + self.offset

    def chi2(self, residual: ArrayLike, templates: ArrayLike | None = None) -> float:
        """The plain rᵀS⁻¹r, with any flat-prior amplitudes at the values that minimise it."""
        white = self.factor.whiten_vector(self._as_vector(residual))
        rows = self._templates if templates is None else self._as_rows(templates)
        if rows is not None:
            widths = prior_widths(self._sigma, len(rows))
            white = WhiteTemplates.split(self.factor.whiten(rows.T), widths).project(white)
        return float(white @ white)

    def _as_vector(self, residual: ArrayLike) -> Floats:
        vector = np.asarray(residual, dtype=float)
        if vector.shape != (self.form.n_data,):
            raise InputError(
                f"the residual has the shape {vector.shape}, not ({self.form.n_data},)."
            )
        return vector

    def _as_rows(self, templates: ArrayLike, finite: bool = True) -> Floats:
        rows = np.atleast_2d(np.asarray(templates, dtype=float))
        self._check_length(rows.shape[-1], "each row of templates")
        if finite and not np.isfinite(rows).all():
            raise InputError("templates holds NaN or infinity. Mend it, or cut those bins.")
        return rows

    def _check_length(self, length: int, what: str) -> None:
        if length != self.form.n_data:
            raise InputError(f"{what} has {length} points, but n_data is {self.form.n_data}.")
