"""Linear nuisance terms, in the coordinates where the covariance is the identity."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.forms import Form, GaussianForm, StudentForm

#: A flat template is redundant if the others leave less than this fraction of its length.
_INDEPENDENT = 1e-11


class DegenerateTemplatesError(InputError):
    """The data leave a flat-prior amplitude free, so that its integral diverges."""


@dataclass(frozen=True, eq=False)
class WhiteTemplates:
    """Templates split by their prior."""

    #: (n_data, n_flat): orthonormal columns that span the flat-prior templates.
    flat: Floats
    #: ln|TᵀS⁻¹T| of those.
    logdet: float
    #: (n_data, n_gaussian): the others times their σ, less their part along the flat ones.
    gaussian: Floats

    @classmethod
    def split(cls, white: Floats, sigma: Floats) -> "WhiteTemplates":
        """From whitened templates, one a column, and their prior widths (inf for flat)."""
        is_flat = np.isinf(sigma)
        count_flat(sigma, len(white))
        flat, triangle = np.linalg.qr(white[:, is_flat])
        gaussian = white[:, ~is_flat] * sigma[~is_flat]
        return cls(flat, flat_logdet(triangle, sigma), gaussian - flat @ (flat.T @ gaussian))

    @property
    def n_flat(self) -> int:
        return self.flat.shape[1]

    def project(self, white: Floats) -> Floats:
        """What is left of a vector, or of columns, once the flat amplitudes are fitted."""
        return white - self.flat.dot(self.flat.T.dot(white)) if self.flat.size else white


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


def count_flat(sigma: Floats, n_data: int) -> int:
    """The number of flat priors, which must be fewer than the data points."""
    if (n_flat := int(np.isinf(sigma).sum())) >= n_data:
        raise DegenerateTemplatesError(
            f"templates: {n_flat} flat-prior templates leave nothing of the {n_data} data points. "
            "Use fewer, or give them a sigma."
        )
    return n_flat


def flat_logdet(triangle: Floats, sigma: Floats) -> float:
    """ln|TᵀS⁻¹T| of the flat-prior templates, from the R of their QR factorisation."""
    new_part = triangle.diagonal() ** 2
    redundant = new_part <= _INDEPENDENT**2 * (triangle**2).sum(axis=0)
    if redundant.any() and np.isfinite(triangle).all():
        raise DegenerateTemplatesError(
            f"templates: row {listing(np.flatnonzero(np.isinf(sigma))[redundant])} is zero or a "
            "linear combination of earlier rows, after cuts and compression, so the data cannot "
            "tell its amplitude. Remove it, or give it a sigma."
        )
    return float(np.log(new_part).sum())


def flat_constant(form: Form, n_flat: int, logdet: float = 0.0) -> float:
    """The part of the integral over flat-prior amplitudes that does not depend on the residual."""
    if isinstance(form, GaussianForm):
        return 0.5 * (n_flat * math.log(2 * math.pi * form.factor) - logdet)
    assert isinstance(form, StudentForm)
    gammas = math.lgamma((form.exponent - n_flat) / 2) - math.lgamma(form.exponent / 2)
    return gammas + 0.5 * (n_flat * math.log(math.pi * form.scale) - logdet)
