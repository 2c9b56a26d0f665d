"""The modified Cholesky factors, ln D and φ."""

import numpy as np
import pytest
from support import random_covariance

from covlike_cobaya.emulator.covariance import CholeskyModel

PLAIN = CholeskyModel(np.eye(4))


def test_phi_and_d_are_the_regression_of_each_band_on_those_before():
    covariance = random_covariance(np.random.default_rng(0), 4)
    log_d, phi = PLAIN.decompose(covariance[None])
    slopes = np.linalg.solve(covariance[:3, :3], covariance[:3, 3])
    np.testing.assert_allclose(phi[0, -3:], slopes)
    assert np.exp(log_d[0, 3]) == pytest.approx(covariance[3, 3] - slopes @ covariance[:3, 3])
    np.testing.assert_allclose(PLAIN.compose(log_d, phi)[0], covariance)


def test_any_numbers_give_a_positive_definite_matrix():
    rng = np.random.default_rng(1)
    matrices = PLAIN.compose(rng.normal(0, 2, (50, 4)), rng.normal(0, 2, (50, 6)))
    assert np.linalg.eigvalsh(matrices).min() > 0


def test_fisher_scoring_converges_on_the_maximum_likelihood():
    sample = random_covariance(np.random.default_rng(3), 4)[None]
    log_d, phi = np.zeros((1, 4)), np.zeros((1, 6))
    for _ in range(20):
        d_step, phi_step = PLAIN.scoring_step(sample, log_d, phi)
        log_d, phi = log_d + d_step, phi + phi_step
    np.testing.assert_allclose(PLAIN.compose(log_d, phi), sample, atol=1e-9)
