"""Error bars of linear models. tests/diagnostics/check tests them with priors."""

import numpy as np
import pytest
from support import STUDENT_FORMS, factor_or_exponent
from toys.line import Line

from covlike_cobaya import InputError
from covlike_cobaya.stats import ResidualLikelihood, error_bars, make_form


@pytest.mark.parametrize("n_sims", [13, 30, 10**7])
@pytest.mark.parametrize("misfit", [1, 1e3])
def test_the_closed_form(n_sims, misfit):
    line = Line.draw()
    jacobian, residual = np.vander(line.x, 3), misfit * line.residual()
    precision = np.linalg.inv(line.cov)
    spread = np.linalg.inv(jacobian.T @ precision @ jacobian)
    left = residual - jacobian @ spread @ jacobian.T @ precision @ residual
    units = np.array([1e-20, 1, 1e20])
    for name, sigma in error_bars(line.cov, residual, jacobian / units, n_sims=n_sims).items():
        factor = factor_or_exponent(name, n_sims, 8, 3)
        if name in STUDENT_FORMS:
            factor = (n_sims - 1 + left @ precision @ left) / (factor - 5)
        assert sigma == pytest.approx(units * np.sqrt(factor * spread.diagonal()), rel=1e-6)


@pytest.mark.parametrize("name", ["hartlap", "matching_prior"])
def test_a_known_covariance(name):
    line = Line.draw(8, 20)
    known = np.outer(line.x, line.x) + np.diag(line.x)
    form = make_form(name, n_data=8, n_sims=20, n_params=1)
    like = ResidualLikelihood(form, line.cov, known_covariance=known)
    grid = np.linspace(-20, 20, 801)
    mass = np.exp([like.log_like(line.data - value) for value in grid])
    found = error_bars(line.cov, line.data, np.ones(8), n_sims=20, known_covariance=known)
    assert found[name][0] ** 2 == pytest.approx(np.cov(grid, aweights=mass, ddof=0), rel=1e-5)


def test_forms_without_enough_simulations_are_left_out():
    found = error_bars(np.eye(8), np.arange(8), np.ones(8), n_sims=10)
    assert list(found) == ["gaussian", "t_distribution", "exact_coverage"]
    assert found["exact_coverage"][0] == np.inf  # a t with two degrees of freedom
    assert list(error_bars(np.eye(8), np.arange(8), np.ones(8), n_sims=None)) == ["gaussian"]
    with pytest.raises(InputError, match="needs at least 9"):
        error_bars(np.eye(8), np.arange(8), np.ones(8), n_sims=8)
