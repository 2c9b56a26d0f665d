"""The lattice quadrature against mpmath, where it is hardest."""

import mpmath
import numpy as np
import pytest

from covlike_cobaya.stats import ResidualLikelihood, StudentForm


def reference(m, n, variances, squares):
    def log_integrand(u):
        w, log = np.exp(u), np.log1p
        ratio = np.multiply.outer(w, variances) / n
        terms = log(ratio) + np.multiply.outer(w, squares) / n / (1 + ratio)
        return m / 2 * u - w / 2 - terms.sum(axis=-1) / 2

    grid = np.linspace(-130, np.log(m) + 6, 400_001)
    values = log_integrand(grid)
    inside = grid[values > values.max() - 45]
    integral = mpmath.quad(
        lambda u: np.exp(log_integrand(float(u)) - values.max()),
        np.linspace(inside[0], inside[-1], 40).tolist(),
        method="gauss-legendre",
        maxdegree=3,
    )
    return float(mpmath.log(integral) + values.max() - mpmath.loggamma(m / 2)) - m / 2 * np.log(2)


def product(m, n, variances, squares):
    size = len(variances)
    form = StudentForm("t_distribution", size, None, None, 1, m, n)
    likelihood = ResidualLikelihood(form, np.eye(size), known_covariance=np.diag(variances))
    return likelihood.log_like(np.sqrt(squares))


@pytest.mark.slow
@pytest.mark.parametrize("m", [1.0, 3.0, 40.0, 2000.0, 1e6])
@pytest.mark.parametrize("distance", [0.0, 1.0, 1e3, 1e12])
def test_every_exponent_and_far_into_the_tail(m, distance):
    rng = np.random.default_rng(0)
    variances = np.append(10 ** rng.uniform(-4, 4, 11), 0)
    args = (m, max(m, 30.0), variances, distance * rng.chisquare(1, 12))
    assert product(*args) == pytest.approx(reference(*args), abs=1e-8, rel=1e-13)


@pytest.mark.parametrize("square", np.geomspace(2e5, 1.2e6, 7))
def test_two_peaks(square):
    """An outlier is explained either by the known covariance or by a much larger true one."""
    args = (50.0, 49.0, np.array([1e3]), np.array([square]))
    assert product(*args) == pytest.approx(reference(*args), abs=1e-8)
