"""A full-shape fit of the BOSS mocks whose theory is a table, and plain emcee chains of it.

The table, boss_eft, holds 14 one-loop spectra as Chebyshev series in three cosmological
parameters. Seven bias parameters combine them. It is split here as a user would split CAMB and
velocileptors: a slow Cobaya theory for the spectra, and a fast one for the biases.
"""

from functools import cache

import emcee
import numpy as np
from calibration_cases import boss_power
from cobaya.theory import Theory
from numpy.polynomial.chebyshev import chebvander3d
from real_data import DATA

from covlike_cobaya import core

COSMOLOGY = ["H0", "omch2", "logA"]
#: The widths of the Gaussian priors. The model is linear in the last four.
WIDTHS = {"b2": 2, "bs": 2, "alpha0": 60, "alpha2": 100, "sn0": 3000, "sn2": 50000}
BIASES = ["b1", *WIDTHS]
K_MAX = 0.2
#: The steps that a chain makes before any are kept.
BURN_IN = 6000


def kept_bins():
    return np.tile(boss_power()[0] < K_MAX, 2)


@cache
def table():
    """The ranges of the cosmology (3, 2), and the series' coefficients (6, 4, 3, n_bins, 14)."""
    stored = np.load(DATA / "boss_eft/terms.npz")
    return stored["ranges"], stored["coefficients"][..., kept_bins(), :].copy()


def spectra(cosmologies):
    """The 14 spectra at each of n cosmologies, of shape (n, n_bins, 14)."""
    ranges, coefficients = table()
    low, high = ranges.T
    series = chebvander3d(*(2 * (cosmologies - low) / (high - low) - 1).T, [5, 3, 2])
    return np.tensordot(series, coefficients.reshape(72, -1, 14), 1)


def multipliers(b1, b2, bs, *linear):
    return [b1**0, b1, b1**2, b2, b1 * b2, b2**2, bs, b1 * bs, b2 * bs, bs**2, *linear]


class Spectra(Theory):
    """The slow part. It counts its calls."""

    n_calls = 0

    def get_requirements(self):
        return COSMOLOGY

    def calculate(self, state, want_derived=True, **params):
        Spectra.n_calls += 1
        state["spectra"] = spectra(np.array([self.provider.get_param(COSMOLOGY)]))[0]

    def get_spectra(self):
        return self.current_state["spectra"]


class Biases(Theory):
    """The fast part, for one survey. Biases that are not among its parameters are zero."""

    survey: str = ""

    def get_requirements(self):
        return ["spectra"]

    def get_can_support_params(self):
        return [name + self.survey for name in BIASES]

    def get_can_provide(self):
        return [f"multipoles{self.survey}", f"counterterms{self.survey}"]

    def calculate(self, state, want_derived=True, **params):
        terms = self.provider.get_spectra()
        biases = [params.get(name + self.survey, 0.0) for name in BIASES]
        state[f"multipoles{self.survey}"] = terms @ multipliers(*biases)
        state[f"counterterms{self.survey}"] = terms[:, 10:].T


def mocks():
    """P0 and then P2 of each Patchy mock, before cuts."""
    return boss_power()[1][:, :2].reshape(-1, 156)


def run(kind, n_sims=100, templates=False, surveys=("",), first=0, n_tests=0):
    """The run, with ``n_sims`` mocks from number ``first`` on. A second survey takes later ones."""
    params = {
        name: {"prior": ends} for name, ends in zip(COSMOLOGY, table()[0].tolist(), strict=True)
    }
    info = {"theory": {"spectra": {"external": Spectra}}, "likelihood": {}, "params": params}
    for number, survey in enumerate(surveys):
        rows = mocks()[first + 1000 * number :]
        block = {
            "class": f"covlike_cobaya.{kind}",
            "data": {
                "file": DATA / "boss_pk/boss/pk_boss_ngc_z1_fkp.txt",
                "columns": [1, 2],
                "x": 0,
            },
            "select": {"x_max": K_MAX},
            "simulations": rows[:n_sims],
            "model": {"theory": f"multipoles{survey}"},
            "n_params": 7,
        }
        if n_tests:
            block["test_simulations"] = rows[n_sims : n_sims + n_tests]
        sampled = dict(WIDTHS)
        if templates:
            sigma = [sampled.pop(name) for name in BIASES[3:]]
            block["templates"] = {"model": {"theory": f"counterterms{survey}"}, "sigma": sigma}
        info["likelihood"][f"boss{survey}"] = block
        info["theory"][f"biases{survey}"] = {"external": Biases, "survey": survey}
        params[f"b1{survey}"] = {"prior": [1, 4], "ref": 2}
        for name, width in sampled.items():
            params[name + survey] = {"prior": {"dist": "norm", "loc": 0, "scale": width}}
    return info


