"""Each method's estimates are unbiased, and as noisy as they say."""

import numpy as np
import pytest

from covlike_cobaya.emulator.covariance import CholeskyModel, CovarianceParts, DiagonalModel
from covlike_cobaya.emulator.training.estimates import estimate_covariance, estimate_mean
from covlike_cobaya.emulator.training_set import TrainingSet

PLAIN = CholeskyModel(np.eye(4))


class UnpairedSet(TrainingSet):
    def noise_correlation(self, order):
        return None  # it would take gigabytes, and is not under test


def many_points(n_sims, covariance, diagonal=False):
    draws = np.random.default_rng(2).multivariate_normal(np.zeros(4), covariance, (20000, n_sims))
    residuals = draws - draws.mean(axis=1, keepdims=True)
    sample = residuals.transpose(0, 2, 1) @ residuals / (n_sims - 1)
    return UnpairedSet(
        draws.mean(axis=1),
        sample.diagonal(0, 1, 2) if diagonal else sample,
        np.full(20000, float(n_sims)),
        None,
    )


@pytest.mark.parametrize("model", [PLAIN, DiagonalModel(np.ones(4))], ids=lambda m: m.name)
def test_the_simplified_log_variances_are_unbiased_and_have_their_stated_noise(model):
    training_set = many_points(7, np.eye(4), diagonal=model.name == "diagonal")
    estimate = estimate_covariance(None, training_set, model, None)["variance"]
    np.testing.assert_allclose(estimate.values.mean(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(estimate.values.var(axis=0), estimate.noise[0], rtol=0.05)


def test_the_full_methods_estimates_are_unbiased_with_fewer_realisations_than_bands():
    log_d, phi = np.array([[0.3, -0.2, 0, 0.5]]), np.array([[0.1, 0, -0.1, 0.1, 0.05, 0]])
    training_set = many_points(3, PLAIN.compose(log_d, phi)[0])
    at = CovarianceParts(np.repeat(log_d, 20000, axis=0), np.repeat(phi, 20000, axis=0))
    estimates = estimate_covariance(None, training_set, PLAIN, at)
    estimates["mean"] = estimate_mean(None, training_set, PLAIN, PLAIN.white_variances(at))
    for part, truth in ("mean", np.zeros((1, 4))), ("variance", log_d), ("correlation", phi):
        estimate = estimates[part]
        np.testing.assert_allclose(estimate.values.mean(axis=0), truth[0], atol=0.025)
        np.testing.assert_allclose(estimate.values.var(axis=0), estimate.noise[0], rtol=0.1)
