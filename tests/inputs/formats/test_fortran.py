"""Unformatted Fortran records."""

import numpy as np
import pytest

from covlike_cobaya.inputs import load_measurement, read_vector


@pytest.mark.parametrize("order", "<>")
def test_a_fortran_record(tmp_path, order):
    for half in [[4, 1], [0, 3]], [[4, 0], [1, 3]], [[4, 1], [1, 3]]:
        length = np.array(32, f"{order}i4").tobytes()
        (tmp_path / "c").write_bytes(length + np.array(half, f"{order}f8").tobytes() + length)
        found = load_measurement(data=[0, 0], covariance=tmp_path / "c")
        assert found.covariance.tolist() == [[4, 1], [1, 3]]
        assert read_vector(tmp_path / "c", "data").tolist() == np.ravel(half).tolist()
