"""Covariances in every layout, inverses, and matrices made of several."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import random_covariance

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement, read_covariance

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
    assert "upper triangle" in load([1, 0, 0, 2, 0, 3], 3).notes[0]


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


def test_cuts_apply_to_the_covariance_and_not_to_its_inverse():
    factor = 99 / (100 - 5 - 2)
    for values, inverse in (np.linalg.inv(C) / factor, True), (C * factor, False):
        source = {"values": values, "inverse": inverse, "hartlap_applied": True}
        found = load(source, n_sims=100, select={"indices": [0, 3]})
        assert np.allclose(found.covariance, C[np.ix_([0, 3], [0, 3])], rtol=1e-12)


def test_zeroed_rows_of_an_inverse_are_a_cut():
    alive = np.ix_([0, 2, 4], [0, 2, 4])
    precision = np.zeros((5, 5))
    precision[alive] = np.linalg.inv(C[alive]) * (20 - 3 - 2) / 19
    source = {"values": precision, "inverse": True, "hartlap_applied": True}
    found = load_measurement(
        data=[0, np.nan, 2, 3, 4], covariance=source, n_sims=20, select={"indices": "1:"}
    )
    assert found.keep.tolist() == found.data.tolist() == [2, 4]
    assert np.allclose(found.covariance, C[np.ix_([2, 4], [2, 4])], rtol=1e-12)
    with pytest.raises(InputError, match="zeroed rows for bin 1, 3"):
        read_covariance({"values": precision, "inverse": True}, "known_covariance", load(C))


def test_sums_and_independent_sets():
    errors = {"values": [1, 2, 3, 4, 5], "layout": "errors"}
    assert np.allclose(load({"sum": [C, errors]}).covariance, C + np.diag([1, 4, 9, 16, 25]))
    expected = C.copy()
    expected[:2, 2:] = expected[2:, :2] = 0
    assert np.array_equal(load({"independent": [C[:2, :2], C[2:, 2:]]}).covariance, expected)
    joined = load_measurement(
        data=[{"values": [0, 0]}, {"values": [0, 0, 0]}],
        covariance={"independent": [C[:2, :2].ravel(), C[2:, 2:].ravel()]},
    )
    assert np.array_equal(joined.covariance, expected)


def test_a_further_covariance_has_either_size_and_may_be_singular():
    measurement = load(C, select={"indices": "1:4"})
    rank_one = np.outer([1, -2, 3, 4, 5], [1, -2, 3, 4, 5])
    for source in rank_one, rank_one[1:4, 1:4], rank_one[np.triu_indices(5)]:
        assert np.array_equal(read_covariance(source, "known", measurement), rank_one[1:4, 1:4])
    with pytest.raises(InputError, match=r"^known has the shape \(4, 4\).*5 points.*3 after cuts"):
        read_covariance(np.eye(4), "known", measurement)
    with pytest.raises(InputError, match="unknown key 'hartlap_applied'"):
        read_covariance({"values": C, "hartlap_applied": True}, "known", measurement)


def test_the_matrix_is_a_copy_and_nan_in_a_cut_bin_is_harmless(tmp_path):
    assert not np.shares_memory(load(C).covariance, C)
    holed = C.copy()
    holed[4] = holed[:, 4] = np.nan
    assert np.array_equal(load(holed, select={"indices": ":4"}).covariance, C[:4, :4])
    with pytest.raises(InputError, match="nan for bins 0 and 4"):
        load(holed)
    np.savetxt(tmp_path / "c.txt", holed, header="a comment")
    with pytest.raises(InputError, match=r"c.txt, line 3, column 4 is NaN"):
        load(tmp_path / "c.txt", select={"indices": "1:"})


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (C[:4, :4], {}, r"shape \(4, 4\).*5 points"),
        (C[:3], {}, "fits no layout"),
        (np.r_[5, C.ravel()[:-1]], {}, "not symmetric"),
        (np.r_[6, C.ravel()], {}, "26 values, the first of which is 6"),
        (np.r_[1e9, C.ravel()], {}, "claims 1,000,000,000 rows.*limit"),
        ([[0, 0, 1], [1e12, 1e12, 1]], {}, "limit is 50,000"),
        (entries(C)[:-1], {}, r"lacks 1 entr.*\(4, 4\)"),
        (entries(C[:4, :4], 1), {}, "indices from 1 to 4"),
        (np.vstack([entries(C), [0, 1, 99]]), {}, r"entry \(0, 1\), which another row gives as 99"),
        ({"values": [1, 1, -1, 1, 1], "layout": "errors"}, {}, "index 2 is -1"),
        ({"values": C, "layout": "sqare"}, {}, "Did you mean 'square'"),
        ({"values": C, "inverse": "yes"}, {}, "inverse must be true or false"),
        ({"values": C, "invert": True}, {}, "unknown key 'invert'"),
        ({"values": C, "hartlap_applied": True}, {}, "needs n_sims"),
        ({"values": C, "hartlap_applied": True}, {"n_sims": 7}, "at least 8"),
        ({"values": np.ones((5, 5)), "inverse": True}, {}, "singular"),
        ({"values": np.zeros((5, 5)), "inverse": True}, {}, "all zero"),
        (["a.txt", "b.txt"], {}, "sum.*independent"),
        ({"sum": [C, C], "inverse": True}, {}, "unknown key 'inverse'"),
        ({"independent": [C, C]}, {}, "sizes 5, 5"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=f"^covariance.*{message}"):
        load(source, **options)
