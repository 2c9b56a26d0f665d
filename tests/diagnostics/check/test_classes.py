"""`check_run` on the classes beyond the seven forms, against Cobaya's own posterior."""

import emulated
import numpy as np
import pytest
from cobaya import get_model
from command_line import calibrated_run
from runs import Run, check, uniform
from scipy import optimize
from toys import wave
from toys.line import PARAMS, Line

LINE = Line.draw(24, 1200)
WEIGHTED = {
    "kind": "HyperparameterMatrix",
    "datasets": {"a": "0:12", "b": "12:24"},
    "n_params": None,
}


def assert_is_the_posterior(found, info, tolerance):
    """The best fit is Cobaya's, and the error bars are those of importance sampling."""
    model, (one,) = get_model(info), found.likelihoods.values()
    best = np.array([p.best_fit for p in found.parameters.values()])
    sigma = np.array(list(one.own.sigma.values()))
    peak = optimize.minimize(lambda u: -model.logpost(best + sigma * u), 0 * best, tol=1e-2)
    assert model.logpost(best) > -peak.fun - 0.01
    draws = np.random.default_rng(0).normal(size=(700, len(best)))
    points = best + 1.4 * sigma * (draws @ np.linalg.cholesky(peak.hess_inv).T)
    logs = np.array([model.logpost(point) for point in points]) + (draws**2).sum(axis=1) / 2
    true = np.sqrt(np.cov(points.T, aweights=np.exp(logs - logs.max())).diagonal())
    assert sigma[:2] == pytest.approx(true[:2], rel=tolerance)


def assert_fits_badly(info):
    found = check(info)
    (likelihood,) = found.likelihoods.values()
    assert likelihood.fit.rejected
    assert "does not fit" in found.recommendation


def assert_fits_too_well(info):
    found = check(info)
    (likelihood,) = found.likelihoods.values()
    assert likelihood.fit_too_good
    assert "too good" in found.recommendation


def wrapped(line, form, data):
    """The line as another package's Gaussian likelihood, under Corrected."""
    precision = np.linalg.inv(line.cov)

    def logp(m, c):
        return -0.5 * (data - m * line.x - c) @ precision @ (data - m * line.x - c)

    sizes = {"n_sims": len(line.sims), "n_data": len(data), "n_params": 2}
    return Run("line", "Corrected", PARAMS, wraps=logp, form=form, **sizes).info()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["hartlap", "matching_prior"])
def test_corrected_gets_the_figures_of_the_forms_own_class(form):
    line = Line.draw(20, 45)
    found, plain = check(wrapped(line, form, line.data)), check(line.info(form))
    one, expected = found.likelihoods["line"], plain.likelihoods["line"]
    for name, row in expected.rows.items():
        assert one.rows[name].sigma == pytest.approx(row.sigma, rel=1e-4)
        assert one.rows[name].coverage == row.coverage
    assert one.fit.p_value == pytest.approx(expected.fit.p_value, rel=1e-4)
    assert found.passed == (form == "matching_prior")
    assert found.passed or "use form: matching_prior with n_params: 2" in found.recommendation
    assert not found.other_likelihoods


def test_corrected_fails_on_wrong_data():
    assert_fits_too_well(wrapped(LINE, "hartlap", LINE.x))
    assert_fits_badly(wrapped(LINE, "hartlap", 3 * LINE.data))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"form": "hartlap", "ignore_cross_covariance": True, "marginalize_alpha": True},
        {"form": "t_distribution", "templates": {"vectors": [LINE.x**2], "sigma": 1}},
    ],
)
def test_weights(options):
    noise = (LINE.data - LINE.x - 0.5) * np.repeat([3, 1], 12)
    info = LINE.info(data=LINE.x + noise, **WEIGHTED, **options)
    found = check(info)
    assert found.passed
    assert_is_the_posterior(found, info, 0.25 if "marginalize_alpha" in options else 0.15)
    assert found.likelihoods["line"].gaussianity.passed


def test_weights_do_not_hide_too_few_simulations_or_data_without_noise():
    found = check(LINE.info(simulations=LINE.sims[:40], **WEIGHTED))
    assert not found.passed
    assert "Weights cannot allow" in found.recommendation
    assert_fits_too_well(LINE.info(data=LINE.x, **WEIGHTED))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["EmulatedCovariance", "Gaussian"])
def test_emulators(kind):
    truth, covariance = emulated.true_mean(1.5, 0), emulated.true_covariance(1.5, 0)
    noise = np.random.default_rng(0).multivariate_normal(0 * truth, covariance)
    options = {"emulator": emulated.exact_emulator()}
    if kind == "Gaussian":
        options = {"model": options, "covariance": covariance}
    run = Run("line", kind, {"a": uniform(1, 2), "b": uniform(-1, 1)}, **options)
    found = check(run.info(data=truth + noise))
    assert found.passed
    assert_is_the_posterior(found, run.info(data=truth + noise), 0.15)
    assert_fits_badly(run.info(data=truth + 9 * (-1) ** np.arange(6)))
    assert_fits_too_well(run.info(data=truth + noise / 300))


@pytest.mark.slow
def test_calibrated_passes_until_its_model_or_data_are_wrong():
    info = calibrated_run(wave.wave_in_files(n_sims=28).info())  # for 30 bins
    found = check(info)
    one = found.likelihoods["toy"]
    assert found.passed
    assert list(one.rows) == ["calibrated"]
    assert one.calibration_gain_percent == pytest.approx(0, abs=1)
    assert one.own.held_out.coverage == pytest.approx(0.68, abs=0.15)
    assert one.fit.p_value > 1 / 29
    assert_is_the_posterior(found, info, 0.08)
    truth = wave.JACOBIAN @ wave.TRUTH
    noise = wave.DATA - truth
    np.savetxt("data.txt", np.c_[wave.X, truth + 3 * noise])
    assert_fits_badly(info)
    np.savetxt("data.txt", np.c_[wave.X, truth + 0.25 * noise])
    assert_fits_too_well(info)


@pytest.mark.slow
def test_a_calibration_for_another_model_fails():
    # The simulations share a mode that smoothing misses and the first model cannot feel.
    rng = np.random.default_rng(0)
    mode, other = np.linalg.qr(rng.normal(size=(60, 2)))[0].T
    noise = rng.normal(size=(51, 60)) + 4 * rng.normal(size=(51, 1)) * mode
    np.savetxt("shape.txt", other)
    run = Run("toy", "MatchingPrior", {"a": uniform(-99, 99)}, data=noise[0], simulations=noise[1:])
    info = calibrated_run(run.info(model="lambda a: a * np.loadtxt('shape.txt')"))
    np.savetxt("shape.txt", mode)
    found = check(info)
    assert "run `covlike calibrate` again" in found.recommendation
    assert found.likelihoods["toy"].own.held_out.coverage < 0.55
