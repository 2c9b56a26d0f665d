"""Linear nuisance terms, in the coordinates where the covariance is the identity."""

from dataclasses import dataclass

import numpy as np

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats.arrays import Floats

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
        if is_flat.sum() >= len(white):
            raise DegenerateTemplatesError(
                f"templates: {is_flat.sum()} flat-prior templates leave nothing of the "
                f"{len(white)} data points. Use fewer, or give them a sigma."
            )
        flat, triangle = np.linalg.qr(white[:, is_flat])
        new_part = np.abs(triangle.diagonal())
        redundant = new_part <= _INDEPENDENT * np.linalg.norm(triangle, axis=0)
        if redundant.any():
            raise DegenerateTemplatesError(
                f"templates: row {listing(np.flatnonzero(is_flat)[redundant])} is zero or a linear "
                "combination of earlier rows, after cuts and compression, so its flat prior has "
                "no finite integral. Remove it, or give it a sigma."
            )
        gaussian = white[:, ~is_flat] * sigma[~is_flat]
        return cls(flat, 2 * float(np.log(new_part).sum()), gaussian - flat @ (flat.T @ gaussian))

    @property
    def n_flat(self) -> int:
        return self.flat.shape[1]

    def project(self, white: Floats) -> Floats:
        """What is left of a vector, or of columns, once the flat amplitudes are fitted."""
        return white - self.flat.dot(self.flat.T.dot(white))
