"""The Gaussian log-densities of stacks, against SciPy's."""

import numpy as np
from scipy import stats

from covlike_cobaya.emulator.linear_algebra import log_densities, low_rank_log_densities


def test_both_ways_to_a_log_density_agree_with_scipy():
    rng = np.random.default_rng(0)
    variances = rng.uniform(0.5, 2, (3, 5))
    error_modes = rng.standard_normal((3, 2, 5))
    residuals = rng.standard_normal((3, 5))
    covariances = variances[:, :, None] * np.eye(5) + error_modes.transpose(0, 2, 1) @ error_modes
    expected = [
        stats.multivariate_normal.logpdf(residual, cov=covariance) + 2.5 * np.log(2 * np.pi)
        for residual, covariance in zip(residuals, covariances, strict=True)
    ]
    np.testing.assert_allclose(low_rank_log_densities(variances, error_modes, residuals), expected)
    np.testing.assert_allclose(log_densities(covariances, residuals), expected)


def test_a_matrix_that_is_no_covariance_has_the_density_zero():
    found = log_densities(np.array([np.eye(2), -np.eye(2)]), np.ones((2, 2)))
    assert found.tolist() == [-1, -np.inf]
