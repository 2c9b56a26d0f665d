"""What Corrected finds by itself. The data files are written here, and are synthetic."""

import inspect
import logging
from types import SimpleNamespace

import numpy as np
import pytest
from cobaya import get_model
from cobaya.component import get_component_class
from cobaya.likelihood import Likelihood
from cobaya.likelihoods.base_classes import InstallableLikelihood
from cobaya.log import LoggedError
from cobaya.theory import Theory
from runs import Run
from scipy import stats
from support import expected_log_like, random_covariance, skip_unless_cobaya_has

from covlike_cobaya import Corrected
from covlike_cobaya.likelihoods.switching.known import Facts, facts_of

SIZES = {"form": "matching_prior", "n_sims": 60, "n_params": 1}
COSMOLOGY = {"H0": 68.0, "ombh2": 0.0224, "omch2": 0.12}


@pytest.fixture(autouse=True)
def no_downloads_needed(monkeypatch):
    monkeypatch.setattr(InstallableLikelihood, "is_installed", classmethod(lambda *_, **__: True))


def model_of(wraps, params, theory=None, **options):
    run = Run("mine", "Corrected", params, wraps=wraps, **SIZES)
    return get_model(run.info(**options) | {"theory": theory})


def formula(residual, covariance, n_sims=60):
    chi2 = residual @ np.linalg.solve(covariance, residual)
    value = expected_log_like("matching_prior", chi2, n_sims, len(residual), 1)
    return pytest.approx(value, rel=0, abs=1e-9)


def test_bao_with_camb(tmp_path):
    pytest.importorskip("camb")
    z, values = np.array([0.4, 0.4, 0.7, 0.7]), np.array([10.5, 24.0, 17.9, 20.0])
    kinds = ["DM_over_rs", "DH_over_rs"] * 2
    lines = [f"{a} {b} {kind}\n" for a, b, kind in zip(z, values, kinds, strict=True)]
    (tmp_path / "bao.txt").write_text("".join(lines))
    cov = 0.1 * random_covariance(np.random.default_rng(1), 4)
    np.savetxt(tmp_path / "cov.txt", cov)
    files = {"path": str(tmp_path), "measurements_file": "bao.txt", "cov_file": "cov.txt"}
    model = model_of("bao.generic", COSMOLOGY, {"camb": None}, invcov_file=None, rs_fid=1, **files)
    value, derived = model.loglike({})
    get = model.provider
    d_m, d_h = (1 + z) * get.get_angular_diameter_distance(z), 1 / get.get_Hubble(z, units="1/Mpc")
    prediction = np.where([True, False] * 2, d_m, d_h) / get.get_param("rdrag")
    assert value == formula(values - prediction, cov)
    assert derived == [-2 * value]  # chi2__BAO


@pytest.mark.parametrize("use_abs_mag", [False, True])
def test_pantheon_plus_with_camb(tmp_path, use_abs_mag):
    skip_unless_cobaya_has("sn.pantheonplus")
    pytest.importorskip("camb")
    rng = np.random.default_rng(2)
    z = np.array([0.005, 0.008, *np.linspace(0.02, 1, 10)])  # it cuts the first two
    mag = 23.9 + 5 * np.log10(z * (1 + 0.6 * z)) + 0.1 * rng.standard_normal(12)
    cov = 0.04 * random_covariance(rng, 12)
    np.savetxt(tmp_path / "sn.dat", np.c_[z, z, mag], header="zHD zHEL m_b_corr", comments="")
    np.savetxt(tmp_path / "sn.cov", [12, *cov.ravel()])
    (tmp_path / "sn.dataset").write_text("data_file = sn.dat\nmag_covmat_file = sn.cov\n")
    options = {"dataset_file": str(tmp_path / "sn.dataset"), "use_abs_mag": use_abs_mag}
    params = COSMOLOGY | ({"Mb": -19.3} if use_abs_mag else {})
    model = model_of("sn.pantheonplus", params, {"camb": None}, **options)
    value = model.loglike({})[0]
    z, mag, cov = z[2:], mag[2:], cov[2:, 2:]
    residual = mag - 5 * np.log10((1 + z) ** 2 * model.provider.get_angular_diameter_distance(z))
    weights = np.linalg.solve(cov, np.ones(10))
    residual -= 25 - 19.3 if use_abs_mag else weights @ residual / weights.sum()
    assert value == formula(residual, cov)


