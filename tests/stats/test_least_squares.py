"""The linear fit, against NumPy's and against closed forms."""

import numpy as np
import pytest

from covlike_cobaya.stats.least_squares import LeastSquares

SLOPES = np.random.default_rng(0).normal(size=(9, 3))
WHITE = np.random.default_rng(1).normal(size=(9, 4))


@pytest.mark.parametrize("white", [WHITE, WHITE[:, 0]], ids=["many", "one"])
def test_flat_priors_against_numpy(white):
    best, chi2, _, _ = np.linalg.lstsq(SLOPES, white, rcond=None)
    fit = LeastSquares(SLOPES)
    assert fit.best(white) == pytest.approx(best)
    assert fit.root @ fit.white_best(white) == pytest.approx(best)
    assert fit.residual(white) == pytest.approx(white - SLOPES @ best)
    assert np.atleast_1d(fit.chi2(white)) == pytest.approx(chi2)
    assert fit.covariance == pytest.approx(np.linalg.inv(SLOPES.T @ SLOPES))


def test_gaussian_priors_act_as_a_known_covariance():
    widths = np.array([np.inf, 0.3, 2.0])
    fit = LeastSquares(SLOPES, widths)
    covariance = np.linalg.inv(SLOPES.T @ SLOPES + np.diag(widths**-2))
    assert fit.covariance == pytest.approx(covariance)
    assert fit.best(WHITE) == pytest.approx(covariance @ SLOPES.T @ WHITE)

    known_root = SLOPES[:, 1:] * widths[1:]
    lower = np.linalg.cholesky(np.eye(9) + known_root @ known_root.T)
    flat, white = np.linalg.solve(lower, SLOPES[:, :1]), np.linalg.solve(lower, WHITE)
    assert fit.chi2(WHITE) == pytest.approx(np.linalg.lstsq(flat, white, rcond=None)[1])


def test_with_no_amplitudes_nothing_is_fitted():
    fit = LeastSquares(np.empty((9, 0)))
    assert fit.best(WHITE).shape == (0, 4)
    assert fit.covariance.shape == (0, 0)
    assert fit.chi2(WHITE) == pytest.approx((WHITE**2).sum(axis=0))


def test_polynomials_that_the_normal_equations_would_lose():
    slopes = np.vander(np.linspace(0, 1, 40), 12)
    assert np.linalg.cond(slopes) > 1e8
    assert LeastSquares(slopes).best(slopes.sum(axis=1)) == pytest.approx(np.ones(12), abs=1e-6)
