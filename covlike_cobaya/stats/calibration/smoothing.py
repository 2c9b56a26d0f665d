"""Taking the noise out of the bins' standard deviations, where they change smoothly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.calibration.neighbours import Layout

#: A cubic is fitted to a window of at most this many bins. Shorter blocks are left as they are.
_WINDOW, _SHORTEST_BLOCK = 31, 9
#: A departure from the cubic of up to this many times the expected variance counts as noise.
_NOISE_ALLOWANCE = 1.5


@dataclass(frozen=True, eq=False)
class Smoother:
    """Moves each ln σ to a local cubic fit, but keeps departures too large to be noise."""

    #: Each bin's unit. Standard deviations are smooth in the data's own units, not in ours.
    units: Floats
    #: Sparse matrices that give, at each bin, the local cubic's value and the mean of five bins.
    local_cubic: Any
    local_mean: Any

    @classmethod
    def of(cls, layout: Layout, units: Floats) -> "Smoother":
        cubics = [_local_polynomial(size, _WINDOW, degree=3) for size in layout.sizes]
        means = [_local_polynomial(size, 5, degree=0) for size in layout.sizes]
        return cls(units, sparse.block_diag(cubics, "csr"), sparse.block_diag(means, "csr"))

    def __call__(self, sigma: Floats, n_sims: int) -> Floats:
        """The smoothed standard deviations, from those measured on ``n_sims`` simulations."""
        log_sigma = np.log(sigma * self.units)
        departure = log_sigma - self.local_cubic @ log_sigma
        # A measured ln σ has the variance 1/(2 (n_sims − 1)).
        noise = _NOISE_ALLOWANCE / (2 * (n_sims - 1))
        share_of_noise = noise / np.maximum(self.local_mean @ departure**2, noise)
        return sigma * np.exp(-share_of_noise * departure)


def _local_polynomial(size: int, window: int, degree: int) -> Any:
    """The matrix that replaces each bin by a polynomial fitted to the bins around it."""
    if size < _SHORTEST_BLOCK:
        return sparse.identity(size)
    window = min(window, size)
    polynomials, _ = np.linalg.qr(np.vander(np.linspace(-1, 1, window), degree + 1))
    # Row i of this gives the fitted value at place i of a window, from all the window's values.
    projection = polynomials @ polynomials.T
    # A window is centred on its bin, but is moved inward near the ends of the block.
    bins = np.arange(size)
    window_starts = np.clip(bins - window // 2, 0, size - window)
    values = projection[bins - window_starts].ravel()
    rows = np.repeat(bins, window)
    columns = (window_starts[:, None] + np.arange(window)).ravel()
    return sparse.csr_matrix((values, (rows, columns)))
