"""Which matrices are accepted as covariances, and which bins a refusal names."""

import numpy as np
import pytest
from support import random_covariance

from covlike_cobaya import InputError
from covlike_cobaya.stats import factorize


def printed(matrix, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits - 1}e}"))(matrix)


def test_rounding_is_accepted_but_asymmetry_in_small_bins_is_not():
    rng = np.random.default_rng(2)
    scale = np.logspace(-10, 10, 6)
    matrix = random_covariance(rng, 6) * np.outer(scale, scale)
    rounded = printed(matrix * (1 + 1e-7 * rng.normal(size=(6, 6))), 6)
    assert factorize(rounded).logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-4)
    matrix[0, 1] += 0.01 * scale[0] * scale[1]
    with pytest.raises(InputError, match=r"not symmetric.*bins 0 and 1"):
        factorize(matrix)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    "save",
    [lambda m: m, lambda m: printed(m, 6), lambda m: printed(m, 9), lambda m: m.astype("f4")],
    ids=["double", "6 digits", "9 digits", "single"],
)
def test_a_dependent_bin_is_named_however_the_matrix_was_saved(seed, save):
    sims = np.random.default_rng(seed).normal(size=(200, 12)) * np.logspace(-3, 3, 12)
    sims[:, 9] = 100 * sims[:, 4] - 10 * sims[:, 6]
    with pytest.raises(InputError, match=r"singular.*bins 104, 106, 109 "):
        factorize(save(np.cov(sims.T)), bins=range(100, 112))


def test_strong_but_real_correlations_pass():
    matrix = np.full((4, 4), 1 - 1e-9) + 1e-9 * np.eye(4)
    assert factorize(matrix).logdet == pytest.approx(np.log(4) + 3 * np.log(1e-9), abs=1e-5)
    assert factorize([[1, 0.999], [0.999, 1]]).logdet == pytest.approx(np.log(1 - 0.999**2))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0, 0], [0, 1, 2], [0, 2, 1]], "not positive definite.*bins 1, 2 .*negative"),
        ([[1, 0], [0, -1]], "negative in bin 1"),
        ([[0, 0], [0, 1]], "zero in bin 0"),
        ([[1, np.nan], [np.nan, 1]], "nan for bins 0 and 1"),
        ([[1, 0, 0], [0, 1, 0]], r"square.*\(2, 3\)"),
    ],
)
def test_refusals(matrix, message):
    with pytest.raises(InputError, match=message):
        factorize(matrix)
