"""Corrected around the real packages, each skipped if absent. `make test-peers` installs them.

The data files are written here and are synthetic, unless the package ships its own.
"""

from pathlib import Path

import numpy as np
import pytest
import yaml
from cobaya import get_model
from cobaya.log import LoggedError
from cobaya.theory import Theory
from command_line import covlike_json, refusal
from runs import short_chain
from support import expected_log_like, random_covariance, read_columns

ELL = np.arange(4001)
CANDL = "candl.interface.CandlCobayaLikelihood"
AMPLITUDE = {"prior": {"min": 0.5, "max": 2}, "ref": 1, "proposal": 0.1}


class Spectra(Theory):
    """Every spectrum is the constant `a`."""

    params = {"a": None}  # noqa: RUF012

    def calculate(self, state, want_derived=True, **params):
        state["a"] = params["a"]

    def get_Cl(self, **_):
        flat = np.full(len(ELL), self.current_state["a"])
        return {"ell": ELL, **dict.fromkeys(("tt", "te", "ee", "bb", "pp"), flat)}


def info(block, **more):
    run_info = {"theory": {"spectra": Spectra}, "params": {"a": AMPLITUDE}}
    return {**run_info, "likelihood": {"theirs": block}, **more}


def corrected(block, form, **options):
    ours = {"class": "covlike_cobaya.Corrected", "wraps": block["class"], "n_params": 1}
    return {**block, **ours, "form": form, **options}


def log_like(block, a=1.1, **more):
    return get_model(info(block, **more)).loglike({"a": a}, return_derived=False)


def assert_corrected_once(block, residual, covariance, n_sims, caplog, given=None, **more):
    chi2 = residual @ np.linalg.solve(covariance, residual)
    for form in ("hartlap", "matching_prior"):
        found = log_like(corrected(block, form, n_sims=given), **more)
        assert found == pytest.approx(expected_log_like(form, chi2, n_sims, len(residual), 1), 1e-5)
    assert "corrected twice" not in caplog.text


def write_candl(folder, lensing, **settings):
    """Six band powers, each one multipole wide. Returns the block, the data and the covariance."""
    pytest.importorskip("candl.interface")
    rng, spectrum = np.random.default_rng(1), "kk" if lensing else "TT 90x90"
    data, covariance = 1 + rng.standard_normal(6), random_covariance(rng, 6)
    (folder / "windows").mkdir()
    windows = folder / f"windows/{spectrum.replace(' ', '_')}_window_functions.txt"
    np.savetxt(windows, np.c_[2:8, np.eye(6)])
    np.savetxt(folder / "data.txt", data)
    np.savetxt(folder / "cov.txt", covariance)
    settings |= {"name": "synthetic", "band_power_file": "data.txt", "covariance_file": "cov.txt"}
    settings |= {"window_functions_folder": "windows/", "spectra_info": [{spectrum: 6}]}
    (folder / "set.yaml").write_text(yaml.safe_dump({"data_model": [], **settings}))
    block = {"class": CANDL, "data_set_file": str(folder / "set.yaml"), "lensing": lensing}
    return block | {"feedback": False}, data, covariance


@pytest.mark.parametrize("lensing", [True, False])
@pytest.mark.parametrize("n_sims", [30, None])
@pytest.mark.parametrize("option", ["plain", "add_logdet", "data_selection"])
def test_candl(tmp_path, caplog, lensing, n_sims, option):
    built_in = {"hartlap_correction": {"N_sims": n_sims}} if n_sims else {}
    block, data, covariance = write_candl(tmp_path, lensing, **built_in)
    keep = np.arange(6) != (2 if option == "data_selection" else -1)
    if option == "data_selection":
        block[option] = keep.tolist()
    if option == "add_logdet":
        if not hasattr(pytest.importorskip("candl.interface").CandlCobayaLikelihood, option):
            pytest.skip("this candl has no add_logdet")
        block[option] = True
    residual = (data - 1.1 * (np.pi / 2 if lensing else 1))[keep]
    given = None if n_sims else 30
    assert_corrected_once(block, residual, covariance[np.ix_(keep, keep)], 30, caplog, given)


