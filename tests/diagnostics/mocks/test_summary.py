"""The verdicts of `summarize` on sound runs and on wrong ones."""

from dataclasses import replace

import numpy as np
import pytest
from runs import uniform
from toys.decay import TRUTH, decay
from toys.survey import Survey, X
from toys.wave import draw_groups, wave

from covlike_cobaya import InputError
from covlike_cobaya.diagnostics.mocks import fit_mocks, summarize


@pytest.mark.slow
def test_the_calls_do_not_grow_with_the_mocks_and_a_sound_run_passes():
    info = decay(n_sims=150, noise=2).info(covariance_scale=0.25)
    few, many = (fit_mocks(info, TRUTH, max_mocks=count) for count in (40, None))
    assert many.n_model_calls < 1.1 * few.n_model_calls < 1000
    summary = summarize(many)
    assert not summary.problems
    for p in summary.parameters.values():
        assert p.coverage == pytest.approx(0.683, abs=2 * p.coverage_error)
        assert p.scatter == pytest.approx(p.mean_error, abs=2 * p.scatter_error)
        assert p.bias_error == pytest.approx(2 * p.scatter / np.sqrt(150))  # as unscaled mocks


@pytest.mark.slow
def test_too_narrow_error_bars_and_a_bias_are_found():
    narrow = summarize(fit_mocks(decay(n_sims=80, n_data=60).info("Hartlap")))
    for p in narrow.parameters.values():  # Dodelson & Schneider's factor makes it 2
        assert p.scatter / p.mean_error == pytest.approx(2, abs=0.3)
    assert "holds the truth in" in narrow.problems[0]
    found = fit_mocks(decay(n_sims=100).info(), {"a": 10 - 0.5 * 0.38})
    p = summarize(found).parameters["a"]
    assert p.bias / p.mean_error == pytest.approx(0.5, abs=0.2)
    assert summarize(found).problems[0].startswith("a is biased by +0.")


@pytest.mark.slow
def test_a_projection_effect_is_told_from_a_wrong_model_and_judge_leaves_it_out():
    # The data measure c = exp(−u) to 40 %, so the posterior of u has a long tail.
    params = {"a": uniform(-3, 3), "u": uniform(-3, 7, ref=2)}
    model = "lambda x, a, u: a + np.exp(-u) * np.cos(9 * x)"
    survey = Survey(model, params, mean=1 + 0.09 * np.cos(9 * X), n_sims=200)
    truth = {"a": 1, "u": -np.log(0.09)}
    summary = summarize(found := fit_mocks(survey.info(), truth, max_mocks=60))
    u = summary.parameters["u"]
    assert u.peak == pytest.approx(u.truth, abs=0.1) and u.bias > 0.4 * u.mean_error
    assert summary.problems[0].startswith("u is biased") and "projection" in summary.problems[0]
    assert "narrower priors" in summary.advice[0] and "--judge" in summary.advice[-1]

    judged = summarize(replace(found, judged=["a"]))
    assert judged.verdict == "passed" and judged.parameters["u"] == u

    wrong = summarize(
        fit_mocks(survey.info(model=f"{model} + 0.03"), truth, max_mocks=60, judge=["a"])
    )
    assert wrong.problems[0].endswith("so the model or the truth is wrong.")
    assert "projection" not in " ".join(wrong.problems + wrong.advice)


def test_judging_only_what_cannot_be_judged_does_not_pass():
    info = decay().info(run_params={"one": {"derived": "lambda a: 1"}})
    summary = summarize(fit_mocks(info, max_mocks=10, judge=["one"]))
    assert not summary.passed and summary.not_judged[0].what == ["one"]
    with pytest.raises(InputError, match=r"--judge names A, .* Did you mean 'a'"):
        fit_mocks(info, judge=["A"])


def test_what_the_mocks_cannot_test_is_named():
    model = "lambda a, s, idle: a * np.exp(-s * np.linspace(0, 2, 10)) + 1e-3 * idle"
    info = decay().info(model=model)
    info["params"] |= {"idle": {"prior": [0, 1], "ref": 0.1}, "s": {"prior": [1, 3], "ref": 1.2}}
    summary = summarize(fit_mocks(info, {"s": 1}, max_mocks=15))
    assert summary.parameters["s"].coverage == 0
    assert summary.parameters["idle"].mean_error == pytest.approx(12**-0.5, rel=0.02)
    assert [each.what for each in summary.not_judged] == [["a", "s"], ["idle"]]
    assert summary.problems[0] == "No parameter could be judged."


@pytest.mark.parametrize(("noise", "words"), [(0.8, "fit worse"), (1.5, "fit better")])
def test_mocks_with_the_wrong_scatter_show_in_the_fit(noise, words):
    found = fit_mocks(decay(n_sims=1000, n_data=150, noise=noise).info(), max_mocks=15)
    assert words in summarize(found).problems[-1]


@pytest.mark.slow
def test_pairs_fail_unless_each_counts_as_one():
    pairs = draw_groups(60, 1)
    unaware = summarize(fit_mocks(wave().info(simulations=pairs), max_mocks=10))
    assert "not independent" in " ".join(unaware.problems)
    summary = summarize(fit_mocks(wave().info(simulations=pairs, groups=2)))
    assert not summary.problems
    found = summary.parameters["a"]
    assert found.bias_error == pytest.approx(found.scatter / 30**0.5)
