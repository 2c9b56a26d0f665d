"""Fixed templates and a known covariance, against the integrals that they stand for."""

import numpy as np
import pytest
from scipy import integrate, stats
from support import random_covariance

from covlike_cobaya.stats import ResidualLikelihood, make_form

COVARIANCE = random_covariance(np.random.default_rng(0), 6)
TEMPLATE, OTHER_TEMPLATE, RESIDUAL = np.random.default_rng(1).normal(size=(3, 6))


@pytest.mark.parametrize("name", ["hartlap", "t_distribution"])
@pytest.mark.parametrize("sigma", [np.inf, 0.7])
@pytest.mark.parametrize("known", [None, np.diag(np.arange(6.0))], ids=["alone", "known"])
def test_one_amplitude_against_quadrature(name, sigma, known):
    form = make_form(name, n_data=6, n_sims=15)
    plain = ResidualLikelihood(form, COVARIANCE, known_covariance=known)

    def integrand(amplitude):
        prior = 1 if sigma == np.inf else stats.norm.pdf(amplitude, scale=sigma)
        return prior * np.exp(plain.log_like(RESIDUAL - amplitude * TEMPLATE))

    integral, _ = integrate.quad(integrand, -np.inf, np.inf, epsabs=0)
    like = ResidualLikelihood(
        form, COVARIANCE, known_covariance=known, templates=[TEMPLATE], sigma=sigma
    )
    assert like.log_like(RESIDUAL) == pytest.approx(np.log(integral), abs=1e-7)


@pytest.mark.parametrize("name", ["hartlap", "t_distribution"])
@pytest.mark.parametrize("sigma", [[np.inf, np.inf], [2.0, np.inf], [2.0, 0.1]], ids=str)
def test_fixed_templates_agree_with_those_of_one_call(name, sigma):
    form, templates = make_form(name, n_data=6, n_sims=15), [TEMPLATE, OTHER_TEMPLATE]
    fixed = ResidualLikelihood(form, COVARIANCE, templates=templates, sigma=sigma)
    varying = ResidualLikelihood(form, COVARIANCE, sigma=sigma)
    assert fixed.log_like(RESIDUAL) == pytest.approx(varying.log_like(RESIDUAL, templates))
