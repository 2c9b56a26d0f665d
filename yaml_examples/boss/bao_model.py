"""An isotropic BAO template for P0 and P2: a smooth spectrum times dilated, damped wiggles."""

from functools import cache

import camb
import numpy as np
from scipy.interpolate import CubicSpline

REDSHIFT = 0.38
#: Non-linear damping of the wiggles before reconstruction, in Mpc/h, for P0 and P2.
DAMPING = (8.0, 10.0)


@cache
def _template():
    """The smooth linear spectrum and the relative wiggles, in the data's fiducial cosmology."""
    h = 0.676
    cosmology = camb.set_params(
        H0=100 * h, ombh2=0.022, omch2=0.31 * h**2 - 0.0226, ns=0.97, As=2.1e-9, WantCls=False
    )
    cosmology.set_matter_power(redshifts=[REDSHIFT], kmax=1.0, k_per_logint=60)
    k, _, (power,) = camb.get_results(cosmology).get_matter_power_spectrum(0.005, 0.6, 600)
    # A polynomial of this order follows the turnover, but not the wiggles.
    smooth = np.exp(np.polynomial.Chebyshev.fit(np.log(k), np.log(power), 6)(np.log(k)))
    return CubicSpline(k, smooth), CubicSpline(k, power / smooth - 1)


def multipoles(x, alpha, b0, b2):
    """P0 then P2. x holds k once for each."""
    k = x[: len(x) // 2]
    smooth, wiggles = (spline(at) for spline, at in zip(_template(), (k, k / alpha), strict=True))
    return np.concatenate(
        [
            amplitude * smooth * (1 + wiggles * np.exp(-0.5 * (k * damping) ** 2))
            for amplitude, damping in zip((b0, b2), DAMPING, strict=True)
        ]
    )


def broadband(x):
    """1/k, 1, k and k² for each multipole, one a row."""
    k = x[: len(x) // 2]
    return np.kron(np.eye(2), k ** np.arange(-1, 3)[:, None])
