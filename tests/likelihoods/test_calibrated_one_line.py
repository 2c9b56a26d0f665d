"""Calibrated with no file: its ln L, what its matrix depends on, its log and its refusals."""

import logging
import re

import numpy as np
import pytest
from calibrated_runs import (
    JACOBIAN,
    N_DATA,
    TRUE,
    TRUTH,
    X,
    draw,
    model_of,
    one_line_run,
    true_coverage,
)
from cobaya.log import LoggedError
from scipy.stats import multivariate_normal

from covlike_cobaya import InputError, core, stats

POINT = {"a": 1.1, "b": 0.4}
WEIGHTED = {
    "class": "covlike_cobaya.HyperparameterMatrix",
    "form": "calibrated",
    "datasets": {"low": "0:12", "high": "12:30"},
}


def load(n_sims=28, **options):
    return core.load_likelihood(one_line_run(n_sims, **options)["likelihood"]["toy"])


def matrix_of(like):
    return like.covariance.calibration.result.covariance


def test_it_is_a_gaussian_with_the_matrix_of_stats_calibrate(caplog):
    caplog.set_level(logging.INFO)
    model = model_of(one_line_run(normalized=True, select={"x_max": 0.9}))
    kept = X <= 0.9
    matrix = stats.calibrate(draw(28, 1)[:, kept], x=X[kept]).covariance
    expected = multivariate_normal(JACOBIAN[kept] @ [1.1, 0.4], matrix).logpdf(draw(1, 0)[0, kept])
    assert model.loglike(POINT, return_derived=False) == pytest.approx(expected, abs=1e-9)
    lines = [record.getMessage() for record in caplog.records if record.name == "toy"]
    assert len(lines) == 3
    assert "any smooth model" in lines[1]
    assert lines[2] == "From 28 simulations, an error bar is itself uncertain by about 13%."


def test_the_matrix_ignores_the_data_the_model_and_added_terms():
    other = load(
        data={"values": np.column_stack([X, draw(1, 5)[0]]), "columns": 1, "x": 0},
        model="lambda c, x: c * x**3",
        templates={"vectors": [X**2]},
        known_covariance=0.01 * np.eye(N_DATA),
    )
    assert np.array_equal(matrix_of(other), matrix_of(load()))


def test_other_simulations_get_their_own_matrix():
    rows = draw(40, 3)
    for options in {}, WEIGHTED:
        swapped = load(**options).replace(simulations=rows)
        assert matrix_of(swapped) == pytest.approx(matrix_of(load(simulations=rows)))


def test_an_approximate_covariance_is_cut_and_tried():
    axes = np.linalg.qr(np.random.default_rng(2).standard_normal((N_DATA, N_DATA)))[0]
    true = axes * np.logspace(0, 3, N_DATA) @ axes.T
    rows = np.random.default_rng(3).multivariate_normal(np.zeros(N_DATA), true, 25)
    options = {"data": rows[0], "simulations": rows[1:], "select": {"indices": ["1:30"]}}
    like = load(**options, approximate=7 * true)
    assert "approximate" in like.covariance.result.choice
    ratios = np.linalg.eigvals(np.linalg.solve(true[1:, 1:], matrix_of(like))).real
    assert np.median(ratios) == pytest.approx(1, abs=0.2)


def test_jackknife_rows_give_an_unbiased_amplitude():
    """Their mean is the data, so a matrix that followed the mean's shape would pull the fit."""
    shape, pulls = JACOBIAN @ TRUTH, []
    for seed in range(60):
        patches = shape + (draw(24, seed) - shape) * 24**0.5 * 3
        data = patches.mean(axis=0)
        rows = data - (patches - data) / 23
        like = load(data=data, simulations=rows, resampling="jackknife")
        weights = np.linalg.solve(matrix_of(like), shape)
        pulls.append(weights @ (data - shape) / np.sqrt(weights @ shape))
        moved = load(data=data + 5, simulations=rows + 5, resampling="jackknife")
        assert matrix_of(moved) == pytest.approx(matrix_of(like), rel=1e-6, abs=1e-9)
    assert np.mean(pulls) == pytest.approx(0, abs=0.35)
    assert np.std(pulls) == pytest.approx(1, abs=0.25)


def test_weights_scale_the_calibrated_matrix():
    model = model_of(one_line_run(**WEIGHTED, normalized=True))
    roots = np.repeat([0.5, 1.5], [12, 18])
    law = multivariate_normal(JACOBIAN @ [1.1, 0.4], matrix_of(load()) / np.outer(roots, roots))
    value = model.loglike(POINT | {"alpha_low": 0.25, "alpha_high": 2.25}, return_derived=False)
    assert value == pytest.approx(law.logpdf(draw(1, 0)[0]), abs=1e-9)


def test_it_covers_where_all_the_bins_move_together():
    """A broad mode is what a banded covariance misses."""
    true, found = TRUE + 0.003 * np.outer(1 + X, 1 + X), []
    shapes = np.column_stack([1 + X, np.sin(6 * X)])
    for seed in range(20):
        rows = np.random.default_rng(seed).multivariate_normal(2 + X, true, 41)
        found.append(
            true_coverage(matrix_of(load(data=rows[0], simulations=rows[1:])), shapes, true)
        )
    assert np.mean(found, axis=0) == pytest.approx(0.683, abs=0.035)


@pytest.mark.parametrize("kind", [{}, WEIGHTED], ids=["Calibrated", "weighted"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulations": draw(19, 1)}, "at least 20 simulations, but there are 19"),
        ({"simulations": draw(38, 1), "groups": 2}, "20 groups of simulations, but there are 19"),
        ({"simulations": None, "covariance": TRUE, "n_sims": 100}, "a covariance is not enough"),
        ({"resampling": "bootstrap", "n_patches": 50}, "bootstrap resamplings cannot"),
    ],
    ids=["few", "few groups", "covariance", "bootstrap"],
)
def test_refusals_name_matching_prior(kind, options, message):
    with pytest.raises(LoggedError, match=f"toy: .*{message}.*MatchingPrior"):
        model_of(one_line_run(**kind, **options))


def test_a_constant_bin_is_named_by_its_uncut_index():
    rows = draw(28, 1)
    rows[:, 7] = 1
    with pytest.raises(InputError, match=r"bin 7\b"):
        load(simulations=rows, select={"indices": ["3:30"]})


def test_approximate_and_a_file_are_not_both_taken():
    with pytest.raises(InputError, match=re.escape("Remove one of the two.")):
        load(approximate=TRUE, calibration=load().covariance)
