"""The comparison of the first and the second half of the simulations."""

import numpy as np
import pytest

from covlike_cobaya.stats.halves import compare_halves


@pytest.mark.parametrize("n_data", [20, 300])
def test_halves_that_differ_are_found(n_data):
    pools = [np.random.default_rng(seed).normal(size=(100, n_data)) for seed in range(40)]
    assert not any(compare_halves(pool, pool[:, :3]).differ for pool in pools)
    shifted, wider = pools[:2]
    shifted[50:] += 1.5 / n_data**0.5
    wider[50:] *= 1.2
    assert compare_halves(shifted, shifted.sum(axis=1, keepdims=True)).differ
    assert compare_halves(wider).differ
    assert compare_halves(wider).scatter_ratio == pytest.approx(1.2, abs=0.06)
