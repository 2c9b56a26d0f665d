"""ln L of a residual, with linear nuisance terms integrated out and a known covariance added.

A known covariance K has no noise, so it gets no correction: a Gaussian form uses fS + K, and a
Student form is convolved with N(0, K). Gaussian priors on amplitudes are a K of low rank. A flat
prior has unit density. docs/formulas.md gives the formulas.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.blas import ddot

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.factor import CovarianceFactor
from covlike_cobaya.stats.forms import Form, GaussianForm, StudentForm
from covlike_cobaya.stats.mixture import ScaleMixture
from covlike_cobaya.stats.templates import WhiteTemplates


class Spectrum:
    """ln L from the squared components of a whitened residual along the axes of a whitened K.

    ``variances`` are K's eigenvalues; ``flat`` has the templates already projected out.
    """

    def __init__(self, form: Form, variances: Floats, flat: WhiteTemplates) -> None:
        self._form, self._variances = form, variances
        self._constant = flat_constant(form, flat)
        self._share = 1.0
        if isinstance(form, StudentForm):
            self._share = 1 - flat.n_flat / form.exponent  # the exponent falls from m to m − l
            self._mixture = ScaleMixture(form.exponent - flat.n_flat)
            self._trace = float(variances.sum())
            self._tables = lru_cache(maxsize=16)(self._tabulate)

    def log_like_outside(self, chi2: float) -> float:
        """The closed form for a K of zero, from χ² with the flat amplitudes fitted."""
        return self._constant + self._share * self._form.log_like(chi2)

    def log_like(self, squares: Floats) -> float:
        form = self._form
        if isinstance(form, GaussianForm):
            ratio = self._variances / form.factor
            terms = squares / (form.factor * (1 + ratio)) + np.log1p(ratio)
            return self._constant - 0.5 * float(terms.sum())
        assert isinstance(form, StudentForm)
        chi2 = float(squares.sum())
        if not math.isfinite(chi2):
            return math.nan

        def log_terms(lattice: range) -> Floats:
            offsets, slopes = self._tables(lattice, form.scale)
            return offsets - slopes @ squares

        return self._constant + self._mixture.log_mean(log_terms, (chi2 + self._trace) / form.scale)

    def _tabulate(self, lattice: range, scale: float) -> tuple[Floats, Floats]:
        w, log_weights = self._mixture.nodes(lattice)
        precision = w[:, None] / scale
        ratio = precision * self._variances
        return log_weights - 0.5 * np.log1p(ratio).sum(axis=1), 0.5 * precision / (1 + ratio)


def flat_constant(form: Form, templates: WhiteTemplates) -> float:
    """The part of the integral over flat-prior amplitudes that does not depend on the residual."""
    n_flat = templates.n_flat
    if isinstance(form, GaussianForm):
        return 0.5 * (n_flat * math.log(2 * math.pi * form.factor) - templates.logdet)
    assert isinstance(form, StudentForm)
    gammas = math.lgamma((form.exponent - n_flat) / 2) - math.lgamma(form.exponent / 2)
    return gammas + 0.5 * (n_flat * math.log(math.pi * form.scale) - templates.logdet)


class TemplateMarginal:
    """Fixed templates and no other K: one triangular solve and a few dot products a residual."""

    def __init__(
        self, form: Form, factor: CovarianceFactor, templates: Floats, sigma: Floats
    ) -> None:
        self._factor = factor
        self._templates = WhiteTemplates.split(factor.whiten(templates.T), sigma)
        self._axes, lengths, _ = np.linalg.svd(self._templates.gaussian, full_matrices=False)
        # The last component is all that lies outside the templates.
        self._spectrum = Spectrum(form, np.append(lengths**2, 0.0), self._templates)

    def log_like(self, residual: Floats) -> float:
        white = self._templates.project(self._factor.whiten_vector(residual))
        if not self._axes.size:
            return self._spectrum.log_like_outside(ddot(white, white))
        along = white @ self._axes
        white -= self._axes @ along
        return self._spectrum.log_like(np.append(along**2, ddot(white, white)))


class KnownCovarianceMarginal:
    """A Student form with a known covariance and any fixed templates: one product a residual."""

    def __init__(
        self,
        form: StudentForm,
        factor: CovarianceFactor,
        known: Floats,
        templates: Floats,
        sigma: Floats,
    ) -> None:
        self._form = form
        split = WhiteTemplates.split(factor.whiten(templates.T), sigma)
        whitener = split.project(factor.whiten(np.eye(factor.size)))
        white_known = whitener @ known @ whitener.T + split.gaussian @ split.gaussian.T
        variances, axes = np.linalg.eigh(white_known)
        if variances[0] < -0.01 - 1e-12 * variances[-1]:
            raise InputError(
                f"known_covariance has a negative variance, {variances[0]:.2g} times the "
                "simulations' in the same direction. Save it with more digits."
            )
        self._variances = variances.clip(min=0)  # what is left below zero is rounding
        self._rotation = axes.T @ whitener
        self._spectrum = Spectrum(form, self._variances, split)

    def log_like(self, residual: Floats) -> float:
        return self._spectrum.log_like((self._rotation @ residual) ** 2)

    def log_like_with(self, residual: Floats, templates: Floats, sigma: Floats) -> float:
        """ln L with templates that change from call to call, if built with none.

        They do not share K's axes, so the amplitudes are solved for at each node of the mixture.
        """
        scale = self._form.scale
        split = WhiteTemplates.split(self._rotation @ templates.T, sigma)
        white = split.project(self._rotation @ residual)
        steepness = (white @ white + self._variances.sum() + (split.gaussian**2).sum()) / scale
        if not math.isfinite(steepness):
            return math.nan
        columns = np.column_stack([split.flat, split.gaussian, white])
        # Rows that stand for the Gaussian priors, so that one QR gives both χ² and determinant.
        priors = np.eye(columns.shape[1])[split.n_flat : -1]
        mixture = ScaleMixture(self._form.exponent - split.n_flat)

        def log_terms(lattice: range) -> Floats:
            terms = []
            for w, log_weight in zip(*mixture.nodes(lattice), strict=True):
                ratio = w / scale * self._variances
                weighted = columns * np.sqrt(w / scale / (1 + ratio))[:, None]
                pivots = np.abs(np.diag(np.linalg.qr(np.vstack([weighted, priors]), mode="r")))
                # The mixture's weights already hold the flat amplitudes' power of w.
                logdet = 2 * np.log(pivots[:-1]).sum() - split.n_flat * math.log(w / scale)
                terms.append(log_weight - 0.5 * (np.log1p(ratio).sum() + logdet + pivots[-1] ** 2))
            return np.array(terms)

        return flat_constant(self._form, split) + mixture.log_mean(log_terms, float(steepness))


def prior_widths(sigma: ArrayLike | None, n_templates: int) -> Floats:
    """One positive σ a template, from a list, one number for all, or None for flat priors."""
    widths = np.asarray(np.inf if sigma is None else sigma, dtype=float)
    if widths.ndim and widths.shape != (n_templates,):
        raise InputError(
            f"templates.sigma has {widths.size} entries, but there are {n_templates} templates. "
            "Give one for each, with .inf for a flat prior."
        )
    if not (widths > 0).all():
        raise InputError(f"templates.sigma must be positive, or .inf for flat; got {widths}.")
    return np.broadcast_to(widths, (n_templates,))
