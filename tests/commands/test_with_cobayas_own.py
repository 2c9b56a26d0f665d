"""Cobaya's own likelihoods that need no download, and CAMB, beside ours in every command."""

import cobaya
import numpy as np
import pytest
from command_line import covlike_json
from runs import normal, save, uniform
from toys.survey import Survey, X

pytestmark = pytest.mark.slow

H0_LIKELIHOODS = ["riess2018a", "riess2018b", "riess201903", "riess2020", "freedman2020"]
ON_B = {"input_params": ["b"]}
BESIDE_A_LINE = {
    "one": {"one": None},
    "gaussian": {"gaussian": {"mean": [1.05], "cov": [[0.3**2]], **ON_B}},
    "gaussian_mixture": {"gaussian_mixture": {"means": [[1.05]], "covs": [[[0.3**2]]], **ON_B}},
    "riess2020Mb": {"H0.riess2020Mb": None},
    **{name: {f"H0.{name}": None} for name in H0_LIKELIHOODS},
}


def through_every_command(info, *truth):
    """The reports of check, calibrate and mocks, and the calibrated run's chain."""
    file = save(info | {"sampler": {"mcmc": {"max_samples": 30, "seed": 1}}})
    check = covlike_json("check", file, "--no-plot", "--splits", 4)
    calibrate = covlike_json("calibrate", file, "--no-plot")
    _, sampler = cobaya.run(calibrate["run_file"])
    mocks = covlike_json("mocks", file, "--no-plot", "--max-mocks", 20, "--truth", *truth)
    assert check["converged"] and not calibrate["warnings"] and not mocks["flagged"]
    return check, calibrate, mocks, sampler.products()["sample"]


@pytest.mark.parametrize("name", BESIDE_A_LINE)
def test_a_likelihood_of_cobayas(name):
    if name == "gaussian":
        pytest.importorskip("cobaya.likelihoods.gaussian")
    info = Survey(n_sims=60).info()
    info["likelihood"] |= BESIDE_A_LINE[name]
    if (
        name in H0_LIKELIHOODS
    ):  # They take H0 from a theory, or from a function of other parameters.
        info["params"]["H0"] = "lambda b: 72 + 5 * (b - 1)"
    check, calibrate, mocks, chain = through_every_command(info, "a=1", "b=1")
    assert check["likelihoods"]["toy"]["n_constrained"] == 2 and check["passed"]
    assert mocks["passed"] and len(chain) == 30
    for parameter, found in calibrate["parameters"].items():
        assert abs(chain[parameter].mean() - found["best_fit"]) < 4 * found["error_after"]
    if name == "riess2020Mb":  # It brings Mb, which nothing else measures.
        assert calibrate["parameters"]["Mb"]["error_after"] == pytest.approx(0.049, rel=0.01)


SUPERNOVAE = '''
import numpy as np
import covlike_cobaya

Z = 0.05 + np.linspace(0, 1, 30)

class Supernovae(covlike_cobaya.Calibrated):
    """Magnitudes from CAMB's distances. It brings the nuisance parameter drift."""

    params = {"drift": {"prior": {"dist": "norm", "loc": 0, "scale": 0.01}, "latex": "d"}}

    def get_requirements(self):
        return {"angular_diameter_distance": {"z": Z}, "Mb": None}

    def predict(self, Mb, drift, **others):
        distance = (1 + Z) ** 2 * self.provider.get_angular_diameter_distance(Z)
        return Mb + 25 + 5 * np.log10(distance) + drift * Z
'''


def test_camb_with_likelihoods_that_bring_nuisance_parameters(tmp_path):
    camb = pytest.importorskip("camb")
    z = 0.05 + X
    cosmology = camb.get_background(camb.set_params(H0=70, ombh2=0.0224, omch2=0.12))
    mean = -19.25 + 25 + 5 * np.log10(cosmology.luminosity_distance(z))
    block = Survey(mean=mean, n_sims=40).block(n_params=None)
    del block["model"]
    (tmp_path / "supernovae.py").write_text(SUPERNOVAE)
    info = {
        "theory": {"camb": None},
        "likelihood": {
            "toy": block | {"class": "supernovae.Supernovae", "python_path": "."},
            "H0.riess2020Mb": None,
        },
        "params": {
            "H0": uniform(50, 90, ref=68),
            "omch2": uniform(0.01, 0.4, ref=0.13),
            "ombh2": normal(0.0224, 0.0002),
            "omegam": None,
        },
    }
    truth = "H0=70", "omch2=0.12", "ombh2=0.0224", "Mb=-19.25", "drift=0"
    check, calibrate, mocks, chain = through_every_command(info, *truth)
    assert check["likelihoods"]["toy"]["n_constrained"] == 2
    assert check["verdict"] != "not_passed" and not mocks["problems"]
    assert {"Mb", "drift", "omegam"} <= set(chain.data.columns) and len(chain) == 30
    for name in "H0", "omch2", "Mb":
        linear, sampled = calibrate["parameters"][name], mocks["parameters"][name]
        assert linear["error_after"] == pytest.approx(sampled["data_sigma"], rel=0.15)
