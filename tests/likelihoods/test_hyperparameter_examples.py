"""The examples with weights, and what the weights recover."""

import runpy

import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.yaml import yaml_load_file
from runs import Run
from scipy.optimize import minimize
from support import ROOT

EXAMPLES = ROOT / "yaml_examples/hyperparameters"


@pytest.fixture(autouse=True)
def from_the_root(monkeypatch):
    monkeypatch.chdir(ROOT)


def posterior_peak(info):
    model = get_model(info)
    start = model.prior.reference(random_state=np.random.default_rng(0))
    bounds = model.prior.bounds() + np.array([1e-3, -1e-3])
    fit = minimize(lambda p: -model.logpost(p), start, method="SLSQP", bounds=bounds, tol=1e-6)
    assert fit.success
    return dict(zip(model.prior.params, fit.x, strict=True))


def test_the_line_data_are_what_the_seeded_script_draws():
    line = runpy.run_path(str(EXAMPLES / "straight_line.py"))
    x, y, stated = line["draw"](line["CASES"]["understated, correlated"], 0)
    assert np.loadtxt(EXAMPLES / "line_data.txt") == pytest.approx(np.c_[x, y], abs=1e-9)
    assert np.loadtxt(EXAMPLES / "line_covariance.txt") == pytest.approx(stated)


@pytest.mark.parametrize("name", ["line_weighted", "line_plain", "eboss"])
def test_an_example_samples(name, request, monkeypatch):
    if name == "eboss":
        monkeypatch.setenv("COVLIKE_DATA", str(request.getfixturevalue("real_data")))
    info = yaml_load_file(str(EXAMPLES / f"{name}.yaml"))
    info["sampler"]["mcmc"]["max_samples"] = 150
    sample = run(info, output=False)[1].products()["sample"]
    parameter, expected = ("b_lrg", 2.4) if name == "eboss" else ("c", 1)
    assert sample[parameter].mean() == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("seed", [1, 3])
def test_cobayas_minimiser_survives_the_edge_of_the_prior(seed):
    info = yaml_load_file(str(EXAMPLES / "line_weighted.yaml"))
    info["sampler"] = {"minimize": {"method": "scipy", "best_of": 1, "seed": seed}}
    minimum = run(info, output=False)[1].products()["minimum"]
    assert 0.01 < minimum["alpha_first"] < 0.06


def test_errors_understated_five_times_give_a_weight_of_a_25th():
    rng, size = np.random.default_rng(0), 400
    flat = Run(
        "flat",
        "HyperparameterMatrix",
        {"c": [0.9, 1.1]},
        data=1 + 0.1 * rng.standard_normal(2 * size),
        covariance=np.diag(np.repeat([0.02, 0.1], size) ** 2),
        datasets={"tight": f"0:{size}", "fair": f"{size}:{2 * size}"},
        model=lambda c: np.full(2 * size, c),
    )
    peak = posterior_peak(flat.info())
    # A weight scatters by √(2 / size), 7 %.
    assert [peak["alpha_tight"], peak["alpha_fair"]] == pytest.approx([1 / 25, 1], rel=0.15)


def test_halving_the_eboss_elg_errors_quarters_their_weight(real_data):
    info = yaml_load_file(str(EXAMPLES / "eboss.yaml"))
    like, folder = info["likelihood"]["eboss"], real_data / "eboss_lrg_elg"
    like["path"] = str(folder)
    before, scale = posterior_peak(info), np.repeat([1, 0.5, 1], 90)
    like["covariance"] = np.loadtxt(folder / like["covariance"]) * np.outer(scale, scale)
    after = posterior_peak(info)
    assert before.pop("alpha_elg") / after.pop("alpha_elg") == pytest.approx(4, rel=0.05)
    assert after == pytest.approx(before, rel=0.01)
