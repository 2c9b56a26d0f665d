"""The class Calibrated with a file from `covlike calibrate`: its ln L, and what it refuses."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load_file
from command_line import calibrated_run
from runs import model_of
from scipy.stats import multivariate_normal
from toys.wave import JACOBIAN, N_DATA, X, draw, wave_in_files

from covlike_cobaya import InputError, core

STORED = Path(__file__).parent / "calibration_format_1"
TEMPLATES = {"model": "lambda x: [x**2]"}


@pytest.fixture
def info(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = wave_in_files().info(
        model="lambda a, b, c, x: a * x + b * np.sin(6 * x) + c",
        templates=TEMPLATES,
        select={"indices": ["0:29"]},
        run_params={"c": 0.0},
    )
    return calibrated_run(before)


def test_a_file_of_format_1_gives_the_same_likelihood(monkeypatch, caplog):
    monkeypatch.chdir(STORED)
    model = model_of(yaml_load_file("run_calibrated.yaml"))
    value = model.loglike([1.1, 0.4], return_derived=False)
    assert value == pytest.approx(json.loads(Path("expected.json").read_text())["log_like"], 1e-9)
    total = np.load("run_calibrated.npz")["covariance"] + 0.001 * np.eye(N_DATA) + 0.02**2
    residual = np.loadtxt("data.txt")[:, 1] - JACOBIAN @ [1.1, 0.4]
    assert value == pytest.approx(multivariate_normal(cov=total).logpdf(residual))
    for words in "release 0.2", "Bayes factor", "tight", "upper limit", "Remove the option calib":
        assert words in caplog.text


def test_a_file_of_format_1_stays_tied_to_its_fit(monkeypatch, tmp_path):
    monkeypatch.chdir(STORED)
    info = yaml_load_file("run_calibrated.yaml")
    with pytest.raises(LoggedError, match="b is no longer free"):
        model_of({**info, "params": info["params"] | {"b": 0.5}})
    core.save_calibration(core.load_calibration("run_calibrated.npz"), tmp_path / "copy.npz")
    assert core.load_calibration(tmp_path / "copy.npz").one_fit_only


@pytest.mark.parametrize(
    ("version", "file"), [(2, "any_model.npz"), (2, "one_fit.npz"), (3, "one_fit.npz")]
)
def test_a_later_format_gives_the_same_likelihood(version, file, monkeypatch, caplog):
    monkeypatch.chdir(STORED)
    info = yaml_load_file("run_calibrated.yaml")
    folder = STORED.with_name(f"calibration_format_{version}")
    info["likelihood"]["toy"]["calibration"] = str(folder / file)
    value = model_of(info).loglike([1.1, 0.4], return_derived=False)
    assert value == pytest.approx(json.loads((folder / "expected.json").read_text())[file], 1e-9)
    total = np.load(folder / file)["covariance"] + 0.001 * np.eye(N_DATA) + 0.02**2
    residual = np.loadtxt("data.txt")[:, 1] - JACOBIAN @ [1.1, 0.4]
    assert value == pytest.approx(multivariate_normal(cov=total).logpdf(residual))
    assert "WARNING" not in caplog.text
    info["likelihood"]["toy"]["model"] += " + 0.1 * x**2"
    model_of(info)
    assert ("The model has changed" in caplog.text) == (version == 3)


def test_refuses_what_has_changed(info):
    block = info["likelihood"]["toy"]
    shifted = draw(28, 1)
    shifted[3, 7] += 0.01
    np.save("shifted.npy", shifted)
    changes = [
        ({"simulations": "shifted.npy"}, "the simulations"),
        ({"n_sims": 27}, "the simulations"),
        ({"covariance_scale": 0.5}, "or their scale"),
        ({"select": {"indices": ["1:30"]}}, "the cuts"),
        ({"select": None}, "the cuts"),
        ({"templates": None}, "the templates"),
        ({"templates": {"model": "lambda x: [x**4]"}}, "the templates"),
        ({"templates": {**TEMPLATES, "sigma": 0.1}}, "or their priors"),
        ({"known_covariance": np.eye(N_DATA).tolist()}, "known_covariance has"),
        ({"compression": np.eye(29)[::-1].tolist()}, "the compression"),
        ({"groups": 2}, "the option groups"),
        ({"calibration": "lost.npz"}, "does not exist"),
        ({"calibration": "sims.txt"}, "not a calibration file"),
    ]
    for change, message in changes:
        with pytest.raises(LoggedError, match=f"toy: .*{message}.*`covlike calibrate "):
            model_of({**info, "likelihood": {"toy": block | change}})
    with pytest.raises(LoggedError, match=r"c is now free.*`covlike calibrate "):
        model_of({**info, "params": info["params"] | {"c": [0, 1]}})


def test_a_nested_model_may_use_the_larger_ones_file(info, caplog):
    expected = model_of(info).loglike([1.1, 0], return_derived=False)
    fixed = {**info, "params": info["params"] | {"b": 0}}
    block = info["likelihood"]["toy"] | {"model": "lambda a, x: a * x"}
    smaller = {"likelihood": {"toy": block}, "params": {"a": info["params"]["a"]}}
    for nested in fixed, smaller:
        assert model_of(nested).loglike([1.1], return_derived=False) == pytest.approx(expected)
    assert "WARNING" not in caplog.text


def test_warns_of_other_data_priors_and_likelihoods(info, caplog):
    info["params"]["a"]["prior"] = {"min": -5, "max": 5}
    model_of(info)
    assert "changed" not in caplog.text
    np.savetxt("data.txt", np.column_stack([X, draw(1, 7)[0]]))
    info["params"]["a"]["prior"] = {"dist": "norm", "loc": 1, "scale": 0.01}
    info["likelihood"]["more"] = "lambda b: -b**2"
    model_of(info)
    assert "The data have changed" in caplog.text
    assert "changed (the prior of a, more)" in caplog.text


def test_the_core_swaps_data_but_not_simulations(info):
    like = pickle.loads(pickle.dumps(core.load_likelihood(info["likelihood"]["toy"]).covariance))
    like = core.load_likelihood(info["likelihood"]["toy"], calibration=like)
    point, rows = {"a": 1, "b": 0.5, "c": 0}, draw(40, 3)[:, :29]
    assert like.replace(data=(JACOBIAN @ [1, 0.5])[:29]).chi2(point) == pytest.approx(0)
    with pytest.raises(InputError, match="the simulations"):
        like.replace(simulations=rows)
    with pytest.raises(InputError, match="no further correction"):
        like.replace(form="hartlap")
    redone = like.replace(simulations=rows, covariance=like.covariance.recalibrated(rows))
    assert len(redone.covariance.result.held_out_chi2) == 40
    p_values = [redone.covariance.fit_quality(row)[1] for row in draw(300, 4)[:, :29]]
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.12)
