"""check, calibrate and mocks give one answer: χ², its p-value, the non-linearity and the gain.

`calibrate` speaks of the run that it writes, so its fit is compared with that run's. Its gain is
compared with what `check` promises for the run as given.
"""

import numpy as np
import pytest
from command_line import covlike_json
from runs import normal, save, uniform
from scipy import stats
from toys.wave import (
    DATA,
    JACOBIAN,
    N_DATA,
    X,
    best_fit_and_errors,
    draw,
    draw_groups,
    wave_in_files,
)

from covlike_cobaya.diagnostics.calibration import calibrate_run
from covlike_cobaya.diagnostics.check import check_run
from covlike_cobaya.diagnostics.mocks import fit_mocks, summarize
from covlike_cobaya.diagnostics.parallel import Evaluator

pytestmark = pytest.mark.slow

N_SIMS = 60
ZIGZAG = 0.09 * (-1.0) ** np.arange(N_DATA)
MISFIT = {"data": {"values": np.column_stack([X, DATA + ZIGZAG]).tolist(), "columns": 1, "x": 0}}

#: What each run changes in the toy.
RUNS = {
    "plain": {},
    "hartlap": {"kind": "Hartlap"},
    "calibrated": {"kind": "Calibrated"},
    "misfit": MISFIT,
    "calibrated misfit": {"kind": "Calibrated", **MISFIT},
    "curved": {
        "model": "lambda a, b, x: a * x + 0.5 * np.sin(12 * b * x)",
        "run_params": {"b": uniform(0.3, 0.7, ref=0.5)},
    },
    "tight prior": {"run_params": {"b": normal(0.5, 0.01)}},
    "templates": {
        "templates": {"vectors": [(X**2).tolist(), np.cos(9 * X).tolist()], "sigma": [np.inf, 0.3]}
    },
    "known covariance": {"known_covariance": (0.004 * np.eye(N_DATA)).tolist()},
    "groups": {
        "kind": "Calibrated",
        "simulations": draw_groups(N_SIMS, 1).tolist(),
        "groups": 2,
    },
}


def check_of(file):
    report = covlike_json("check", file, "--no-plot", "--splits", 2)
    toy = report["likelihoods"]["toy"]
    return toy["fit"], report["nonlinearity"], toy["calibration_gain_percent"]


def assert_mocks_agree(file, fit, nonlinearity):
    report = covlike_json("mocks", file, "--no-plot", "--max-mocks", 10, "--force")
    assert report["data_chi2"] == pytest.approx(fit["chi2"], abs=2e-3)
    own = report["fit"]["toy"]
    assert (own["dof"], own["rejected"]) == (fit["dof"], fit["rejected"])
    if fit["p_value"] is None:  # no law is known, so data_chi2_p comes from the fitted mocks
        assert own["p_value"] is None
    else:
        assert report["data_chi2_p"] == own["p_value"] == pytest.approx(fit["p_value"], rel=2e-3)
    assert report["nonlinearity"] == pytest.approx(nonlinearity, rel=0.01, abs=1e-6)
    assert not (fit["rejected"] and report["passed"])


@pytest.mark.parametrize("name", RUNS)
def test_the_three_commands_agree(name):
    given = save(wave_in_files(N_SIMS).info(n_params=2, **RUNS[name]))
    fit, nonlinearity, promised = check_of(given)
    assert_mocks_agree(given, fit, nonlinearity)
    assert fit["rejected"] == ("misfit" in name)
    assert (nonlinearity > 0.01) == (name == "curved")

    report = covlike_json("calibrate", given, "--no-plot")
    calibrated = report["likelihoods"]["toy"]
    # The two best fits differ a little, and so do the derivatives of a curved model.
    near = 1.0 if name == "curved" else 0.1
    assert 100 * (1 - 1 / calibrated["gain"]) == pytest.approx(promised, abs=near)

    fit, nonlinearity, promised = check_of(report["run_file"])
    assert_mocks_agree(report["run_file"], fit, nonlinearity)
    assert calibrated["chi2"] == pytest.approx(fit["chi2"], rel=0.005)
    assert calibrated["p_value"] == pytest.approx(fit["p_value"], rel=0.05)
    assert calibrated["nonlinearity"] == pytest.approx(nonlinearity, rel=0.01, abs=1e-6)
    assert promised == pytest.approx(0, abs=near)
    assert any("fit far worse" in warning for warning in report["warnings"]) == fit["rejected"]


