"""The class Calibrated with no file: its ln L, its log and its refusals."""

import logging

import numpy as np
import pytest
from cobaya.log import LoggedError
from scipy.stats import multivariate_normal
from toys.wave import (
    DATA,
    JACOBIAN,
    TRUE_COVARIANCE,
    WEIGHTED,
    X,
    draw,
    wave,
)

from covlike_cobaya import stats

POINT = {"a": 1.1, "b": 0.4}
WEIGHTS = {**WEIGHTED, "form": "calibrated"}
WAVE = wave()


def test_it_is_a_gaussian_with_the_matrix_of_stats_calibrate(caplog):
    caplog.set_level(logging.INFO)
    model = WAVE.model(normalized=True, select={"x_max": 0.9})
    kept = X <= 0.9
    matrix = stats.calibrate(draw(28, 1)[:, kept], x=X[kept]).covariance
    expected = multivariate_normal(JACOBIAN[kept] @ [1.1, 0.4], matrix).logpdf(DATA[kept])
    assert model.loglike(POINT, return_derived=False) == pytest.approx(expected, abs=1e-9)
    lines = [record.getMessage() for record in caplog.records if record.name == "toy"]
    assert len(lines) == 3
    assert "any smooth model" in lines[1]
    assert lines[2] == "From 28 simulations, an error bar is itself uncertain by about 13%."


def test_weights_scale_the_calibrated_matrix():
    model = WAVE.model(**WEIGHTS, normalized=True)
    roots = np.repeat([0.5, 1.5], [12, 18])
    law = multivariate_normal(
        JACOBIAN @ [1.1, 0.4], WAVE.load().covariance.result.covariance / np.outer(roots, roots)
    )
    value = model.loglike(POINT | {"alpha_low": 0.25, "alpha_high": 2.25}, return_derived=False)
    assert value == pytest.approx(law.logpdf(DATA), abs=1e-9)


@pytest.mark.parametrize("kind", [{}, WEIGHTS], ids=["Calibrated", "weighted"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulations": draw(19, 1)}, "at least 20 simulations, but there are 19"),
        ({"simulations": draw(38, 1), "groups": 2}, "20 groups of simulations, but there are 19"),
        (
            {"simulations": None, "covariance": TRUE_COVARIANCE, "n_sims": 100},
            "a covariance is not enough",
        ),
        ({"resampling": "bootstrap", "n_patches": 50}, "bootstrap resamplings cannot"),
    ],
    ids=["few", "few groups", "covariance", "bootstrap"],
)
def test_refusals_name_matching_prior(kind, options, message):
    with pytest.raises(LoggedError, match=f"toy: .*{message}.*MatchingPrior"):
        WAVE.model(**kind, **options)
