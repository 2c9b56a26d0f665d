"""The mocks and linear fits on which the calibration is measured: real ones, and controls."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from real_data import DATA
from scipy.special import spherical_jn

from covlike_cobaya.inputs import load_measurement


@dataclass(frozen=True)
class Case:
    """All the mocks (N, n_data), the derivatives, and how many mocks a trial may use."""

    mocks: np.ndarray
    jacobian: np.ndarray
    n_sims: int
    #: The arguments x, block_sizes and known_covariance of stats.calibrate.
    options: dict = field(default_factory=dict)


@cache
def boss_power():
    """k (78), and P0, P2 and P4 of the Patchy mocks (2048, 3, 78)."""
    name = "boss_pk/patchy/pk_patchy{}_ngc_z1_fkp.txt"
    tables = np.array([np.loadtxt(DATA / name.format(i)).T for i in range(1, 2049)])
    return tables[0, 0], tables[:, 1:]


def on_blocks(sizes, *columns):
    """A Jacobian whose columns are given as (block, values), and are zero elsewhere."""
    edges = np.cumsum([0, *sizes])
    jacobian = np.zeros((edges[-1], len(columns)))
    for i, (block, values) in enumerate(columns):
        jacobian[edges[block] : edges[block + 1], i] = values
    return jacobian


def power(n_sims, known=0.0, k_max=0.2, n_poles=2):
    k, poles = boss_power()
    k, poles = k[k < k_max], poles[:, :n_poles, k < k_max]
    mocks, mean, sizes = poles.reshape(len(poles), -1), poles.mean(axis=0), [len(k)] * n_poles
    options = {"x": np.tile(k, n_poles), "block_sizes": sizes}
    if known:
        options["known_covariance"] = known * np.diag(mocks.var(axis=0, ddof=1))
    return Case(mocks, on_blocks(sizes, (0, mean[0]), (1, mean[1]), (0, 1.0)), n_sims, options)


def power_and_bispectrum(n_sims):
    k, poles = boss_power()
    bispectrum = np.load(DATA / "boss_bk/ngc_z1.npz")["mocks"]
    mean, sizes = poles.mean(axis=0), [78] * 3 + [62] * 3
    columns = [(0, mean[0]), (1, mean[1]), (0, 1.0), (0, k**2 * mean[0]), (1, k**2 * mean[1])]
    jacobian = on_blocks(sizes, *columns, (3, bispectrum.mean(axis=0)[:62]))
    mocks = np.hstack([poles.reshape(len(poles), -1), bispectrum])
    return Case(mocks, jacobian, n_sims, {"block_sizes": sizes})


def correlation_function(n_sims):
    k, poles = boss_power()
    s = np.arange(32.5, 173, 10)
    kernels = [k**2 * np.exp(-9 * k**2) * spherical_jn(ell, np.outer(s, k)) for ell in (0, 2)]
    xi = [poles[:, i] @ kernel.T for i, kernel in enumerate(kernels)]
    mean = [pole.mean(axis=0) for pole in xi]
    dilation = np.concatenate([np.gradient(pole, np.log(s)) for pole in mean])
    jacobian = np.column_stack([on_blocks([15, 15], (0, mean[0]), (1, mean[1])), dilation])
    return Case(np.hstack(xi), jacobian, n_sims, {"x": np.tile(s, 2), "block_sizes": [15, 15]})


def peaks(n_sims):
    mocks = np.load(DATA / "massivenus_peaks/test.npz")["fiducial"][:, 9:33].astype(float)
    mean = mocks.mean(axis=0)
    return Case(mocks, np.column_stack([mean, mean * np.linspace(-1, 1, 24)]), n_sims)


def smooth_mean(n_data):
    return 50 / (1 + 3 * np.linspace(0, 1, n_data))


def random_axes(n_sims, decades, n_data=60, n_params=3):
    """Synthetic, with no structure for a target to find."""
    rng = np.random.default_rng(decades)
    axes = np.linalg.qr(rng.standard_normal((n_data, n_data)))[0]
    root = axes * np.logspace(0, decades / 2, n_data)
    mocks = smooth_mean(n_data) + rng.standard_normal((10000, n_data)) @ root.T
    return Case(mocks, rng.standard_normal((n_data, n_params)), n_sims)


def bispectrum(n_sims):
    mocks = np.load(DATA / "boss_bk/ngc_z1.npz")["mocks"][:, :124]
    mean = mocks.mean(axis=0)
    jacobian = on_blocks([62, 62], (0, mean[:62]), (1, mean[62:]), (0, 1.0))
    return Case(mocks, jacobian, n_sims, {"block_sizes": [62, 62]})


def lensing_power(n_sims):
    stored = np.load(DATA / "lenstools_power/power.npz")
    mocks, log_ell = stored["unseen"], np.log(stored["ell"])
    mean = mocks.mean(axis=0)
    return Case(mocks, np.column_stack([mean, mean * (log_ell - log_ell.mean())]), n_sims)


def three_tracers(n_sims):
    """Gaussian draws from the eBOSS covariance: nine blocks, strongly correlated."""
    folder = DATA / "eboss_lrg_elg"
    tables = [np.loadtxt(folder / f"NGC_{name}_P.txt") for name in ("LRG", "ELG", "X")]
    root = np.linalg.cholesky(np.loadtxt(folder / "cov_NGC_L024E024X024_PPP.txt"))
    mean = np.concatenate([table[:, 1:4].T.ravel() for table in tables])
    mocks = mean + np.random.default_rng(0).standard_normal((5000, 270)) @ root.T
    columns = [(3 * i + j, table[:, 1 + j]) for i, table in enumerate(tables) for j in (0, 1)]
    options = {"x": np.tile(tables[0][:, 0], 9), "block_sizes": [30] * 9}
    return Case(mocks, on_blocks([30] * 9, *columns), n_sims, options)


def two_waves(n_sims):
    """Synthetic: unit noise, and two broad modes that are unlike any that the method expects."""
    rng, u = np.random.default_rng(0), np.linspace(0, 1, 60)
    waves = np.sqrt(0.5) * np.array([np.sin(9 * u), np.cos(14 * u)])
    noise = rng.standard_normal((10000, 60)) + rng.standard_normal((10000, 2)) @ waves
    return Case(smooth_mean(60) + noise, smooth_mean(60)[:, None], n_sims)


def drawn_from(source, sizes, n_sims):
    """Gaussian draws from a published covariance, about a mean of several σ."""
    path = str(DATA / "formats")
    covariance = load_measurement(
        path=path, data=np.zeros(sum(sizes)), covariance=source
    ).covariance
    u = np.concatenate([np.linspace(0, 1, size) for size in sizes])
    mean = np.sqrt(covariance.diagonal()) * (2 + 6 * u * (1 - u))
    noise = np.random.default_rng(0).standard_normal((5000, len(mean)))
    mocks = mean + noise @ np.linalg.cholesky(covariance).T
    return Case(mocks, mean[:, None], n_sims, {"block_sizes": sizes})


#: By name: what makes the case, and the folders of real data that it reads.
CASES = {
    "power": (lambda: power(100), ["boss_pk"]),
    "power_116": (lambda: power(100, k_max=0.3), ["boss_pk"]),
    "power_156": (lambda: power(100, k_max=0.4), ["boss_pk"]),
    "power_50": (lambda: power(50), ["boss_pk"]),
    "power_bispectrum": (lambda: power_and_bispectrum(100), ["boss_pk", "boss_bk"]),
    "xi": (lambda: correlation_function(50), ["boss_pk"]),
    "peaks": (lambda: peaks(40), ["massivenus_peaks"]),
    "random_2": (lambda: random_axes(100, 2), []),
    "random_4": (lambda: random_axes(100, 4), []),
    "known_1": (lambda: power(100, known=1), ["boss_pk"]),
    "known_100": (lambda: power(100, known=100), ["boss_pk"]),
    "bispectrum": (lambda: bispectrum(80), ["boss_bk"]),
    "lensing": (lambda: lensing_power(40), ["lenstools_power"]),
    "three_tracers": (lambda: three_tracers(100), ["eboss_lrg_elg"]),
    "two_waves": (lambda: two_waves(100), []),
    "hexadecapole": (lambda: power(60, k_max=0.25, n_poles=3), ["boss_pk"]),
    "power_20": (lambda: power(20), ["boss_pk"]),
    "des": (
        lambda: drawn_from({"file": "ngmix_3z.fits", "key": "COVMAT"}, [6] * 12, 100),
        ["formats"],
    ),
    "kids": (lambda: drawn_from("kids_shear_cov_analytic_AZCL.txt", [9] * 30, 100), ["formats"]),
    "wedges": (lambda: drawn_from("xi_wedges_like_cov_bin_1.txt", [28] * 3, 100), ["formats"]),
}
