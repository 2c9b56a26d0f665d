"""Plain arrays in HDF5 files."""

import numpy as np
import pytest
from inputs.examples import RECORDS, TABLE

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import read_labels, read_matrix, read_vector

h5py = pytest.importorskip("h5py")


def test_arrays_records_and_labels(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/a"], file["records"], file["names"] = TABLE, RECORDS, ["x", "y"]
    assert np.array_equal(read_matrix({"file": "a.h5", "key": "/run/a"}, "m", tmp_path), TABLE)
    assert read_labels({"file": "a.h5", "key": "names"}, "v", tmp_path) == ["x", "y"]
    source = {"file": "a.h5", "key": "records", "columns": ["p0", "k"]}
    assert read_vector(source, "v", tmp_path).tolist() == [5, 6, 0.1, 0.2]
    whole = (tmp_path / "a.h5").read_bytes()
    (tmp_path / "cut").write_bytes(whole[:-99])
    with pytest.raises(InputError, match="truncated"):
        read_matrix({**source, "file": "cut"}, "m", tmp_path)


def test_hdf5_with_a_user_block_and_links(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=2048) as file:
        file["runs/7/a"] = TABLE
        file["latest"], file["short"] = h5py.SoftLink("/runs/7"), h5py.SoftLink("/runs/7/a")
        file["runs/up"], file["broken"] = h5py.SoftLink("/"), h5py.SoftLink("/absent")
    with (tmp_path / "a.h5").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    for key in None, "short", "latest/a", "runs/*/a":
        assert np.array_equal(read_matrix({"file": "a.h5", "key": key}, "m", tmp_path), TABLE)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["a1"], file["a2"] = TABLE, TABLE
        file.create_dataset("unwritten", (3, 2), "f8")
    for key, message in ("a?", "matches 2"), ("unwritten", "never written"):
        with pytest.raises(InputError, match=message):
            read_matrix({"file": "b.h5", "key": key}, "m", tmp_path)
