"""A smooth model of the eBOSS LRG, ELG and cross multipoles. It shows the weights at work; with
no survey window, wiggles or cosmology, it measures nothing about the universe."""

import numpy as np

MU, WEIGHTS = np.polynomial.legendre.leggauss(12)
LEGENDRE = np.array(
    [(2 * ell + 1) / 2 * np.polynomial.Legendre.basis(ell)(MU) for ell in (0, 2, 4)]
)


def multipoles(x, b_lrg, b_elg, b_cross, f, slope, running, damping):
    """P0, P2 and P4 of the LRG, ELG and cross spectra: Kaiser's formula on a curved power law."""
    k = x.reshape(3, 3, -1)[:, 0, :, None]  # spectrum, bin, mu
    ln_k = np.log(k / 0.1)
    matter = 2500 * np.exp(slope * ln_k + running * ln_k**2)
    bias = np.array([b_lrg, b_elg, b_cross])[:, None, None]
    power = (bias + f * MU**2) ** 2 * matter / (1 + (k * MU * damping) ** 2 / 2)
    return np.einsum("skm,lm->slk", power, LEGENDRE * WEIGHTS).ravel()
