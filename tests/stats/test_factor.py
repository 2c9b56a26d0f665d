import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from support import random_covariance

from covlike_cobaya import InputError
from covlike_cobaya.stats import factorize


@pytest.mark.slow
@given(st.lists(st.sampled_from([1, 1, 2, 7, 40, 70]), min_size=1, max_size=6), st.booleans())
def test_any_block_structure_matches_dense_algebra(sizes, shuffle):
    rng = np.random.default_rng(sizes)
    matrix = block_diag(*(random_covariance(rng, size) for size in sizes))
    order = rng.permutation(len(matrix)) if shuffle else np.arange(len(matrix))
    matrix = matrix[np.ix_(order, order)]
    columns = rng.standard_normal((len(matrix), 3))
    given_columns, factor = columns.copy(), factorize(matrix)
    solved = np.linalg.solve(matrix, columns)
    assert factor.chi2(columns[:, 0]) == pytest.approx(columns[:, 0] @ solved[:, 0], rel=1e-11)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-10)
    np.testing.assert_allclose(factor.solve(columns), solved, atol=1e-10)
    np.testing.assert_allclose(
        factor.whiten(columns)[:, 1], factor.whiten_vector(columns[:, 1]), atol=1e-11
    )
    np.testing.assert_array_equal(columns, given_columns)


def test_blocks_cost_only_their_size():
    rng = np.random.default_rng(0)
    factor = factorize(block_diag(random_covariance(rng, 70), 2.0, random_covariance(rng, 80)))
    assert [len(upper) for _, upper in factor.blocks] == [70, 80]
    assert not factorize(np.diag([1.0, 2.0, 3.0])).blocks


@pytest.mark.parametrize("size", [3, 200])
def test_a_vector_of_another_length_is_refused(size):
    factor = factorize(np.eye(size) + 1)
    for method in (factor.chi2, factor.whiten, factor.solve):
        with pytest.raises(InputError, match=f"{size} points, but got {size + 1}"):
            method(np.ones(size + 1))


def test_bins_twenty_orders_of_magnitude_apart():
    rng = np.random.default_rng(1)
    unit, scale, residual = random_covariance(rng, 9), np.logspace(-15, 15, 9), rng.normal(size=9)
    chi2 = factorize(unit * np.outer(scale, scale)).chi2(residual * scale)
    assert chi2 == pytest.approx(residual @ np.linalg.solve(unit, residual), rel=1e-11)
