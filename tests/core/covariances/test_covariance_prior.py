"""The option covariance_prior, against SciPy's densities and direct integration."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from toys.line import Line


def prior_density(line, prior, dof):
    n_sims, n_data = line.sims.shape
    psi, df = (dof - n_data - 1) * prior + (n_sims - 1) * line.cov, dof + n_sims - n_data
    return stats.multivariate_t(shape=psi / df, df=df)


@pytest.mark.parametrize("n_sims", [2, 5, 30])
def test_covariance_prior_with_any_number_of_simulations(n_sims):
    line, prior = Line.draw(8, n_sims), np.diag(np.linspace(0.5, 2, 8))
    options = {"covariance_prior": {"covariance": prior, "dof": 14.5}, "normalized": True}
    expected = prior_density(line, prior, 14.5).logpdf(line.residual())
    assert line.log_like("t_distribution", **options) == pytest.approx(expected, abs=1e-9)


def test_covariance_prior_is_the_integral_over_the_true_variance():
    line = Line(np.array([0.0]), np.array([2.0]), np.array([[0.1], [0.9], [-0.7]]))
    variance = np.geomspace(1e-3, 1e7, 4001)
    weight = variance * stats.invgamma(6 / 2, scale=(6 - 2) * 1.5 / 2).pdf(variance)
    weight *= stats.gamma(2 / 2, scale=2 * variance / 2).pdf(line.cov)
    expected = np.log(weight @ stats.norm(0, variance**0.5).pdf(1.7) / weight.sum())
    options = {"covariance_prior": {"covariance": [[1.5]], "dof": 6}, "normalized": True}
    assert line.log_like("t_distribution", **options) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("n_sims", [6, 30])
def test_dof_auto_maximises_the_marginal_likelihood(n_sims):
    line, prior = Line.draw(8, n_sims), np.diag(np.linspace(0.3, 3, 8))

    def cost(dof):
        before, total = (dof - 9) * prior, dof + n_sims - 1
        after = before + (n_sims - 1) * line.cov
        gammas = special.multigammaln(total / 2, 8) - special.multigammaln(dof / 2, 8)
        return (
            total / 2 * np.linalg.slogdet(after)[1]
            - dof / 2 * np.linalg.slogdet(before)[1]
            - gammas
        )

    best = optimize.minimize_scalar(cost, bounds=(9.01, 500), options={"xatol": 1e-8}).x
    assert 10 < best < 400
    options = {"covariance_prior": {"covariance": prior, "dof": "auto"}, "normalized": True}
    expected = prior_density(line, prior, best).logpdf(line.residual())
    assert line.log_like("t_distribution", **options) == pytest.approx(expected, abs=1e-5)
