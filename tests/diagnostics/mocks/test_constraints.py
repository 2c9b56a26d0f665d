"""Priors and other likelihoods keep their own noise in every fit. That is no bias of the run."""

import numpy as np
import pytest
from runs import normal, uniform
from toys.survey import Survey, X, constrained

from covlike_cobaya.diagnostics.mocks import fit_mocks, summarize

pytestmark = pytest.mark.slow

SURVEY = Survey(n_sims=200)
TRUTH = {"a": 1.0, "b": 1.0}
#: The error bar of another measurement of b. The survey's own is about 0.09.
SIGMA = 0.1


def combined(n_sigma, where="likelihood", kind=None, **changes):
    """The survey, and a measurement of b that lies so many of its error bars from the truth."""
    measured = 1 + n_sigma * SIGMA
    if where == "params":
        return SURVEY.info(kind, run_params={"b": normal(measured, SIGMA)}, **changes)
    other = f"lambda b: -0.5 * ((b - {measured}) / {SIGMA}) ** 2"
    return constrained(SURVEY.info(kind, **changes), where, other)


@pytest.mark.parametrize("where", ["params", "prior", "likelihood"])
def test_the_pull_and_the_share_are_those_of_dense_algebra(where):
    found = fit_mocks(combined(1.5, where, "Gaussian"), TRUTH, max_mocks=30)
    design = np.column_stack([X**0, X])
    other = np.diag([0, SIGMA**-2])
    covariance = np.linalg.inv(design.T @ SURVEY.precision @ design + other)
    pulls = covariance @ other @ [0, 1.5 * SIGMA]
    shares = (covariance @ other @ covariance).diagonal() / covariance.diagonal()
    for i, effect in enumerate(found.constraints.values()):
        assert np.mean(effect.pulls) == pytest.approx(pulls[i], rel=0.03)
        assert effect.share == pytest.approx(shares[i], rel=0.03)


@pytest.mark.parametrize("n_sigma", [-2, 1.5])
@pytest.mark.parametrize("truth", [TRUTH, {"a": 1.0}], ids=["whole truth", "part of it"])
def test_a_sound_combined_run_passes(n_sigma, truth):
    summary = summarize(fit_mocks(combined(n_sigma), truth))
    a = summary.parameters["a"]
    assert abs(a.bias) > 5 * a.bias_error  # which alone would fail it
    assert summary.verdict == "passed"


def test_a_truth_for_a_derived_parameter_counts_too():
    info = combined(2)
    info["params"] = {"a": uniform(-3, 3), "u": uniform(-2, 1), "b": "lambda u: np.exp(u)"}
    found = fit_mocks(info, TRUTH)
    assert found.constraints["b"].pull_error < 0.005 < 0.05 < np.mean(found.constraints["b"].pulls)
    assert summarize(found).passed


def test_a_wrong_model_still_fails():
    summary = summarize(fit_mocks(combined(1, model="lambda x, a, b: a + b * x + 0.04"), TRUTH))
    assert summary.problems[0].startswith("a is biased by -")


def test_error_bars_that_are_too_small_still_fail():
    other = f"lambda b: -0.5 * ((b - 1.05) / {SIGMA}) ** 2"
    info = constrained(Survey(n_sims=60).info("Gaussian"), "likelihood", other)
    assert "holds the truth in" in summarize(fit_mocks(info, TRUTH)).problems[0]


def test_another_likelihood_that_excludes_the_truth_fails():
    summary = summarize(fit_mocks(combined(6), TRUTH, max_mocks=30))
    assert "more than their own noise explains" in summary.problems[0]


@pytest.mark.parametrize("where", ["params", "prior"])
def test_an_edge_at_the_truth_is_named_with_all_that_it_pushes(where):
    survey = Survey("lambda x, a, b, c: a + b * x + c * np.cos(20 * x)", n_sims=200)
    info = survey.info(run_params={"b": uniform(1, 3), "c": uniform(-1, 1)}, n_params=3)
    if where == "prior":
        info["params"]["b"] = uniform(-3, 3)
        info = constrained(info, "prior", "lambda b: np.log(b > 1)")
    summary = summarize(fit_mocks(info, TRUTH | {"c": 0}, max_mocks=20))
    assert [each.what for each in summary.not_judged] == [["a", "b"]]
    assert (summary.passed, summary.verdict, summary.problems) == (False, "incomplete", [])


def test_a_second_peak_is_named():
    info = Survey("lambda x, a, b: a + b**2 * x", n_sims=200).info()
    summary = summarize(fit_mocks(info, max_mocks=15))
    assert [each.what for each in summary.not_judged] == [["b"]]


@pytest.mark.parametrize("drop", ["np.inf", "1e30"])
def test_a_huge_drop_in_the_prior_is_a_cut(drop):
    def fits(info):
        return summarize(fit_mocks(info, TRUTH, max_mocks=30)).parameters["b"]

    cut = fits(constrained(SURVEY.info(), "prior", f"lambda b: 0 if b < 1.1 else -{drop}"))
    bound = fits(SURVEY.info(run_params={"b": uniform(-3, 1.1)}))
    assert cut.bias == pytest.approx(bound.bias, abs=0.002)


def test_the_skewed_posterior_of_a_weight_is_no_bias():
    block = {"class": "covlike_cobaya.HyperparameterMatrix", "form": "calibrated"}
    info = SURVEY.info("Gaussian")
    info["likelihood"]["toy"].update(block, datasets={"u": "0:10", "v": "10:30"})
    summary = summarize(fit_mocks(info, TRUTH))
    weight = summary.parameters["alpha_u"]
    assert weight.bias > 3 * weight.bias_error and summary.verdict == "passed"