def test_candl_with_priors_or_a_beam_covariance_is_refused(tmp_path):
    prior = {"par_names": "a", "central_value": 1, "prior_std": 0.1}
    beam = {"likelihood_form": "gaussian_beam_detcov", "beam_correlation_file": "cov.txt"}
    for name, settings, message in [
        ("a", {"priors": [prior]}, "adds priors"),
        ("b", beam, "logar"),
    ]:
        (tmp_path / name).mkdir()
        block = write_candl(tmp_path / name, False, **settings)[0]
        with pytest.raises(LoggedError, match=f"not a chi-squared.*{message}"):
            log_like(corrected(block, "hartlap", n_sims=30, clear_internal_priors=False))


def test_candl_inside_a_function_is_found_out(tmp_path, caplog):
    block = write_candl(tmp_path, True, hartlap_correction={"N_sims": 30})[0]
    inner = pytest.importorskip("candl").LensLike(block["data_set_file"], feedback=False)

    def function(a):
        return inner.log_like({"Dl": {"kk": np.full(6, a)}})

    log_like(corrected({"class": function}, "matching_prior", n_sims=30, n_data=6))
    assert "inner.data_set_dict.hartlap_correction" in caplog.text


def test_candl_on_act_lensing_with_camb():
    pytest.importorskip("camb")
    file = Path(pytest.importorskip("candl").__file__).parent / "data/ACT_DR6_Lens_v1"
    if not file.is_dir():
        pytest.skip("only candl 1 ships these data")
    block = {"class": CANDL, "data_set_file": str(file / "ACT_DR6_KK_lens_only.yaml")}
    block |= {"lensing": True, "feedback": False}
    params = {
        "H0": 67.36,
        "ombh2": 0.02237,
        "omch2": 0.12,
        "ns": 0.9649,
        "As": 2.1e-9,
        "tau": 0.054,
    }
    likelihoods = {"theirs": block, "ours": corrected(block, "hartlap")}
    theory = {"camb": {"extra_args": {"lens_potential_accuracy": 1}}}
    model = get_model({"theory": theory, "likelihood": likelihoods, "params": params})
    theirs, ours = model.loglikes({}, return_derived=False)
    assert ours == pytest.approx(theirs, rel=1e-6) and ours == pytest.approx(-7.038, abs=0.02)


@pytest.fixture
def lollipop(tmp_path):
    package = pytest.importorskip("planck_2020_lollipop")
    folder = tmp_path / "data/planck_2020/lollipop"
    folder.mkdir(parents=True)
    for name in ("cl_lolEB_NPIPE.dat", "fiducial_lolEB_planck2018_tensor_lensedCls.dat"):
        np.savetxt(folder / name, np.c_[2:31, np.ones((29, 3))])
    pytest.importorskip("astropy.io.fits").writeto(folder / "clcov_lolEB_NPIPE.fits", np.eye(87))
    return package, {"packages_path": str(tmp_path), "params": {"a": AMPLITUDE, "A_planck": 1}}


def test_lollipop_is_already_a_t_and_is_refused(lollipop, tmp_path):
    package, more = lollipop
    block = {"class": "planck_2020_lollipop.lowlE"}
    chi2 = -2 * log_like(block | {"marginalised_over_covariance": False}, **more)
    assert log_like(block, **more) == pytest.approx(-200 * np.log1p(chi2 / 399))

    class Mine(package.lowlE):
        def logp(self, **params):
            return super().logp(**params)

    for options in ({}, {"marginalised_over_covariance": False}, {"class": Mine}):
        with pytest.raises(LoggedError, match="already Sellentin & Heavens's t"):
            log_like(corrected(block | options, "hartlap", n_sims=400, n_data=29), **more)
    prefix = short_chain(info(block, **more), tmp_path / "run", rows=5)
    flags = ["--to", "hartlap", "--from", "gaussian", "--n-sims", 400, "--n-data", 29]
    assert "already Sellentin & Heavens's t" in refusal("reweight", prefix, *flags)


