"""Templates, in the coordinates where the covariance is the identity.

A template is a fixed vector that the model may add in any amount. That amount, its amplitude, is a
nuisance parameter with a flat or a Gaussian prior.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats.arrays import Floats

#: A flat template is redundant if the others leave less than this fraction of its length.
_INDEPENDENT = 1e-11


class DegenerateTemplatesError(InputError):
    """The data leave a flat-prior amplitude free, so that its integral diverges."""


@dataclass(frozen=True, eq=False)
class WhiteTemplates:
    """Whitened templates, split into those with flat priors and those with Gaussian ones."""

    #: (n_data, n_flat): orthonormal columns that span the flat-prior templates.
    flat: Floats
    #: ln|TᵀS⁻¹T| of those.
    logdet: float
    #: (n_data, n_gaussian): the others times their σ, less their part along the flat ones.
    gaussian: Floats

    @classmethod
    def split(cls, white: Floats, sigma: Floats) -> "WhiteTemplates":
        """From whitened templates, one a column, and their prior widths (inf for flat)."""
        count_flat(sigma, len(white))  # This refuses too many.
        is_flat = np.isinf(sigma)
        flat, triangle = np.linalg.qr(white[:, is_flat])
        gaussian = white[:, ~is_flat] * sigma[~is_flat]
        gaussian = gaussian - flat @ (flat.T @ gaussian)
        return cls(flat=flat, logdet=flat_logdet(triangle, sigma), gaussian=gaussian)

    @property
    def n_flat(self) -> int:
        return self.flat.shape[1]

    def project(self, white: Floats) -> Floats:
        """What is left of a vector, or of columns, once the flat amplitudes are fitted."""
        if not self.flat.size:
            return white
        return white - self.flat.dot(self.flat.T.dot(white))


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
    """The number of flat priors, which must be fewer than the bins."""
    n_flat = int(np.isinf(sigma).sum())
    if n_flat >= n_data:
        raise DegenerateTemplatesError(
            f"templates: {n_flat} flat-prior templates leave nothing of the {n_data} data points. "
            "Use fewer, or give them a sigma."
        )
    return n_flat


def flat_logdet(triangle: Floats, sigma: Floats) -> float:
    """ln|TᵀS⁻¹T| of the flat-prior templates, from the R of their QR factorisation."""
    # A column of R has its template's length. Its diagonal entry is the length of the part that
    # the earlier templates cannot mimic.
    own_squares = triangle.diagonal() ** 2
    redundant = own_squares <= _INDEPENDENT**2 * (triangle**2).sum(axis=0)
    if redundant.any() and np.isfinite(triangle).all():
        flat_rows = np.flatnonzero(np.isinf(sigma))
        raise DegenerateTemplatesError(
            f"templates: row {listing(flat_rows[redundant])} is zero or a linear combination of "
            "earlier rows, after cuts and compression, so the data cannot tell its amplitude. "
            "Remove it, or give it a sigma."
        )
    return float(np.log(own_squares).sum())
