"""The seven classes' values, through Cobaya."""

import logging

import numpy as np
import pytest
from cobaya import get_model
from scipy import stats
from support import CLASSES, STUDENT_FORMS, expected_log_like, factor_or_exponent
from toys.line import PARAMS, POINT, Line

import covlike_cobaya

LINE = Line.draw()


@pytest.mark.parametrize("form", CLASSES)
@pytest.mark.parametrize(("n_data", "n_sims"), [(8, 30), (45, 60)], ids=["m > n_d", "m < n_d"])
def test_value(form, n_data, n_sims):
    line = Line.draw(n_data, n_sims)
    expected = expected_log_like(form, line.chi2(), n_sims, n_data, 2, 2)
    assert line.log_like(form, region_dim=2) == pytest.approx(expected, abs=1e-9)
    given = {"simulations": None, "covariance": line.cov, "n_sims": n_sims, "region_dim": 2}
    assert line.log_like(form, **given) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("form", CLASSES)
def test_normalized_is_scipys_density(form):
    value = factor_or_exponent(form, 30, 8, 2)
    if form in STUDENT_FORMS:
        density = stats.multivariate_t(shape=LINE.cov * 29 / (value - 8), df=value - 8)
    else:
        density = stats.multivariate_normal(cov=value * LINE.cov)
    expected = density.logpdf(LINE.residual())
    assert LINE.log_like(form, normalized=True) == pytest.approx(expected, abs=1e-9)


def test_sizes_are_counted_after_cuts_and_n_sims_takes_the_first():
    keep = [0, 3, 4, 5]
    part = Line(LINE.x[keep], LINE.data[keep], LINE.sims[:20, keep])
    expected = expected_log_like("matching_prior", part.chi2() / 2.5, 20, 4, 2)
    options = {"select": {"indices": [0, "3:6"]}, "n_sims": 20, "covariance_scale": 2.5}
    assert LINE.log_like(**options) == pytest.approx(expected, abs=1e-9)
    cut_model = {"model": lambda m, c: m * part.x + c}
    assert LINE.log_like(**options, **cut_model) == pytest.approx(expected, abs=1e-9)


def test_the_users_arrays_are_left_alone():
    covariance = LINE.cov
    options = {"simulations": None, "covariance": covariance, "n_sims": 30, "covariance_scale": 3}
    block = LINE.block(**options)
    del block["class"]
    standalone = covlike_cobaya.MatchingPrior(block)
    expected = expected_log_like("matching_prior", LINE.chi2() / 3, 30, 8, 2)
    assert standalone.logp(**POINT) == pytest.approx(expected, abs=1e-9)
    np.testing.assert_array_equal(covariance, LINE.cov)


def test_two_instances_keep_their_own_data_and_chi2():
    other = Line.draw(5, 12, seed=1)
    likelihoods = {"one": LINE.block(chi2_param="q1"), "two": other.block(chi2_param="q2")}
    model = get_model({"likelihood": likelihoods, "params": PARAMS})
    values, derived = model.loglikes(POINT, as_dict=True)
    assert derived == pytest.approx({"q1": LINE.chi2(), "q2": other.chi2()})
    assert values == pytest.approx(
        {
            "one": expected_log_like("matching_prior", LINE.chi2(), 30, 8, 2),
            "two": expected_log_like("matching_prior", other.chi2(), 12, 5, 2),
        }
    )


def test_chi2_param_beside_params_in_the_block():
    block = LINE.block(chi2_param="q", params=PARAMS)
    _, derived = get_model({"likelihood": {"line": block}}).loglikes(POINT, as_dict=True)
    assert derived == pytest.approx({"q": LINE.chi2()})


@pytest.mark.parametrize("form", CLASSES)
@pytest.mark.parametrize(
    ("names", "order"),
    [
        ({"input_params": ["p_b", "p_a"]}, [1, 0]),
        ({"input_params_prefix": "p_"}, [0, 1]),
        ({}, [0, 1]),
    ],
)
def test_a_block_for_cobayas_gaussian(form, names, order):
    block = {"mean": [0.5, -1], "cov": [[2, 0.3], [0.3, 1]], "normalized": False, **names}
    params = {"p_a": {"prior": [-5, 5]}, "p_b": {"prior": [-5, 5]}}
    ours = {**block, "class": f"covlike_cobaya.{CLASSES[form]}", "n_sims": 20}
    residual = np.array([0.1, 0.7])[order] - block["mean"]
    chi2 = residual @ np.linalg.solve(block["cov"], residual)
    value = get_model({"likelihood": {"g": ours}, "params": params}).loglike([0.1, 0.7])[0]
    assert value == pytest.approx(expected_log_like(form, chi2, 20, 2, 2), abs=1e-9)


def test_a_gaussian_block_of_one_number():
    block = {"class": "covlike_cobaya.TDistribution", "mean": 1, "cov": 4, "n_sims": 10}
    model = get_model({"likelihood": {"g": block}, "params": {"a": {"prior": [-5, 5]}}})
    assert model.loglike([3.0])[0] == pytest.approx(-5 * np.log(1 + 1 / 9))


def test_the_start_up_log(caplog):
    with caplog.at_level(logging.INFO):
        LINE.model(n_params="auto")
    exponent = factor_or_exponent("matching_prior", 30, 8, 2)
    for words in [
        "auto counts 2 sampled parameters (m, c)",
        "n_sims = 30, n_data = 8, n_params = 2",
        f"m = {exponent:.7g}",
        "Percival et al. 2022, Eq. 54",
    ]:
        assert words in caplog.text


def test_the_logged_error_bars_match_monte_carlo(caplog):
    n_sims, n_data, trials = 30, 16, 20_000
    rng = np.random.default_rng(0)
    precision = np.linalg.inv(stats.wishart(29, np.eye(n_data) / 29).rvs(trials, rng))
    weights = precision.sum(axis=1)  # the model is one constant
    fits = (weights * rng.normal(size=(trials, n_data))).sum(axis=1) / weights.sum(axis=1)
    quoted = np.mean(29 / 12 / weights.sum(axis=1))
    with caplog.at_level(logging.INFO):
        Line.draw(n_data, n_sims).model("hartlap", n_params=1)
    logged = float(caplog.text.split("Gaussian. They are ")[1].split()[0])
    assert logged == pytest.approx(np.sqrt(quoted) / fits.std(), abs=0.02)
