"""Covariances in every layout."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import random_covariance

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement

C = random_covariance(np.random.default_rng(0), 5)


def load(covariance, size=5, **options):
    return load_measurement(data=np.zeros(size), covariance=covariance, **options)


def entries(matrix, base=0, where=None):
    i, j = np.nonzero(np.ones(matrix.shape) if where is None else where)
    return np.column_stack([i + base, j + base, matrix[i, j]])


def cosmolike(matrix):
    rows = entries(matrix, where=np.tri(len(matrix)).T)
    rows = np.vstack([rows, rows[:2]])
    return np.column_stack([rows[:, :2], np.ones((len(rows), 6)), rows[:, 2] / 2, rows[:, 2] / 2])


WRITERS = {
    "square": lambda c: c,
    "flat": lambda c: c.ravel(),
    "flat, in a row": lambda c: c.reshape(1, -1),
    "flat, after its size": lambda c: np.r_[len(c), c.ravel()],
    "square, after its size": lambda c: [[len(c)], *c],
    "flat, wrapped": lambda c: np.split(c.ravel(), range(13, c.size, 13)),
    "upper": lambda c: c[np.triu_indices(len(c))],
    "lower": lambda c: c[np.tril_indices(len(c))],
    "lower, after its size": lambda c: np.r_[len(c), c[np.tril_indices(len(c))]],
    "upper, a row a line": lambda c: [row[i:] for i, row in enumerate(c)],
    "lower, a row a line": lambda c: [row[: i + 1] for i, row in enumerate(c)],
    "indexed": entries,
    "indexed from 1": lambda c: entries(c, 1)[::-1],
    "indexed lower": lambda c: entries(c, 0, np.tri(len(c))),
    "indexed upper from 1": lambda c: entries(c, 1, np.tri(len(c)).T),
    "cosmolike": cosmolike,
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", WRITERS)
@given(size=st.integers(2, 12), seed=st.integers(0, 2**32), decades=st.sampled_from([0, 10]))
def test_random_matrices_come_back(tmp_path_factory, layout, size, seed, decades):
    rng = np.random.default_rng(seed)
    sigma = 10 ** rng.uniform(-decades, decades, size)
    matrix = random_covariance(rng, size) * np.outer(sigma, sigma)
    file = tmp_path_factory.getbasetemp() / "layout.txt"
    rows = (" ".join(f"{v:.17g}" for v in np.atleast_1d(row)) for row in WRITERS[layout](matrix))
    file.write_text("\n".join(rows) + "\n")
    try:
        found = load(file, size).covariance
    except InputError as error:  # a small triangle can be a covariance either way round
        assert "each gives" in str(error) and "a line" not in layout
        found = load({"file": file, "layout": layout[:5]}, size).covariance
    assert np.array_equal(found, matrix)


def test_a_triangle_is_settled_only_where_one_reading_is_valid():
    with pytest.raises(InputError, match=r"each gives.*layout: upper.*layout: lower"):
        load([9, 1, 2, 3, 1, 9], 3)
    assert load({"values": [9, 1, 2, 3, 1, 9], "layout": "lower"}, 3).covariance[1, 1] == 2
    with pytest.raises(InputError, match="none gives"):
        load([1, 5, 5, 5, 5, 1], 3)
    assert np.array_equal(load([1, 0, 0, 2, 0, 3], 3).covariance, np.diag([1, 2, 3]))


def test_a_square_with_one_half_empty_needs_its_key():
    with pytest.raises(InputError, match="not symmetric"):
        load(np.tril(C))
    assert np.allclose(load({"values": np.tril(C), "layout": "lower"}).covariance, C)
    with pytest.raises(InputError, match="does not fit layout: upper"):
        load({"values": np.tril(C), "layout": "upper"})


def test_variances_and_errors_are_said_by_a_key():
    with pytest.raises(InputError, match="layout: variances or layout: errors"):
        load([1, 2, 3], 3)
    for layout, expected in ("variances", [1, 2, 3]), ("errors", [1, 4, 9]):
        found = load({"values": [1, 2, 3], "layout": layout}, 3).covariance
        assert np.array_equal(found, np.diag(expected))
    stacked = {"values": [[0, 1, 3], [0, 2, 4]], "columns": [1, 2], "layout": "errors"}
    assert load(stacked, 4).covariance.diagonal().tolist() == [1, 4, 9, 16]
    assert load({"values": [2], "layout": "errors"}, 1).covariance == load(4, 1).covariance == 4


def test_entries_left_out_are_zero_only_if_sparse():
    rows = entries(C, where=np.eye(5))
    with pytest.raises(InputError, match=r"lacks 10 entries.*\(0, 1\).*sparse: true"):
        load(rows)
    assert np.array_equal(load({"values": rows, "sparse": True}).covariance, C * np.eye(5))
    assert load({"values": rows[:3], "sparse": True}, 3).covariance[2, 2] == C[2, 2]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (C[:4, :4], r"shape \(4, 4\).*5 points"),
        (C[:3], "fits no layout"),
        (np.r_[5, C.ravel()[:-1]], "not symmetric"),
        (np.r_[6, C.ravel()], "26 values, the first of which is 6"),
        (np.r_[1e9, C.ravel()], "claims 1,000,000,000 rows.*limit"),
        ([[0, 0, 1], [1e12, 1e12, 1]], "limit is 50,000"),
        (entries(C)[:-1], r"lacks 1 entr.*\(4, 4\)"),
        (entries(C[:4, :4], 1), "indices from 1 to 4"),
        (np.vstack([entries(C), [0, 1, 99]]), r"entry \(0, 1\), which another row gives as 99"),
        ({"values": [1, 1, -1, 1, 1], "layout": "errors"}, "index 2 is -1"),
        ({"values": C, "layout": "sqare"}, "Did you mean 'square'"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(InputError, match=f"^covariance.*{message}"):
        load(source)
