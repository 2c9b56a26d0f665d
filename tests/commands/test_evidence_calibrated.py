"""Bayes factors between calibrated runs: refused unless both have the same covariance."""

import json
from pathlib import Path

import numpy as np
import pytest
from calibrated_runs import JACOBIAN, X, calibrate, draw, save, write_run

from covlike_cobaya import stats
from covlike_cobaya.commands.main import main


def at(info, name, **values):
    """A run with nothing to sample, whose ln Z is its ln L."""
    save({"likelihood": info["likelihood"], "params": values}, name)
    return name


def test_only_one_calibration_gives_a_bayes_factor(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def evidence(first, second, status):
        runs = at(first, "first.yaml", a=1, b=0.5), at(second, "second.yaml", a=1, b=0.4)
        assert main(["evidence", "--json", *runs]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)["log_bayes_factor"]

    def expected(matrix):
        residuals = draw(1, 0) - np.array([[1, 0.5], [1, 0.4]]) @ JACOBIAN.T
        return np.diff((residuals @ np.linalg.inv(matrix) * residuals).sum(axis=1))[0] / 2

    options = {"class": "covlike_cobaya.Calibrated", "normalized": True}
    write_run(**options, params={"b": 0.4})
    smaller = calibrate(capsys)[1]
    no_file = write_run(**options)
    larger = calibrate(capsys)[1]
    for other in smaller, no_file:
        assert "different calibrations of the data of toy" in evidence(larger, other, 2)
    stored = np.load(Path(larger["likelihood"]["toy"]["calibration"]))["covariance"]
    assert evidence(larger, larger, 0) == pytest.approx(expected(stored))
    made = stats.calibrate(draw(28, 1), x=X).covariance
    assert evidence(no_file, no_file, 0) == pytest.approx(expected(made))