def is_in_table(cosmologies):
    low, high = table()[0].T
    return ((low < cosmologies) & (cosmologies < high)).all(axis=1)


def whitener_of(like):
    return np.linalg.inv(np.linalg.cholesky(like.density.matrix()))


def log_posterior(likelihoods):
    """For points (n, 3 + 7 a survey), with the table itself and one core likelihood a survey."""
    whiteners, widths = list(map(whitener_of, likelihoods)), np.array(list(WIDTHS.values()))

    def at(points):
        terms, allowed = spectra(points[:, :3]), is_in_table(points[:, :3])
        total = np.zeros(len(points))
        for number, (like, whitener) in enumerate(zip(likelihoods, whiteners, strict=True)):
            biases = points[:, 3 + 7 * number : 10 + 7 * number]
            model = np.einsum("nbt,tn->nb", terms, multipliers(*biases.T))
            chi2 = (((like.dataset.data - model) @ whitener.T) ** 2).sum(axis=1)
            total += like.density.form.log_like(chi2) - ((biases[:, 1:] / widths) ** 2).sum(1) / 2
            allowed &= (biases[:, 0] > 1) & (biases[:, 0] < 4)
        return np.where(allowed, total, -np.inf)

    return at


def log_marginal(likelihoods):
    """The same for Gaussian likelihoods, with each survey's four linear parameters integrated out.

    It takes points (n, 3 + 3 a survey). With two surveys, only a chain of these converges.
    """
    whiteners, widths = list(map(whitener_of, likelihoods)), np.array(list(WIDTHS.values()))

    def at(points):
        terms, allowed = spectra(points[:, :3]), is_in_table(points[:, :3])
        chi2 = np.zeros(len(points))
        for number, (like, whitener) in enumerate(zip(likelihoods, whiteners, strict=True)):
            biases = points[:, 3 + 3 * number : 6 + 3 * number]
            model = np.einsum("nbt,tn->nb", terms[..., :10], multipliers(*biases.T))
            residuals = (like.dataset.data - model) @ whitener.T
            templates = whitener @ terms[..., 10:] * widths[2:]
            curvature = templates.transpose(0, 2, 1) @ templates + np.eye(4)
            pulls = templates.transpose(0, 2, 1) @ residuals[..., None]
            fitted = (pulls * np.linalg.solve(curvature, pulls)).sum(axis=(1, 2))
            chi2 += (residuals**2).sum(axis=1) - fitted + np.linalg.slogdet(curvature)[1]
            chi2 += ((biases[:, 1:] / widths[:2]) ** 2).sum(axis=1)
            allowed &= (biases[:, 0] > 1) & (biases[:, 0] < 4)
        return np.where(allowed, -chi2 / 2, -np.inf)

    return at


def with_mock_as_data(info, index):
    """The run's core likelihoods, each with this one of its test_simulations as the data."""
    blocks = [dict(block, templates=None) for block in info["likelihood"].values()]
    return [
        core.load_likelihood(block).replace(data=block["test_simulations"][index, kept_bins()])
        for block in blocks
    ]


def chain(log_post, n_surveys, steps, seed, n_biases=7, n_walkers=128):
    """A vectorised emcee chain, of shape (steps, n_walkers, n_params), after its burn-in."""
    rng = np.random.default_rng(seed)
    # Walkers that start at a high logA can stay there long, as the posterior is very thin there.
    centre = np.array([68, 0.12, 2.6, *[2.4, -1, 0.5, 10, -20, 100, 1000][:n_biases] * n_surveys])
    start = centre * (1 + 0.03 * rng.standard_normal((n_walkers, len(centre))))
    # On this posterior these moves are three times as efficient as emcee's default.
    moves = [(emcee.moves.DEMove(gamma0=length), 1) for length in (0.08, 0.16, 0.3)]
    sampler = emcee.EnsembleSampler(n_walkers, len(centre), log_post, moves=moves, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(state, BURN_IN + steps)
    return sampler.get_chain(discard=BURN_IN)
