"""A calibrated covariance in the core: what its matrix depends on, and its file."""

import re

import numpy as np
import pytest
from support import ROOT
from toys.wave import (
    JACOBIAN,
    N_DATA,
    TRUE_COVARIANCE,
    TRUTH,
    WEIGHTED,
    X,
    draw,
    true_coverage,
    wave,
)

from covlike_cobaya import InputError, core

STORED = ROOT / "tests/likelihoods/calibration_format_1"
WEIGHTS = {**WEIGHTED, "form": "calibrated"}
WAVE = wave()


def matrix_of(like):
    return like.covariance.calibration.result.covariance


def test_the_matrix_ignores_the_data_the_model_and_added_terms():
    other = WAVE.load(
        data={"values": np.column_stack([X, draw(1, 5)[0]]), "columns": 1, "x": 0},
        model="lambda c, x: c * x**3",
        templates={"vectors": [X**2]},
        known_covariance=0.01 * np.eye(N_DATA),
    )
    assert np.array_equal(matrix_of(other), matrix_of(WAVE.load()))


def test_other_simulations_get_their_own_matrix():
    rows = draw(40, 3)
    for options in {}, WEIGHTS:
        swapped = WAVE.load(**options).replace(simulations=rows)
        assert matrix_of(swapped) == pytest.approx(matrix_of(WAVE.load(simulations=rows)))


def test_an_approximate_covariance_is_cut_and_tried():
    axes = np.linalg.qr(np.random.default_rng(2).standard_normal((N_DATA, N_DATA)))[0]
    true = axes * np.logspace(0, 3, N_DATA) @ axes.T
    rows = np.random.default_rng(3).multivariate_normal(np.zeros(N_DATA), true, 25)
    options = {"data": rows[0], "simulations": rows[1:], "select": {"indices": ["1:30"]}}
    like = WAVE.load(**options, approximate=7 * true)
    assert "approximate" in like.covariance.result.choice
    ratios = np.linalg.eigvals(np.linalg.solve(true[1:, 1:], matrix_of(like))).real
    assert np.median(ratios) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_jackknife_rows_give_an_unbiased_amplitude():
    """Their mean is the data, so a matrix that followed the mean's shape would pull the fit."""
    shape, pulls = JACOBIAN @ TRUTH, []
    for seed in range(60):
        patches = shape + (draw(24, seed) - shape) * 24**0.5 * 3
        data = patches.mean(axis=0)
        rows = data - (patches - data) / 23
        like = WAVE.load(data=data, simulations=rows, resampling="jackknife")
        weights = np.linalg.solve(matrix_of(like), shape)
        pulls.append(weights @ (data - shape) / np.sqrt(weights @ shape))
        moved = WAVE.load(data=data + 5, simulations=rows + 5, resampling="jackknife")
        assert matrix_of(moved) == pytest.approx(matrix_of(like), rel=1e-6, abs=1e-9)
    assert np.mean(pulls) == pytest.approx(0, abs=0.35)
    assert np.std(pulls) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_it_covers_where_all_the_bins_move_together():
    """A broad mode is what a banded covariance misses."""
    true, found = TRUE_COVARIANCE + 0.003 * np.outer(1 + X, 1 + X), []
    shapes = np.column_stack([1 + X, np.sin(6 * X)])
    for seed in range(20):
        rows = np.random.default_rng(seed).multivariate_normal(2 + X, true, 41)
        found.append(
            true_coverage(matrix_of(WAVE.load(data=rows[0], simulations=rows[1:])), shapes, true)
        )
    assert np.mean(found, axis=0) == pytest.approx(0.683, abs=0.035)


def test_a_constant_bin_is_named_by_its_uncut_index():
    rows = draw(28, 1)
    rows[:, 7] = 1
    with pytest.raises(InputError, match=r"bin 7\b"):
        WAVE.load(simulations=rows, select={"indices": ["3:30"]})


def test_approximate_and_a_file_are_not_both_taken():
    with pytest.raises(InputError, match=re.escape("Remove one of the two.")):
        WAVE.load(approximate=TRUE_COVARIANCE, calibration=WAVE.load().covariance)


def test_damaged_and_newer_files(tmp_path):
    arrays = dict(np.load(STORED / "run_calibrated.npz"))
    for change, message in [
        ({"format_version": 4}, "newer than this release"),
        ({"jacobian": np.ones((3, 2))}, "jacobian has the wrong shape"),
        ({"record": np.array([{}], dtype=object)}, "damaged"),
    ]:
        np.savez(tmp_path / "other.npz", **(arrays | change))
        with pytest.raises(InputError, match=message):
            core.load_calibration(tmp_path / "other.npz")
    content = bytearray((STORED / "run_calibrated.npz").read_bytes())
    content[content.index(arrays["covariance"].tobytes()[:16])] ^= 1
    (tmp_path / "other.npz").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        core.load_calibration(tmp_path / "other.npz")
