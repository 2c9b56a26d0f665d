"""The one reader and writer of emulator and calibration files."""

import numpy as np
import pytest

from covlike_cobaya import InputError
from covlike_cobaya.archive import read_archive, write_archive

ARRAYS = {"vector": np.arange(3.0), "matrix": np.eye(3, dtype=int), "name": "test"}


def build(archive):
    return {
        "vector": archive.floats("vector", ("n",), at_least=0),
        "matrix": archive.numbers("matrix", ("n", "n")),
        "name": archive.text("name"),
    }


def read(file):
    return read_archive(file, build, kind="test", newest_version=2, if_damaged="Make it again.")


@pytest.mark.parametrize("compress", [False, True])
def test_what_is_written_is_read_back_under_its_own_name(tmp_path, compress):
    file = tmp_path / "no_suffix"
    write_archive(file, 2, ARRAYS, compress)
    assert list(tmp_path.iterdir()) == [file]
    found = read(file)
    np.testing.assert_equal(found, ARRAYS)
    assert found["matrix"].dtype == ARRAYS["matrix"].dtype


@pytest.mark.parametrize(
    ("version", "changes", "message"),
    [
        (3, {"vector": "anything"}, "test format 3, which is newer"),
        (0, {}, "format_version is out of range"),
        (1, {"matrix": np.eye(4)}, r"matrix has the wrong shape: \(4, 4\), not \(3, 3\)"),
        (1, {"matrix": np.full((3, 3), np.inf)}, "matrix is not finite"),
        (1, {"vector": -np.ones(3)}, "vector is out of range"),
        (1, {"vector": np.arange(3)}, "vector must hold floats"),
        (1, {"name": np.array([{}])}, "pickles are never loaded.*Make it again"),
    ],
)
def test_a_bad_file_is_refused_with_the_reason(tmp_path, version, changes, message):
    file = tmp_path / "bad.npz"
    write_archive(file, version, ARRAYS | changes, compress=False)
    with pytest.raises(InputError, match=message):
        read(file)