def test_the_shared_answers_are_the_right_ones():
    """Against dense algebra. One Evaluator serves all three."""
    with Evaluator(wave_in_files(N_SIMS).info(n_params=2)) as run:
        checked = check_run(run, n_splits=2).likelihoods["toy"]
        calibrated = calibrate_run(run).likelihoods["toy"]
        mocks = summarize(fit_mocks(run, max_mocks=10))

    def fit_under(covariance):
        best, errors = best_fit_and_errors(covariance)
        residual = DATA - JACOBIAN @ best
        return residual @ np.linalg.solve(covariance, residual), errors**2

    chi2, variances = fit_under(np.cov(draw(N_SIMS, 1).T))
    q = N_DATA - 2
    p_value = stats.f.sf(chi2 * (N_SIMS - q) / (q * (N_SIMS - 1)), q, N_SIMS - q)
    assert [checked.fit.chi2, mocks.data_chi2] == pytest.approx([chi2, chi2], rel=1e-5)
    assert [checked.fit.p_value, mocks.chi2_p] == pytest.approx([p_value, p_value], rel=1e-4)

    spare = N_SIMS - N_DATA
    scatter = 1 + (spare - 2) * q / ((spare - 1) * (spare - 4))
    honest = variances * (N_SIMS - 1) * scatter / (spare + 1)  # Percival et al. 2022, Eq. 56
    chi2_after, after = fit_under(calibrated.part.result.covariance)
    gain = 100 * (1 - np.prod(after / honest) ** 0.25)
    assert calibrated.chi2 == pytest.approx(chi2_after, rel=1e-5)
    assert calibrated.gain_percent == pytest.approx(gain, abs=0.01)
    assert checked.calibration_gain_percent == pytest.approx(gain, abs=0.01)


def test_a_bend_within_the_models_own_directions_is_reported_by_both():
    """The posterior is a banana, though the model never leaves a plane."""
    info = wave_in_files(N_SIMS).info(
        "Calibrated", model="lambda a, b, x: a * x + (b + 40 * (a - 1) ** 2) * np.sin(6 * x)"
    )
    with Evaluator(info) as run:
        checked, calibrated = check_run(run), calibrate_run(run)
    toy = calibrated.likelihoods["toy"]
    bend = 40 * calibrated.fit.sigma[0] ** 2 * JACOBIAN[:, 1]
    expected = np.sqrt(bend @ np.linalg.solve(toy.part.result.covariance, bend))
    assert toy.nonlinearity == pytest.approx(expected, rel=0.01)
    assert checked.nonlinearity == pytest.approx(expected, rel=0.2)  # under another matrix
    assert "not linear" in checked.not_judged[0].reason
    assert any("non-linear" in warning for warning in toy.warnings)


def test_the_gain_with_a_second_likelihood():
    run = wave_in_files(N_SIMS)
    info = run.info(n_params=2)
    other = {"data": draw(1, 5)[0], "simulations": draw(50, 6), "n_params": 1}
    info["likelihood"]["other"] = run.block(model=lambda a: JACOBIAN @ [a, 0.5], **other)
    with Evaluator(info) as evaluator:
        checked, calibrated = check_run(evaluator, n_splits=2), calibrate_run(evaluator)
    for name, result in calibrated.likelihoods.items():
        promised = checked.likelihoods[name].calibration_gain_percent
        assert result.gain_percent == pytest.approx(promised, abs=1)
