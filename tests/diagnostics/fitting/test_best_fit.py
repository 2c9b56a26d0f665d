"""Best fits from Python. tests/diagnostics/check holds them against Cobaya's posterior."""

import numpy as np
import pytest
from toys.line import Line
from toys.wave import wave_in_files

from covlike_cobaya import InputError
from covlike_cobaya.diagnostics.calibration import calibrate_run
from covlike_cobaya.diagnostics.fitting import find_best_fit
from covlike_cobaya.diagnostics.parallel import Evaluator

LINE = Line.draw()
DESIGN = np.vander(LINE.x, 2)
MOST_STEPS = "covlike_cobaya.diagnostics.fitting.climb._MOST_STEPS"


def test_other_data_are_fitted_with_the_same_model():
    with Evaluator(LINE.info("Gaussian")) as run:
        other = run.likelihoods["line"].replace(data=3 * LINE.x - 2)
        fit = find_best_fit(run, {"line": other}, start=[0, 0])
    assert fit.point == pytest.approx([3, -2], abs=1e-4)
    assert fit.terms["line"].jacobian == pytest.approx(DESIGN, abs=1e-8)
    fisher = DESIGN.T @ np.linalg.solve(LINE.cov, DESIGN)
    assert fit.covariance == pytest.approx(np.linalg.inv(fisher), rel=1e-4)


def test_what_priors_and_others_fix_is_split_from_what_the_data_constrain():
    bends = np.array([LINE.x**2, LINE.x**3])
    info = LINE.info("Gaussian", templates={"vectors": bends, "sigma": [np.inf, 0.02]})
    info["likelihood"]["other"] = "lambda c: -0.5 * ((c - 0.5) / 0.01) ** 2"
    with Evaluator(info) as run:
        found = find_best_fit(run).combinations("line")
    jacobian, fixed = found.split()
    free = np.c_[LINE.x, bends[0]]
    across = np.eye(8) - free @ np.linalg.pinv(free)
    assert found.shares[:2] == pytest.approx(1, abs=0.01)
    assert jacobian.shape == (8, 2)
    assert across @ jacobian == pytest.approx(0, abs=1e-4)
    expected = 0.01**2 + 0.02**2 * np.outer(bends[1], bends[1])
    assert across @ fixed @ across == pytest.approx(across @ expected @ across, abs=1e-7)


def test_a_search_that_ends_early_says_so(monkeypatch):
    monkeypatch.setattr(MOST_STEPS, 1)
    model = "lambda m, c: np.exp(m / 3) * np.linspace(0, 1, 8) + c"
    with Evaluator(LINE.info(model=model, data=500 * LINE.x)) as run:
        fit = find_best_fit(run)
    assert not fit.converged
    with pytest.raises(InputError, match="no best fit was found"):
        fit.require_converged()


def test_nothing_is_calibrated_at_a_best_fit_that_was_not_found(monkeypatch):
    monkeypatch.setattr(MOST_STEPS, 0)
    with pytest.raises(InputError, match="no best fit was found"):
        calibrate_run(wave_in_files().info())
