"""The keys rows and exclude, which choose among the stored mocks."""

import numpy as np
import pytest
from inputs.simulations.mocks import MANY_SIMS, load_many, rows_of

from covlike_cobaya.errors import InputError


def test_rows_and_exclude_count_positions_as_stored(store):
    source = store(MANY_SIMS)
    assert np.array_equal(rows_of(source), MANY_SIMS)
    found = load_many({**source, "rows": ["2:12", 30], "exclude": [3, "5:7", 39]})
    used = [2, 4, 7, 8, 9, 10, 11, 30]
    assert np.array_equal(found.simulations.values(), MANY_SIMS[used]) and found.n_sims == 8
    assert np.allclose(found.covariance, np.cov(MANY_SIMS[used].T))
    assert [found.simulations.position(i) for i in range(8)] == used
    assert found.simulations.name(7) == load_many(source).simulations.name(30)
    assert np.array_equal(rows_of({**source, "exclude": 1}, n_sims=3), MANY_SIMS[[0, 2, 3]])


def test_a_jackknife_with_rows_left_out_needs_n_patches():
    source = {"values": MANY_SIMS, "exclude": 0}
    with pytest.raises(InputError, match="Add n_patches"):
        load_many(source, resampling="jackknife")
    found = load_many(source, resampling="jackknife", n_patches=39)
    assert np.allclose(found.covariance, np.cov(MANY_SIMS[1:].T) * 38**2 / 39)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rows": [1, 1, 2]}, "each once"),
        ({"exclude": 40}, "there are 40 realisations"),
        ({"exclude": "0:"}, "leaves none"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        load_many({"values": MANY_SIMS, **keys})
