"""The core as a program uses it, with no Cobaya."""

import json
import sys

import numpy as np
import pytest
from cobaya import run
from cobaya.yaml import yaml_load_file
from support import ROOT, expected_log_like, run_tool
from toys.line import POINT, Line

from covlike_cobaya import InputError, core

LINE = Line.draw()


def test_other_data_simulations_and_form():
    like = LINE.load(covariance_scale=4)
    rows = like.dataset.simulations
    np.testing.assert_allclose(np.cov(rows.T), 4 * LINE.cov)
    mock = like.replace(data=rows[0], simulations=rows[1:], form="exact_coverage")
    chi2 = Line(LINE.x, rows[0], rows[1:]).chi2()
    assert mock.chi2(POINT) == pytest.approx(chi2)
    assert mock.log_like(POINT) == pytest.approx(
        expected_log_like("exact_coverage", chi2, 29, 8, 2)
    )
    assert like.chi2(POINT) == pytest.approx(LINE.chi2() / 4)


def test_a_prediction_outlives_the_models_next_call():
    buffer = np.empty(8)
    like = LINE.load(model=lambda m, c: np.add(m * LINE.x, c, out=buffer))
    predicted = like.predict(POINT)
    like.predict({"m": 5, "c": 5})
    assert like.chi2(POINT, predicted) == pytest.approx(LINE.chi2())


def test_auto_a_gaussian_block_and_a_theorys_result():
    expected = pytest.approx(expected_log_like("matching_prior", LINE.chi2(), 30, 8, 2))
    assert LINE.load(n_params="auto").log_like(POINT) == expected
    theory = LINE.load(model={"theory": "line"})
    assert theory.log_like({"line": 1.1 * LINE.x + 0.3}) == expected
    block = {"class": "Gaussian", "mean": [1, 2], "cov": np.eye(2), "input_params": ["b", "a"]}
    assert core.load_likelihood(block).log_like({"a": 2, "b": 4}) == -4.5


def test_flat_templates_of_a_model_are_counted_at_its_first_call():
    rows = np.array([np.sin(5 * LINE.x), LINE.x**2, LINE.x**3])
    fixed = LINE.load(templates={"vectors": rows[:2]})
    like = LINE.load(templates={"model": lambda m: rows[: 2 + (m > 2)]})
    assert like.log_like(POINT) == pytest.approx(fixed.log_like(POINT))
    with pytest.raises(InputError, match="returned 3 templates, after 2"):
        like.log_like({"m": 3, "c": 0})


def test_a_rejected_point_and_doubtful_input_give_warnings():
    like = LINE.load(model=lambda m: np.full(8, np.nan))
    with pytest.warns(RuntimeWarning, match="not finite"):
        assert like.log_like(POINT) == -np.inf
    with pytest.warns(UserWarning, match="same simulations"):
        LINE.load(compression=np.linalg.eigh(LINE.cov)[1].T[-3:])
    block = {**LINE.block(), "class": "HyperparameterMatrix"}
    with pytest.warns(UserWarning, match="LRG, lrg differ only in case"):
        core.load_likelihood(block, dataset_labels=["LRG"] * 4 + ["lrg"] * 4)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: LINE.load(nsims=3), "unknown key 'nsims'.*'n_sims'"),
        (lambda: LINE.load("Corrected"), "class must be"),
        (lambda: LINE.load(n_sims=9), "MatchingPrior: .*at least 13"),
        (lambda: LINE.load().log_like({"m": 1}), "a value for c"),
        (lambda: LINE.load().replace(data=[1.0]), r"needs \(8,\)"),
        (lambda: LINE.load().replace(data=LINE.x * np.nan), "NaN"),
        (
            lambda: LINE.load(model={"theory": "a"}, n_params="auto"),
            "auto cannot count",
        ),
    ],
)
def test_refusals(use, message):
    with pytest.raises(InputError, match=message):
        use()


@pytest.mark.slow
def test_the_emcee_example_needs_no_cobaya_and_agrees_with_its_chain(monkeypatch):
    code = (
        "import runpy, sys; sys.modules['cobaya'] = None; "
        "runpy.run_path('yaml_examples/toy/sample_with_emcee.py', run_name='__main__')"
    )
    found = json.loads(run_tool(sys.executable, "-c", code, cwd=ROOT).stdout)
    monkeypatch.chdir(ROOT)
    info = yaml_load_file("yaml_examples/forms/matching_prior.yaml")
    info["sampler"]["mcmc"] = {"seed": 1, "max_samples": 5000, "Rminus1_stop": 0}
    sample = run(info, output=False)[1].samples(skip_samples=0.2)
    means, errors = np.array([found[name] for name in sample.sampled_params]).T
    sigma = np.sqrt(sample.cov().diagonal())
    np.testing.assert_allclose((means - sample.mean()) / sigma, 0, atol=0.2)
    np.testing.assert_allclose(errors, sigma, rtol=0.12)
