"""`covlike demo`."""

import json

import matplotlib.image
import numpy as np
import pytest
from command_line import refusal
from pins.folders import assert_same_json
from support import factor_or_exponent, run_tool


@pytest.mark.slow
def test_the_demo_draws_contours_of_the_right_widths(tmp_path):
    (tmp_path / "covlike_demo").mkdir()
    report = json.loads(run_tool("covlike", "demo", "--json", cwd=tmp_path).stdout)
    assert_same_json("demo", report)
    folder = tmp_path / "covlike_demo_2"
    assert matplotlib.image.imread(folder / "triangle.png").std() > 0.05

    k = np.loadtxt(folder / "data.txt")[:, 0]
    amplitude, slope, wiggle = (fit["mean"] for fit in report["forms"]["hartlap"].values())
    smooth, wave = (k / 0.1) ** slope, np.sin(105 * k)
    model = amplitude * smooth * (1 + wiggle * wave)
    slopes = np.array([model / amplitude, model * np.log(k / 0.1), amplitude * smooth * wave])
    covariance = np.cov(np.loadtxt(folder / "simulations.txt").T)
    plain = np.linalg.inv(slopes @ np.linalg.solve(covariance, slopes.T)).diagonal()
    residual = np.loadtxt(folder / "data.txt")[:, 1] - model
    chi2 = residual @ np.linalg.solve(covariance, residual)
    true = np.loadtxt(folder / "true_covariance.txt")
    ideal = np.linalg.inv(slopes @ np.linalg.solve(true, slopes.T)).diagonal() ** 0.5
    for name, tolerance in ("true_covariance", 0.08), ("calibrated", 0.25):
        errors = [p["sd"] for p in report["forms"].pop(name).values()]
        assert errors == pytest.approx(ideal, rel=tolerance)
    for form, fit in report["forms"].items():
        value = factor_or_exponent(form, 55, 40, 3)
        factor = value if form == "hartlap" else (54 + chi2) / (value - 5)
        assert [p["sd"] for p in fit.values()] == pytest.approx(np.sqrt(factor * plain), rel=0.08)

    log = run_tool("cobaya-run", folder / "calibrated.yaml", "--test", cwd=tmp_path.parent).stdout
    assert "Calibrated: n_sims = 55, n_data = 40" in log


def test_the_demo_overwrites_nothing(tmp_path):
    (tmp_path / "data.txt").write_text("mine")
    assert "data.txt already exists" in refusal("demo", str(tmp_path))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_a_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").write_text("mine")
    assert "cannot write" in refusal("demo", str(tmp_path / "file"))
