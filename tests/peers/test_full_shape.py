"""The full-shape example, with the real CAMB and velocileptors."""

import numpy as np
import pytest
from cobaya.yaml import yaml_load_file
from command_line import covlike_json
from numpy.polynomial.chebyshev import chebval3d
from support import ROOT

from covlike_cobaya.diagnostics.parallel import Evaluator

pytest.importorskip("camb")
pytest.importorskip("velocileptors")

EXAMPLE = "yaml_examples/boss/full_shape.yaml"


@pytest.fixture(autouse=True)
def from_the_root(real_data, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("COVLIKE_DATA", str(real_data))


def test_the_example_gives_the_spectra_of_a_table_that_was_made_apart(real_data):
    with Evaluator(yaml_load_file(EXAMPLE)) as run:
        assert run.is_slow.tolist() == [True] * 3 + [False] * 3
        predicted = run([72, 0.11, 2.9, 2, -1, 0.5]).predictions["boss"]
        kept = run.likelihoods["boss"].dataset.measurement.keep
    stored = np.load(real_data / "boss_eft/terms.npz")
    low, high = stored["ranges"].T
    terms = chebval3d(*(2 * ([72, 0.11, 2.9] - low) / (high - low) - 1), stored["coefficients"])
    expected = terms[kept] @ [1, 2, 4, -1, -2, 1, 0.5, 1, -0.5, 0.25, 10, -20, 100, 1000]
    # The table is coarse, and its fixed parameters are not quite the same.
    found = predicted.mean + [10, -20, 100, 1000] @ predicted.templates
    assert found == pytest.approx(expected, rel=0.06)


@pytest.mark.slow
def test_its_mocks_are_fitted_and_a_second_run_needs_few_calls(tmp_path):
    words = ["mocks", EXAMPLE, "--max-mocks", 20, "--cache", tmp_path / "cache", "--no-plot"]
    first = covlike_json(*words, "--output", tmp_path / "first")
    assert first["n_fitted"] == 20 and first["n_slow_calls"] <= 400
    for name, true in {"H0": 67.77, "omch2": 0.1189}.items():
        found = first["parameters"][name]
        assert found["truth"] + found["bias"] == pytest.approx(true, abs=found["mean_error"])
    second = covlike_json(*words, "--output", tmp_path / "second")
    assert second["parameters"] == first["parameters"] and second["n_slow_calls"] <= 4
