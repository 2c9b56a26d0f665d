"""The run files, calibration and emulators of earlier releases give the same values."""

import json

import cobaya
import numpy as np
import pytest
from pins.folders import stored
from support import ROOT

from covlike_cobaya import Emulator
from covlike_cobaya.core import load_calibration

EXAMPLES = json.loads((stored("release_0_1") / "examples.json").read_text())
OPENED = json.loads((stored("release_0_2") / "opened.json").read_text())


def test_a_calibration_of_release_0_2_opens():
    calibration = load_calibration(stored("release_0_2") / "calibration.npz")
    assert calibration.one_fit_only
    for name, old in OPENED["calibration.npz"].items():
        np.testing.assert_array_equal(getattr(calibration.result, name), old)


@pytest.mark.parametrize("file", ["emulator.npz", "mean_emulator.npz"])
def test_an_emulator_of_format_2_predicts_the_same(file):
    path = stored("release_0_2") / file
    with np.load(path) as arrays:
        assert arrays["format_version"] == 2
    moments = Emulator.load(path).predict(m=1.7, c=0.6)
    for name, old in OPENED[file].items():
        if old is None:
            assert getattr(moments, name) is None
        else:
            np.testing.assert_allclose(getattr(moments, name), old, rtol=1e-7, atol=1e-11)


def example_cases():
    for name, example in EXAMPLES.items():
        marks = [pytest.mark.slow] if "COVLIKE_DATA" in str(example["info"]) else []
        yield pytest.param(name, marks=marks)


@pytest.mark.parametrize("name", list(example_cases()))
def test_an_example_has_the_same_values(name, request, monkeypatch):
    """The run file as it was in 0.1, with the data and models that are in yaml_examples now."""
    monkeypatch.chdir(ROOT)
    info, tolerance = EXAMPLES[name]["info"], 1e-7
    if "COVLIKE_DATA" in str(info):
        monkeypatch.setenv("COVLIKE_DATA", str(request.getfixturevalue("real_data")))
    if name in ("act/lensing.yaml", "boss/bao.yaml"):
        tolerance = 1e-6 if pytest.importorskip("camb").__version__ == "2.0.5" else 2e-2
    if name == "emulator/power_law.yaml":
        emulator = {"path": str(stored("release_0_1")), "emulator": "emulator.npz"}
        info["likelihood"]["power_law"] |= emulator
    model = cobaya.get_model(info)
    for old in EXAMPLES[name]["points"]:
        log_like, derived = model.loglike(old["point"])
        expected = [old["log_like"], *old["derived"].values()]
        assert [log_like, *derived] == pytest.approx(expected, rel=tolerance)
