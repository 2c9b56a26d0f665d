"""The key indices, which picks and orders the rows of a matrix."""

import numpy as np
import pytest
from support import random_covariance

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement

C = random_covariance(np.random.default_rng(1), 6)


def load(size=6, **options):
    return load_measurement(data=np.zeros(size), **options)


LAYOUTS = {
    "square": C,
    "flat": C.ravel(),
    "triangle": {"values": C[np.triu_indices(6)], "layout": "upper"},
    "indexed": [[i + 1, j + 1, C[i, j]] for i in range(6) for j in range(i + 1)],
    "listed": [[i // 3, i % 3, j // 3, j % 3, C[i, j]] for i in range(6) for j in range(i, 6)],
    "inverse": {"values": np.linalg.inv(C) * 12 / 19, "inverse": True, "hartlap_applied": True},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_indices_pick_the_data_from_a_larger_matrix(layout):
    source = LAYOUTS[layout] if isinstance(LAYOUTS[layout], dict) else {"values": LAYOUTS[layout]}
    with pytest.raises(InputError, match="with indices"):
        load(4, covariance=source, n_sims=20)
    source = {**source, "indices": [5, "1:4"]}
    found = load(4, covariance=source, n_sims=20, select={"indices": [0, 1, 3]})
    assert np.allclose(found.covariance, C[np.ix_([5, 1, 3], [5, 1, 3])], rtol=1e-12)


def test_listed_points_must_run_as_the_data_do():
    data = {"values": np.zeros((2, 3)), "columns": [0, 1, 2], "x": [0.1, 0.2]}
    with pytest.raises(InputError, match=r"\(0 0\), \(0 1\).*data's order with indices"):
        load_measurement(data=data, covariance=LAYOUTS["listed"])
    order = [0, 3, 1, 4, 2, 5]
    found = load_measurement(data=data, covariance={"values": LAYOUTS["listed"], "indices": order})
    assert np.array_equal(found.covariance, C[np.ix_(order, order)])


@pytest.mark.parametrize(
    ("indices", "message"),
    [(":5", "picks 5 of the 6 rows"), ([0, ":5"], "each once"), ("1:7", "out of range")],
)
def test_refusals(indices, message):
    with pytest.raises(InputError, match=message):
        load(covariance={"values": C, "indices": indices})
