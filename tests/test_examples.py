"""The run files of the form classes, as they stand. Those on real data skip without it."""

import json
import re
import runpy
import shutil

import numpy as np
import pytest
from cobaya import get_model, load_samples, run
from cobaya.yaml import yaml_load_file
from command_line import covlike
from support import CLASSES, ROOT, expected_log_like, run_tool

EXAMPLES = ROOT / "yaml_examples"
TRUTH = {"amplitude": 1.0, "slope": -1.0, "wiggle": 0.1}


@pytest.fixture(autouse=True)
def from_the_root(monkeypatch):
    monkeypatch.chdir(ROOT)


def toy_chi2(n_data):
    k, data = np.loadtxt(EXAMPLES / "toy/data.txt")[:n_data].T
    covariance = np.cov(np.loadtxt(EXAMPLES / "toy/simulations.txt")[:, :n_data].T)
    residual = data - 0.1 / k * (1 + 0.1 * np.sin(105 * k))
    return residual @ np.linalg.solve(covariance, residual)


def test_the_toy_data_are_what_the_seeded_script_writes(tmp_path):
    runpy.run_path(shutil.copy(EXAMPLES / "toy/make_data.py", tmp_path), run_name="__main__")
    for file in EXAMPLES.glob("toy/*.txt"):
        np.testing.assert_allclose(np.loadtxt(file), np.loadtxt(tmp_path / file.name), rtol=1e-6)


#: The run files that 0.1 had are evaluated in release_0_1; these have slow tests of their own.
LATER_EXAMPLES = sorted(
    {str(file.relative_to(EXAMPLES)) for file in EXAMPLES.rglob("*.yaml")}
    - {str(file.relative_to(EXAMPLES)) for file in EXAMPLES.rglob("*_train.yaml")}
    - json.loads((ROOT / "tests/release_0_1/stored/examples.json").read_text()).keys()
    - {"emulator/massivenus.yaml", "switching/post.yaml", "boss/full_shape.yaml"}
)


@pytest.mark.slow
@pytest.mark.parametrize("name", LATER_EXAMPLES)
def test_an_example_runs_as_its_header_says(name, tmp_path, monkeypatch, request):
    text = (EXAMPLES / name).read_text(encoding="utf-8")
    if "COVLIKE_DATA" in text:
        monkeypatch.setenv("COVLIKE_DATA", str(request.getfixturevalue("real_data")))
    shutil.copytree(EXAMPLES, tmp_path / "yaml_examples")
    monkeypatch.chdir(tmp_path)
    for tool, file in re.findall(r"^#   (covlike train|python) (\S+)$", text, re.M):
        if tool == "python":
            runpy.run_path(file, run_name="__main__")
        else:
            covlike("train", file, "--best-fit", "--no-progress")
    info = yaml_load_file(f"yaml_examples/{name}")
    info["sampler"]["mcmc"]["max_samples"] = 300
    sampler = run(info)[1]
    sample, widths = sampler.samples(), np.ptp(sampler.model.prior.bounds(), axis=1)
    assert len(sample) >= 100
    assert (np.sqrt(sample.cov().diagonal()) / widths).min() < 0.2  # flat priors alone give 0.29


@pytest.mark.parametrize(
    ("file", "form"),
    [*((f"forms/{form}.yaml", form) for form in CLASSES), ("theory.yaml", "matching_prior")],
)
def test_a_toy_example_has_its_forms_value(file, form):
    info = yaml_load_file(str(EXAMPLES / file))
    info["likelihood"]["toy"]["normalized"] = False
    n_data = 33 if form == "hartlap" else 40
    expected = expected_log_like(form, toy_chi2(n_data), 55, n_data, 3)
    assert get_model(info).loglike(TRUTH)[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "file", sorted([*EXAMPLES.glob("*.yaml"), *EXAMPLES.glob("forms/*.yaml")]), ids=lambda f: f.stem
)
def test_a_toy_example_samples(file, tmp_path):
    info = yaml_load_file(str(file))
    info["sampler"]["mcmc"]["max_samples"] = 150
    sample = run(info, output=str(tmp_path / "chain"))[1].products()["sample"]
    assert sample.mean() == pytest.approx(list(TRUTH.values()), abs=0.2)


def cobaya_run(file, real_data, tmp_path):
    prefix = tmp_path / "chain"
    done = run_tool("cobaya-run", file, "--output", prefix, env={"COVLIKE_DATA": real_data})
    return prefix, done.stdout


@pytest.mark.slow
def test_the_boss_linear_fit(real_data, tmp_path):
    prefix, log = cobaya_run("yaml_examples/boss/linear_fit.yaml", real_data, tmp_path)
    assert "n_sims = 2048, n_data = 76, n_params = 3" in log and "m = 1978.857" in log
    samples = load_samples(str(prefix), skip=0.1, combined=True)
    sigma = np.array([0.013971, 0.050545, 125.14])
    np.testing.assert_allclose(
        (samples.mean() - [0.979810, 1.004415, 169.154]) / sigma, 0, atol=0.1
    )
    np.testing.assert_allclose(np.sqrt(samples.cov().diagonal()), sigma, rtol=0.05)
    assert samples["chi2_plain"].min() == pytest.approx(91.5175, abs=0.1)


@pytest.mark.slow
def test_the_boss_bao_fit_converges_and_plots(real_data, tmp_path):
    pytest.importorskip("camb")
    prefix, log = cobaya_run("yaml_examples/boss/bao.yaml", real_data, tmp_path)
    assert "The run has converged" in log
    samples = load_samples(str(prefix), skip=0.3, to_getdist=True)
    assert samples.mean("alpha") == pytest.approx(1, abs=0.04)
    assert 0.01 < samples.std("alpha") < 0.03
    run_tool("python", "yaml_examples/boss/plot_bao.py", prefix)
    assert (tmp_path / "chain_triangle.png").stat().st_size > 10_000


@pytest.mark.slow
def test_act_lensing_gives_the_value_of_candl(real_data, tmp_path):
    pytest.importorskip("camb")
    prefix, _ = cobaya_run("yaml_examples/act/lensing.yaml", real_data, tmp_path)
    chi2 = np.genfromtxt(f"{prefix}.1.txt", names=True)["chi2__act"]
    assert -chi2 / 2 == pytest.approx(-7.04, abs=0.1)
