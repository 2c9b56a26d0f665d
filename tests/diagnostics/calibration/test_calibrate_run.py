"""`calibrate_run`, against dense algebra."""

import numpy as np
import pytest
from runs import Run, normal, uniform
from support import factor_or_exponent
from toys.wave import (
    JACOBIAN,
    N_DATA,
    TRUE_COVARIANCE,
    X,
    best_fit_and_errors,
    draw,
    wave_in_files,
)

from covlike_cobaya import InputError, stats
from covlike_cobaya.diagnostics.calibration import calibrate_run


def test_fewer_simulations_than_bins():
    found = calibrate_run(wave_in_files(n_sims=28).info())
    matrix = found.likelihoods["toy"].part.result.covariance
    assert matrix == pytest.approx(stats.calibrate(draw(28, 1), JACOBIAN).covariance, abs=1e-7)
    best, errors = best_fit_and_errors(matrix)
    assert found.fit.point == pytest.approx(best, abs=1e-4)
    assert found.fit.sigma == pytest.approx(errors, rel=1e-3)
    assert found.errors_before is None


def test_the_error_bars_before_and_after():
    found = calibrate_run(wave_in_files(n_sims=40).info("Hartlap"))
    factor = factor_or_exponent("hartlap", 40, N_DATA, 2)
    _, hartlap = best_fit_and_errors(factor * np.cov(draw(40, 1).T))
    assert found.errors_before == pytest.approx(hartlap, rel=1e-3)
    assert min(found.errors_matching_prior / hartlap) > 1.3
    assert found.likelihoods["toy"].part.result.worth > 80


def test_cuts_templates_known_covariance_and_jackknife():
    templates, known = np.array([np.ones(N_DATA), X**2]), 0.003 * np.eye(N_DATA)
    scatter = draw(28, 1) - draw(28, 1).mean(axis=0)
    info = wave_in_files().info(
        simulations=scatter * 28**0.5 / 27,
        select={"indices": ["2:30"]},
        templates={"vectors": templates, "sigma": [np.inf, 0.01]},
        known_covariance=known,
        resampling="jackknife",
    )
    found = calibrate_run(info)
    added = (known + 1e-4 * np.outer(X**2, X**2))[2:, 2:]
    jacobian = np.column_stack([JACOBIAN, templates[0]])[2:]
    expected = stats.calibrate(scatter[:, 2:], jacobian, known_covariance=added)
    errors = np.sqrt(expected.parameter_covariance.diagonal())[:2]
    assert found.likelihoods["toy"].part.jacobian.shape == (28, 3)
    assert found.fit.sigma == pytest.approx(errors, rel=2e-3)


@pytest.mark.parametrize("fixed_by", ["prior", "likelihood"])
def test_what_others_fix_is_not_calibrated(fixed_by):
    info = wave_in_files().info(model="lambda a, b, c, x: a * x + b * np.sin(6 * x) + c * x**3")
    if fixed_by == "prior":
        info["params"]["c"] = normal(0, 0.005)
    else:
        info["params"]["c"] = uniform(-1, 1)
        info["likelihood"]["other"] = "lambda c: -0.5 * (c / 0.005) ** 2"
    found = calibrate_run(info)
    assert found.likelihoods["toy"].part.jacobian.shape == (N_DATA, 2)
    assert found.fit.sigma[2] == pytest.approx(0.005, rel=0.01)


@pytest.mark.slow
def test_equal_data_sets_are_each_calibrated():
    run = wave_in_files()
    plain = Run("plain", "Gaussian", {}, data=[1.0], covariance=[[100.0]], model="lambda a: [a]")
    likelihoods = {name: run.block() for name in "pqrst"} | {"plain": plain.block()}
    found = calibrate_run(run.info() | {"likelihood": likelihoods})
    assert [one.part.jacobian.shape for one in found.likelihoods.values()] == [(N_DATA, 2)] * 5
    assert "a covariance is not enough" in found.left_alone["plain"]


def test_a_covariance_prior_becomes_a_target():
    prior = {"covariance": TRUE_COVARIANCE}
    found = calibrate_run(wave_in_files().info("TDistribution", covariance_prior=prior))
    assert "approximate" in found.likelihoods["toy"].part.result.choice
    assert found.errors_before == pytest.approx(best_fit_and_errors(TRUE_COVARIANCE)[1], rel=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulations": None, "covariance": TRUE_COVARIANCE}, "a covariance is not enough"),
        ({"resampling": "bootstrap", "n_patches": 25}, "bootstrap resamplings cannot"),
        ({"templates": {"vectors": np.eye(N_DATA)[:14]}}, "the 16 combinations"),
        ({"model": "lambda a, b, x: np.nan * a * b * x"}, "not finite at all starting"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        calibrate_run(wave_in_files().info(**options))
