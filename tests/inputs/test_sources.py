"""Sources of every kind, read as vectors, matrices and labels."""

import numpy as np
import pytest
from inputs.examples import TABLE

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import read_labels, read_matrix, read_vector


def test_inline_values_and_joins(tmp_path):
    np.savetxt(tmp_path / "a.txt", TABLE)
    assert read_vector((1, "1e3"), "data").tolist() == [1, 1000]
    joined = [{"file": "a.txt", "columns": [1, 0]}, [9]]
    assert read_vector(joined, "data", tmp_path).tolist() == [1.5, 3.5, 5.5, 0.5, 2.5, 4.5, 9]
    assert read_matrix([1, 2], "m").shape == (1, 2)
    assert read_matrix({"file": tmp_path / "a.txt", "columns": 0}, "m").shape == (3, 1)
    assert read_matrix(["a.txt", "a.txt"], "m", tmp_path).shape == (6, 2)
    assert np.isnan(read_matrix([1, np.nan], "m", finite=False)[0, 1])
    assert read_labels(["a", 1.0, 2], "labels") == ["a", "1", "2"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "is missing"),
        ([], "is empty"),
        ({}, "exactly one of the keys"),
        ({"file": 3}, "must be text"),
        ({"file": "a", "colums": 1}, "Did you mean 'columns'"),
        ([{"values": [1]}, {"file": "a", "rows": 1}], r"\[1\] has the unknown key 'rows'"),
        ([1, "two"], "mixes 1 with 'two'"),
        ([1, None], "index 1 is NaN"),
        (np.ma.masked_equal([1, 2], 2), "index 1 is NaN"),
        ([[1, 2], [3]], "unequal length"),
        ([[1, 2], [3, 4]], "must be a vector.*columns"),
        ([True, False], "true and false"),
        ([1j, 2], "not real numbers"),
        (len, "must be numbers"),
        ("absent.txt", "does not exist"),
        ("absent*.txt", "no file matches"),
        (".", "is a folder"),
        ("$COVLIKE_UNSET/a.txt", "COVLIKE_UNSET, which is not set"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(InputError, match=f"^data.*{message}"):
        read_vector(source, "data")


def test_complex_arrays_with_no_imaginary_part():
    assert np.array_equal(read_matrix(TABLE + 1e-12j, "m"), TABLE)