class Spectra(Theory):
    def get_Cl(self, **_):
        return {key: np.full(12, 2.0) for key in ("tt", "te", "ee")}

    def get_can_support_params(self):
        return ["a"]


def test_plik_lite(tmp_path):
    ell = np.arange(2, 8)
    data, cov = np.linspace(1, 3, 6), random_covariance(np.random.default_rng(3), 6)
    tables = {"data": np.c_[ell, data, data], "blmin": ell - 2, "blmax": ell - 2, "cov_file": cov}
    tables["weights"] = ell * (ell + 1) / (2 * np.pi)
    for name, table in tables.items():
        np.savetxt(tmp_path / name, table)
    settings = {name: name for name in tables} | {"nbintt": 6, "nbinte": 0, "nbinee": 0, "lmax": 7}
    settings |= {"bin_lmin_offset": 2, "cov_file_binary": "none", "use_bins": "1 2 4"}
    (tmp_path / "a.dataset").write_text("".join(f"{k} = {v}\n" for k, v in settings.items()))
    model = model_of(
        "planck_2018_highl_plik.TT_lite_native",
        {"a": 1, "A_planck": 1},
        {"spectra": Spectra},
        dataset_file=str(tmp_path / "a.dataset"),
    )
    used = [1, 2, 4]
    assert model.loglike({})[0] == formula(data[used] - 2, cov[np.ix_(used, used)])


def test_a_single_mode_of_gaussian_mixture():
    options = {"means": [[0, 1]], "covs": [[[1, 0.5], [0.5, 2]]]}
    model = model_of("gaussian_mixture", {"a": 2, "b": 0}, **options)
    assert model.loglike({})[0] == formula(np.array([2, -1]), options["covs"][0])
    with pytest.raises(LoggedError, match=r"not a chi-squared.*several"):
        model_of("gaussian_mixture", {"a": 2}, means=[[0], [1]], covs=[[[1]], [[1]]])


@pytest.mark.parametrize(
    "name",
    [
        "bao.sdss_dr7_mgs",
        "bao.sdss_dr16_bao_elg",
        "bao.sdss_dr16_baoplus_lyauto",
        "sn.pantheon",
        "sn.jla",
        "sn.jla_lite",
        "planck_2018_lowl.EE",
        "bicep_keck_2018",
        "one",
    ],
)
def test_what_is_no_chi2_is_refused_before_its_data_are_needed(name):
    with pytest.raises(LoggedError, match=r"mine: -2 logp of .* is not a chi-squared"):
        model_of(name, {"a": 1}, n_data=3, logp_offset=0)


def unstarted(name, **attributes):
    """One of Cobaya's own classes, with only the attributes that its data would have given it."""
    like = object.__new__(get_component_class(name, "likelihood"))
    vars(like).update(attributes)
    return like


@pytest.mark.parametrize(
    ("name", "attributes"),
    [
        ("des_y1.joint", {"data_vector": np.ones(6)}),
        ("planck_NPIPE_highl_CamSpec.TT", {"data_vector": np.ones(6)}),
        ("planck_2018_highl_CamSpec2021.TT", {"data_vector": np.ones(6)}),
        ("planck_2018_lensing.native", {"like_approx": "gaussian", "nbins_used": 3, "ncl_used": 2}),
        *(
            (f"sn.{name}", {"mag": np.ones(6), "nsn": 9, "use_abs_mag": True})
            for name in ("desy5", "union3", "pantheonplusshoes")
        ),
    ],
)
def test_lengths_of_likelihoods_with_large_data(name, attributes):
    if name.startswith("sn."):
        skip_unless_cobaya_has(name)
    like = unstarted(name, **attributes)
    assert facts_of(like) == Facts(n_data=6)
    source = "".join(inspect.getsource(cls) for cls in type(like).__mro__[:-1])
    assert all(f"self.{attribute}" in source for attribute in attributes)


@pytest.mark.parametrize(
    "like",
    [
        unstarted("planck_2018_lensing.native", like_approx="HL"),
        unstarted("bao.generic", grid_file="grid.txt"),
        unstarted("sn.pantheon"),
    ],
)
def test_what_shows_only_after_start_up(like):
    with pytest.raises(ValueError, match="not a chi-squared"):
        facts_of(like)


