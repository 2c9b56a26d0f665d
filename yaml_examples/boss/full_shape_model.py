"""The full shape of P0 and P2 at one loop, from velocileptors (Chen, Vlah & White 2020).

The slow work depends on the cosmology alone, so it is a Cobaya theory of its own. Cobaya then
repeats it only when the cosmology changes. The two functions below add the galaxies' bias, which
takes microseconds.
"""

import numpy as np
from cobaya.theory import Theory
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from velocileptors.EPT.ept_fullresum_fftw import REPT

REDSHIFT = 0.38
#: The matter density that was assumed in turning redshifts into distances.
FIDUCIAL_OMEGA_M = 0.31
#: The speed of light, in km/s.
LIGHT = 299_792.458
#: Where the linear spectrum is needed, in h/Mpc.
K_LINEAR = np.geomspace(1e-3, 5, 400)
#: The columns of velocileptors' tables that hold the biases, and alpha0, alpha2, sn0 and sn2.
BIASES, COUNTERTERMS = slice(0, 10), [12, 13, 16, 17]


def fiducial_expansion(z):
    """H(z)/H0 in the cosmology that was assumed."""
    return np.sqrt(FIDUCIAL_OMEGA_M * (1 + z) ** 3 + 1 - FIDUCIAL_OMEGA_M)


class OneLoop(Theory):
    """Gives ``spectra``: for P0 and for P2, a function of k with one column for each term."""

    def get_requirements(self):
        at_redshift = {"z": [REDSHIFT]}
        linear = {"z": [0, 0.2, REDSHIFT, 0.6], "k_max": 5, "nonlinear": False}
        return {
            "H0": None,
            "Pk_interpolator": linear,
            "Hubble": at_redshift,
            "comoving_radial_distance": at_redshift,
            "fsigma8": at_redshift,
            "sigma8_z": at_redshift,
        }

    def calculate(self, state, want_derived=True, **params):
        camb = self.provider
        h = camb.get_param("H0") / 100
        linear = camb.get_Pk_interpolator(nonlinear=False).P(REDSHIFT, K_LINEAR * h) * h**3
        (growth_rate,) = camb.get_fsigma8(REDSHIFT) / camb.get_sigma8_z(REDSHIFT)

        # The assumed cosmology stretches distances along and across the line of sight.
        (hubble,), (distance,) = (
            camb.get_Hubble(REDSHIFT),
            camb.get_comoving_radial_distance(REDSHIFT),
        )
        assumed_distance = LIGHT / 100 * quad(lambda z: 1 / fiducial_expansion(z), 0, REDSHIFT)[0]
        along = 100 * h * fiducial_expansion(REDSHIFT) / hubble
        across = h * distance / assumed_distance

        loops = REPT(
            K_LINEAR,
            linear,
            kmin=0.005,
            kmax=0.5,
            nk=120,
            beyond_gauss=True,
            cutoff=10,
            N=2000,
            threads=1,
        )
        k, p0, p2, _ = loops.compute_redshift_space_power_multipoles_tables(
            growth_rate, apar=along, aperp=across
        )
        state["spectra"] = [CubicSpline(k, p0), CubicSpline(k, p2)]

    def get_spectra(self):
        return self.current_state["spectra"]


def terms(likelihood, x):
    """One column for each term, and one row for each bin. x holds k once for P0 and once for P2."""
    k = x[: len(x) // 2]
    return np.vstack([spectrum(k) for spectrum in likelihood.provider.get_spectra()])


def multipoles(_self, x, b1, b2, bs):
    """P0 then P2, without the counterterms."""
    products = [1, b1, b1**2, b2, b1 * b2, b2**2, bs, b1 * bs, b2 * bs, bs**2]
    return terms(_self, x)[:, BIASES] @ products


def counterterms(_self, x):
    """Two counterterms and two terms of shot noise, one a row."""
    return terms(_self, x)[:, COUNTERTERMS].T
