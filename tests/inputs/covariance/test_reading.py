"""Inverses, Hartlap factors, symmetrize, and matrices made of several."""

import numpy as np
import pytest
from support import random_covariance

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement, read_covariance

C = random_covariance(np.random.default_rng(0), 5)


def load(covariance, size=5, **options):
    return load_measurement(data=np.zeros(size), covariance=covariance, **options)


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


def test_nan_in_a_cut_bin_is_harmless(tmp_path):
    holed = C.copy()
    holed[4] = holed[:, 4] = np.nan
    assert np.array_equal(load(holed, select={"indices": ":4"}).covariance, C[:4, :4])
    with pytest.raises(InputError, match="nan for bins 0 and 4"):
        load(holed)
    np.savetxt(tmp_path / "c.txt", holed, header="a comment")
    with pytest.raises(InputError, match=r"c.txt, line 3, column 4 is NaN"):
        load(tmp_path / "c.txt", select={"indices": "1:"})


@pytest.mark.parametrize(("gap", "log"), [(0.017, "notes"), (0.2, "warnings")])
def test_symmetrize_logs_how_far_the_triangles_differed(gap, log):
    skewed = C.copy()
    skewed[0, 1] += gap * np.sqrt(C[0, 0] * C[1, 1])
    found = load({"values": skewed, "symmetrize": True})
    assert np.array_equal(found.covariance, (skewed + skewed.T) / 2)
    assert f"up to {gap}" in getattr(found, log)[0]


def test_symmetrize_refuses_an_empty_triangle():
    with pytest.raises(InputError, match="would halve"):
        load({"values": np.tril(C), "symmetrize": True})


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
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