COV = random_covariance(np.random.default_rng(4), 5)


class GaussianLikelihood(Likelihood):
    """Laid out as in SOLikeT 0.4.2."""

    __module__ = "soliket.gaussian.gaussian"
    ncovsims = None

    def initialize(self):
        norm = stats.multivariate_normal(cov=COV).logpdf(np.zeros(5))
        self.data = SimpleNamespace(cov=COV, ncovsims=self.ncovsims, norm_const=norm)

    def logp(self, a, **_):
        factor = (self.ncovsims - 7) / (self.ncovsims - 1) if self.ncovsims else 1
        return self.data.norm_const - 0.5 * factor * a**2 * np.linalg.inv(COV).sum()


class ACTDR6LensLike(Likelihood):
    """Laid out as in act_dr6_lenslike 1.2.1."""

    __module__ = "act_dr6_lenslike.act_dr6_lenslike"
    nsims_act, nsims_planck, apply_hartlap, variant = 792.0, 400.0, True, "act_baseline"

    def initialize(self):
        self.data = {"data_binned_clkk": np.ones(5), "include_planck": "planck" in self.variant}

    def logp(self, a, **_):
        n_sims = self.nsims_planck if self.data["include_planck"] else self.nsims_act
        factor = (n_sims - 7) / (n_sims - 1) if self.apply_hartlap else 1
        return -0.5 * factor * a**2 * np.linalg.inv(COV).sum()


@pytest.fixture
def stand_ins(monkeypatch):
    for cls in (GaussianLikelihood, ACTDR6LensLike):
        monkeypatch.setattr(cls, "get_text_file_content", classmethod(lambda *_: None))


@pytest.mark.parametrize(
    ("wraps", "options", "n_sims"),
    [
        (GaussianLikelihood, {"n_sims": 60}, 60),
        (GaussianLikelihood, {"ncovsims": 30}, 30),
        (GaussianLikelihood, {"ncovsims": 30, "n_sims": 30, "hartlap_applied": True}, 30),
        (ACTDR6LensLike, {}, 792),
        (ACTDR6LensLike, {"hartlap_applied": True}, 792),
        (ACTDR6LensLike, {"apply_hartlap": False}, 792),
        (ACTDR6LensLike, {"variant": "actplanck_baseline"}, 400),
    ],
)
def test_a_built_in_hartlap_factor_is_taken_out_once(stand_ins, wraps, options, n_sims):
    like = Corrected({**SIZES, "n_sims": None, "wraps": wraps, **options}, name="mine")
    assert like.logp(a=2.0) == formula(np.full(5, 2.0), COV, n_sims)


def test_options_at_odds_with_a_built_in_factor(stand_ins, caplog):
    with caplog.at_level(logging.WARNING):
        like = Corrected({**SIZES, "wraps": ACTDR6LensLike}, name="mine")
        assert like.logp(a=2.0) == formula(np.full(5, 2.0), COV, 60)
    assert "n_sims is 60, but the wrapped likelihood's own options say 792" in caplog.text
    with pytest.raises(LoggedError, match="hartlap_applied is False, but"):
        Corrected({**SIZES, "wraps": ACTDR6LensLike, "hartlap_applied": False}, "mine").logp(a=1)


@pytest.mark.parametrize("name", ["sn.pantheon", "planck_2018_lowl.EE", "bao.sdss_dr7_mgs"])
def test_a_refusal_holds_for_a_subclass_that_overrides_logp(name):
    class Mine(get_component_class(name, "likelihood")):
        def logp(self, **params):
            return super().logp(**params) + 1

    with pytest.raises(LoggedError, match="is not a chi-squared"):
        model_of(Mine, {"a": 1}, n_data=3, logp_offset=0, hartlap_applied=False)


def test_so_does_one_that_shows_only_after_start_up():
    class Mine(get_component_class("gaussian_mixture", "likelihood")):
        def logp(self, **params):
            return super().logp(**params) + 1

    with pytest.raises(LoggedError, match=r"not a chi-squared.*several"):
        model_of(Mine, {"a": 2}, means=[[0], [1]], covs=[[[1]], [[1]]], n_data=1, logp_offset=9)
