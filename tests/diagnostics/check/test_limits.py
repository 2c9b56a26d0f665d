"""How `check_run` counts constraints, and what its verdict says of all that it cannot judge."""

import numpy as np
import pytest
from runs import check, normal, uniform
from scipy import stats
from toys.survey import TRUE_COVARIANCE, WAVES, WITH_WAVES, Survey, X, constrained

from covlike_cobaya.stats import make_form

SURVEY = Survey()
ARGUMENTS = ", ".join(WAVES)


def with_waves(where, width):
    """A line and eight waves, whose amplitudes something else holds to this width."""
    free = {name: uniform(-1, 1, ref=0) for name in WAVES}
    info = SURVEY.info(model=WITH_WAVES, run_params=free)
    if where == "params":
        return SURVEY.info(model=WITH_WAVES, run_params=dict.fromkeys(WAVES, normal(0, width)))
    if where == "cut":
        inside = f"np.abs([{ARGUMENTS}]).max() < {width * 3**0.5}"
        return constrained(info, "prior", f"lambda {ARGUMENTS}: np.log({inside})")
    if where == "ours":
        block = {"class": "covlike_cobaya.Gaussian", "model": f"lambda {ARGUMENTS}: [{ARGUMENTS}]"}
        numbers = {"data": [width] * 8, "covariance": (width**2 * np.eye(8)).tolist()}
        return constrained(info, "likelihood", block | numbers)
    squares = f"np.square([{ARGUMENTS}]).sum() / {width**2}"
    return constrained(info, where, f"lambda {ARGUMENTS}: -0.5 * {squares}")


def left_out(found):
    return [each.what for each in found.not_judged]


@pytest.mark.slow
@pytest.mark.parametrize("where", ["params", "prior", "likelihood", "cut", "ours"])
def test_what_something_else_pins_is_not_counted(where):
    found = check(with_waves(where, 1e-3))
    own, alone = found.likelihoods["toy"], check(SURVEY.info()).likelihoods["toy"]
    assert found.passed and own.n_constrained == 2
    assert own.own.coverage == alone.own.coverage
    assert own.own.sigma["a"] == pytest.approx(alone.own.sigma["a"], rel=0.01)
    assert left_out(found) == ([] if where == "ours" else [WAVES])


@pytest.mark.slow
@pytest.mark.parametrize("where", ["params", "prior", "likelihood"])
def test_most_parameters_shaped_by_priors_is_no_pass(where):
    info = with_waves(where, 0.05)
    assert "set n_params: 6" in check(info).recommendation
    info["likelihood"]["toy"]["n_params"] = 6  # This narrows the form, and so raises its share.
    assert "set n_params: 7" in check(info).recommendation
    info["likelihood"]["toy"]["n_params"] = 7
    found = check(info)
    assert (found.passed, found.verdict) == (False, "incomplete")
    assert set(WAVES) <= set(found.not_judged[0].what)
    assert "covlike mocks" in found.not_judged[0].reason


def coverage_of_equal_surveys(n_surveys, n_params, n_fitted=6, trials=400):
    """By Monte Carlo: each survey has its own noisy covariance, under MatchingPrior."""
    rng = np.random.default_rng(0)
    exponent = make_form("matching_prior", n_data=30, n_sims=45, n_params=n_params).exponent
    proposal, covered = stats.multivariate_t(np.zeros(n_fitted), df=6, seed=rng), []
    steps = proposal.rvs(2000)
    for _ in range(trials):
        data = rng.standard_normal((n_surveys, 30))
        inverses = [np.linalg.inv(np.cov(rng.standard_normal((30, 45)))) for _ in data]
        fisher = sum(inverses)[:n_fitted, :n_fitted]
        centre = np.linalg.solve(fisher, sum(map(np.dot, inverses, data))[:n_fitted])
        points = centre + 3 * steps @ np.linalg.cholesky(np.linalg.inv(fisher)).T
        logs = -proposal.logpdf(steps)
        for vector, inverse in zip(data, inverses, strict=True):
            residuals = vector - points @ np.eye(n_fitted, 30)
            logs -= exponent / 2 * np.log1p(((residuals @ inverse) * residuals).sum(axis=1) / 44)
        below = np.average(points < 0, axis=0, weights=np.exp(logs - logs.max()))
        covered.append(np.abs(2 * below - 1) < 0.6827)
    return np.mean(covered)


@pytest.mark.slow
def test_surveys_that_share_a_fit_share_its_parameters():
    names = ["a", "b", *WAVES[:4]]
    params = {name: uniform(-30, 30) for name in names} | dict.fromkeys(WAVES[4:], 0)
    surveys = [Survey(WITH_WAVES, params, seed=seed) for seed in range(3)]
    info = {"likelihood": {f"s{i}": surveys[i].block(n_params=6) for i in range(3)}}
    found = check(info | {"params": params})
    counts = [each.n_constrained for each in found.likelihoods.values()]
    assert not found.passed and "set n_params" in found.recommendation
    assert sum(counts) == pytest.approx(6, abs=1)
    assert coverage_of_equal_surveys(3, n_params=2) == pytest.approx(0.683, abs=0.03)
    assert coverage_of_equal_surveys(3, n_params=6) < 0.64


@pytest.mark.slow
def test_many_surveys_with_a_small_share_each_are_still_tested():
    blocks = {f"s{i}": Survey(seed=i).block("Hartlap") for i in range(6)}
    found = check({"likelihood": blocks, "params": SURVEY.params})
    assert found.verdict == "not_passed" and "regions of Hartlap" in found.recommendation


def test_a_sound_run_is_judged_whole():
    found = check(SURVEY.info())
    assert (found.passed, found.verdict, found.not_judged) == (True, "passed", [])


def test_one_parameter_at_its_bound_is_named_and_the_rest_pass():
    params = {"m0": uniform(0.01, 1)} | dict.fromkeys(WAVES[1:], 0)
    found = check(SURVEY.info(model=WITH_WAVES, run_params=params, n_params=3))
    assert (found.passed, found.verdict, left_out(found)) == (True, "partly_judged", [["m0"]])


def test_a_hole_in_the_prior_beside_the_best_fit_is_found():
    best = check(SURVEY.info()).parameters["b"].best_fit
    found = check(constrained(SURVEY.info(), "prior", f"lambda b: np.log(abs(b - {best}) > 0.08)"))
    assert found.parameters["b"].on_bound and "b" in left_out(found)[0]


def test_a_parameter_that_is_tied_to_one_near_its_bound_is_not_judged_either():
    found = check(SURVEY.info(run_params={"b": uniform(-3, 1.0)}))
    assert (found.verdict, left_out(found)) == ("incomplete", [["a", "b"]])


def test_a_second_peak_is_named():
    found = check(Survey("lambda x, a, b: a + b**2 * x", n_sims=200).info())
    assert left_out(found) == [["b"]] and "second peak, at b = " in found.not_judged[0].reason


@pytest.mark.parametrize(("sigma", "rejected"), [(0.5, True), (10, False)])
def test_a_template_cannot_hide_a_misfit_that_its_prior_rules_out(sigma, rejected):
    wave = np.sin(20 * X)
    assert sigma**2 * wave @ np.linalg.solve(TRUE_COVARIANCE, wave) > 100  # It hides it from χ².
    templates = {"vectors": [wave.tolist()], "sigma": sigma}
    info = SURVEY.info(data=SURVEY.with_x(SURVEY.data + 4 * wave), templates=templates, n_params=3)
    found = check(info)
    assert found.likelihoods["toy"].fit.rejected == rejected
    assert ("times its sigma" in found.recommendation) == rejected
