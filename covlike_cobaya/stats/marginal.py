"""ln L of a residual, with fixed linear nuisance terms integrated out and a known covariance added.

A known covariance K has no noise, so it gets no correction: a Gaussian form uses fS + K, and a
Student form is convolved with N(0, K). Gaussian priors on amplitudes are a K of low rank. A flat
prior has unit density. The manual's page of formulas derives them.

Whatever is fixed is worked out once, in coordinates where S is the identity and K is diagonal.
`fixed_marginal` chooses the cheapest class that can do the job.
"""

import numpy as np
from scipy.linalg.blas import ddot

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.factor import CovarianceFactor
from covlike_cobaya.stats.form_families import Form, GaussianForm, StudentForm
from covlike_cobaya.stats.mixture import ScaleMixture
from covlike_cobaya.stats.templates import WhiteTemplates

#: A `StudentNoise` keeps the tables of so many lattices.
_MOST_TABLES = 16


class GaussianNoise:
    """A Gaussian form's ln L, where S is the identity and K is diagonal with these ``variances``.

    ``factor`` is the form's, and ``constant`` is its `Form.flat_constant`.
    """

    def __init__(self, variances: Floats, factor: float, constant: float) -> None:
        self._inverse_variances = 1 / (factor + variances)
        self._constant = constant - 0.5 * float(np.log1p(variances / factor).sum())

    def log_like(self, squares: Floats) -> float:
        """From the squared components of a residual whose flat amplitudes have been fitted."""
        return self._constant - 0.5 * ddot(squares, self._inverse_variances)


class StudentNoise:
    """The same for a Student form, which is averaged over the Gaussians of mixture.py.

    ``mixture`` and ``scale`` are those of the form that the flat-prior templates leave, and
    ``constant`` is their `Form.flat_constant`.
    """

    def __init__(
        self, variances: Floats, mixture: ScaleMixture, scale: float, constant: float
    ) -> None:
        self.variances = variances
        self.total_variance = float(variances.sum())
        self._mixture = mixture
        self._scale = scale
        self._constant = constant
        self._tables: dict[range, tuple[Floats, Floats]] = {}

    def log_like(self, squares: Floats) -> float:
        """From the squared components of a residual whose flat amplitudes have been fitted."""

        def log_terms(lattice: range) -> Floats:
            offsets, precisions = self.table(lattice)
            return offsets - 0.5 * (precisions @ squares)

        steepness = (float(squares.sum()) + self.total_variance) / self._scale
        return self._constant + self._mixture.log_mean(log_terms, steepness)

    def table(self, lattice: range) -> tuple[Floats, Floats]:
        """For each node: ln(weight × L) at zero residual, and each component's 1/σ²."""
        table = self._tables.get(lattice)
        if table is None:
            w, log_weights = self._mixture.nodes(lattice)
            precision = w[:, None] / self._scale
            known_over_sample = precision * self.variances
            offsets = log_weights - 0.5 * np.log1p(known_over_sample).sum(axis=1)
            table = offsets, precision / (1 + known_over_sample)
            tables = [*self._tables.items(), (lattice, table)]
            self._tables = dict(tables[-_MOST_TABLES:])
        return table


def diagonal_noise(
    form: Form, variances: Floats, templates: WhiteTemplates
) -> GaussianNoise | StudentNoise:
    """The one of the two classes above that suits the form."""
    constant = form.flat_constant(templates.n_flat, templates.logdet)
    if isinstance(form, GaussianForm):
        return GaussianNoise(variances, form.factor, constant)
    assert isinstance(form, StudentForm)
    form_left = form.after_flat_templates(templates.n_flat)
    return StudentNoise(variances, ScaleMixture(form_left.exponent), form_left.scale, constant)


class FlatTemplateMarginal:
    """Templates that all have flat priors. What their best fit leaves goes through a form."""

    def __init__(self, form: Form, factor: CovarianceFactor, templates: WhiteTemplates) -> None:
        self._factor = factor
        self._templates = templates
        self._constant = form.flat_constant(templates.n_flat, templates.logdet)
        self._form_left = form.after_flat_templates(templates.n_flat)

    def log_like(self, residual: Floats) -> float:
        white = self._templates.project(self._factor.whiten_vector(residual))
        return self._constant + self._form_left.log_like(ddot(white, white))


class TemplateMarginal:
    """Templates with Gaussian priors, and perhaps flat ones. The former make a K of low rank."""

    def __init__(self, form: Form, factor: CovarianceFactor, templates: WhiteTemplates) -> None:
        self._factor = factor
        self._templates = templates
        self._axes, lengths, _ = np.linalg.svd(templates.gaussian, full_matrices=False)
        # One last component stands for all the directions outside the templates, where K is zero.
        self._noise = diagonal_noise(form, np.append(lengths**2, 0.0), templates)

    def log_like(self, residual: Floats) -> float:
        white = self._templates.project(self._factor.whiten_vector(residual))
        along_axes = white @ self._axes
        white -= self._axes @ along_axes
        return self._noise.log_like(np.append(along_axes**2, ddot(white, white)))


class KnownCovarianceMarginal:
    """A known covariance of any rank, and any templates. Each residual costs one matrix product."""

    def __init__(
        self, form: Form, factor: CovarianceFactor, templates: WhiteTemplates, known: Floats
    ) -> None:
        whitener = templates.project(factor.whiten(np.eye(factor.size)))
        white_known = whitener @ known @ whitener.T + templates.gaussian @ templates.gaussian.T
        #: The variances of K along its axes, and the matrix that takes a residual to those axes.
        self.variances, axes = principal_axes(white_known)
        self.rotation = axes.T @ whitener
        self._noise = diagonal_noise(form, self.variances, templates)

    def log_like(self, residual: Floats) -> float:
        return self._noise.log_like((self.rotation @ residual) ** 2)


def fixed_marginal(
    form: Form, factor: CovarianceFactor, templates: WhiteTemplates, known: Floats | None
) -> FlatTemplateMarginal | TemplateMarginal | KnownCovarianceMarginal | None:
    """What gives ln L with these templates and this known covariance; None if there are none."""
    if known is not None:
        return KnownCovarianceMarginal(form, factor, templates, known)
    if templates.gaussian.size:
        return TemplateMarginal(form, factor, templates)
    if templates.n_flat:
        return FlatTemplateMarginal(form, factor, templates)
    return None


def principal_axes(white_known: Floats) -> tuple[Floats, Floats]:
    """The variances and axes of a whitened known covariance."""
    variances, axes = np.linalg.eigh(white_known)
    if variances[0] < -0.01 - 1e-12 * variances[-1]:
        raise InputError(
            f"known_covariance has a negative variance, {variances[0]:.2g} times the "
            "simulations' in the same direction. Save it with more digits."
        )
    return variances.clip(min=0), axes  # What is left below zero is rounding.