@pytest.mark.filterwarnings("ignore:.*Hartlap correction")
@pytest.mark.parametrize(
    ("options", "n_sims"),
    [({}, 792), ({"apply_hartlap": False}, 792), ({"variant": "actplanck_baseline"}, 400)],
)
def test_act_dr6_lenslike(tmp_path, caplog, options, n_sims):
    package = pytest.importorskip("act_dr6_lenslike.act_dr6_lenslike")
    folder = Path(package.ACTDR6LensLike.get_path(str(tmp_path)), package.default_version)
    folder.mkdir(parents=True)
    rng = np.random.default_rng(2)
    data, covariance = rng.standard_normal(21), random_covariance(rng, 21)
    binning = np.eye(21, 3000, 2) / (ELL[2:23, None] * (ELL[2:23, None] + 1)) ** 2 * 4
    for name, rows in [("act", np.s_[:18]), ("planck", np.s_[18:])]:
        np.savetxt(folder / f"clkk_bandpowers_{name}.txt", data[rows])
        np.savetxt(folder / f"binning_matrix_{name}.txt", binning[rows])
    for name, size in [("act", 18), ("act_cmbmarg", 18), ("actplanck_cmbmarg", 21)]:
        np.savetxt(folder / f"covmat_{name}.txt", covariance[:size, :size])
    keep = [*range(2, 12), *range(18, 21)][: 13 if n_sims == 400 else 10]
    block = {"class": "act_dr6_lenslike.ACTDR6LensLike", "lens_only": True, **options}
    more, kept = {"packages_path": str(tmp_path)}, covariance[np.ix_(keep, keep)]
    assert_corrected_once(block, data[keep] - 1.1, kept, n_sims, caplog, **more)

    flags = ["--to", "t_distribution", "--n-data", len(keep)]
    if "apply_hartlap" in options:
        flags += ["--from", "gaussian", "--n-sims", 792]
    result = covlike_json(
        "reweight", short_chain(info(block, **more), tmp_path / "run", rows=5), *flags
    )
    columns = read_columns(result["files"][0])
    residuals = data[keep] - columns["a"][:, None]
    chi2 = (residuals.T * np.linalg.solve(kept, residuals.T)).sum(0)
    assert columns["chi2__theirs"] == pytest.approx(n_sims * np.log1p(chi2 / (n_sims - 1)), 1e-5)


@pytest.mark.parametrize("ncovsims", [30, None])
def test_soliket(tmp_path, caplog, ncovsims):
    soliket, sacc = pytest.importorskip("soliket"), pytest.importorskip("sacc")
    rng = np.random.default_rng(3)
    data, covariance = 1 + rng.standard_normal(6), random_covariance(rng, 6)
    file = sacc.Sacc()
    file.add_tracer("Misc", "ck", quantity="cmb_convergence")
    file.add_ell_cl("cl_00", "ck", "ck", np.arange(2, 8), data)
    file.add_covariance(covariance)
    file.save_fits(str(tmp_path / "data.fits"))

    class Flat(soliket.GaussianLikelihood):
        _allowable_tracers = ("cmb_convergence",)

        def get_requirements(self):
            return {"Cl": {"pp": 7}}

        def _get_theory(self, **_):
            return self.provider.get_Cl()["pp"][:6]

    block = {"class": Flat, "datapath": str(tmp_path / "data.fits"), "use_spectra": "all"}
    block["ncovsims"] = ncovsims
    assert_corrected_once(block, data - 1.1, covariance, 30, caplog, None if ncovsims else 30)
