"""The real CLASS receives every parameter that it reads, and no other."""

from functools import cache

import pytest
import yaml
from cobaya import LoggedError, get_model, run
from runs import Run

classy = pytest.importorskip("classy")

PARAMS = {"omega_b": {"prior": [0.01, 0.04], "ref": 0.022}, "b1": {"prior": [0, 3]}, "H0": 68}
POINT = {"omega_b": 0.03, "b1": 2}


@cache
def rs_drag(omega_b):
    cosmology = classy.Class()
    cosmology.set({"omega_b": omega_b, "H0": 68})
    cosmology.compute(["thermodynamics"])
    return cosmology.rs_drag()


def info(params=PARAMS, **options):
    if "mean" not in options:
        options |= {"data": [0.0], "covariance": [[1.0]]}
    gaussian = Run("it", "Gaussian", {**params, "rs_drag": None}, **options)
    return gaussian.info() | {"theory": {"classy": {"path": "global"}}}


BLOCKS = {
    "named": {"model": "lambda omega_b, b1, rs_drag: [omega_b * b1]"},
    "listed": {"model": "lambda omega_b, b1: [omega_b * b1]", "input_params": ["omega_b", "b1"]},
    "kwargs": {"model": "lambda **p: [p['omega_b'] * p['b1']]", "input_params": ["omega_b", "b1"]},
    "defaults": {"model": "lambda omega_b=1, b1=1: [omega_b * b1]"},
    "mean": {"mean": [0.09, 2], "cov": [[1, 0], [0, 1]], "input_params": ["omega_b", "b1"]},
}


@pytest.mark.parametrize("kind", BLOCKS)
def test_a_shared_parameter_reaches_class_and_a_nuisance_parameter_does_not(kind):
    model = get_model(info(**BLOCKS[kind]))
    model.loglike({"omega_b": 0.022, "b1": 2})
    value, (found,) = model.loglike(POINT)
    assert found == pytest.approx(rs_drag(0.03), rel=1e-5)
    assert abs(found - rs_drag(0.022)) > 5
    assert value == pytest.approx(-(0.06**2) / 2)
    assert [str(user) for user in model.sampled_dependence["b1"]] == ["it"]
    assert "classy" in [str(user) for user in model.sampled_dependence["omega_b"]]


def test_another_likelihood_sees_class_move_and_counts_only_its_own_parameters():
    setup = info(**BLOCKS["named"])
    setup["likelihood"]["prior"] = info(**BLOCKS["mean"])["likelihood"]["it"]
    setup["likelihood"]["it"] = {
        "class": "covlike_cobaya.MatchingGaussian",
        "data": [0.0, 0.0],
        "covariance": [[1e4, 0], [0, 1e4]],
        "n_sims": 10**9,
        "n_params": "auto",
        "model": "lambda rs_drag: [rs_drag, 0]",
    }
    model = get_model(setup)
    assert model.likelihood["it"].likelihood.n_params == 1
    for omega_b in 0.022, 0.03:
        value = model.loglikes({"omega_b": omega_b, "b1": 2})[0][0]
        assert value == pytest.approx(-(rs_drag(omega_b) ** 2) / 2e4, rel=1e-5)


def test_a_name_that_class_refuses_beside_its_own_stays_with_the_likelihood(caplog):
    params = {**PARAMS, "h": 0.3}
    model = get_model(info(params, model="lambda h, b1: [h * b1]", input_params=["h"]))
    value, (found,) = model.loglike(POINT)
    assert (value, found) == pytest.approx((-0.18, rs_drag(0.03)), rel=1e-5)
    assert "does not receive h" in caplog.text


def test_a_parameter_that_nothing_reads_stops_the_run():
    with pytest.raises(LoggedError, match=r"it: classy does not read b1.*input_params"):
        get_model(info(model="lambda omega_b, **more: [omega_b]"))


def test_the_chain_records_what_class_receives_and_resumes(tmp_path):
    setup = {**info(**BLOCKS["named"]), "output": str(tmp_path / "c")}
    setup["likelihood"]["it"]["input_params"] = ["omega_b"]
    setup["sampler"] = {"mcmc": {"max_samples": 2, "seed": 1, "measure_speeds": False}}
    run(setup)
    stored = yaml.safe_load((tmp_path / "c.updated.yaml").read_text())
    assert sorted(stored["theory"]["classy"]["input_params"]) == ["H0", "omega_b"]
    stored["sampler"]["mcmc"]["max_samples"] = 4
    last = run(stored, output=setup["output"], resume=True)[1].products()["sample"].data.iloc[-1]
    assert last["rs_drag"] == pytest.approx(rs_drag(last["omega_b"]), rel=1e-5)
