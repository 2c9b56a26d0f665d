"""npy and npz files."""

import gzip
import pickle

import numpy as np
import pytest
from inputs.examples import RECORDS, TABLE

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement, read_array, read_labels, read_matrix


def test_numpy_files(tmp_path):
    np.savez_compressed(
        tmp_path / "a.npz", cube=np.ones((2, 3, 4), "u1"), k=TABLE[:, 0], P=TABLE[:, 1]
    )
    np.save(tmp_path / "r.npy", RECORDS)
    (tmp_path / "r.gz").write_bytes(gzip.compress((tmp_path / "r.npy").read_bytes()))
    cube = read_array({"file": "a.npz", "key": "cube"}, "s", tmp_path)
    assert (cube.shape, cube.dtype) == ((2, 3, 4), float)
    data = {"file": "a.npz", "key": "P", "x": "k"}
    assert load_measurement(data=data, path=tmp_path, need_covariance=False).x[2] == 4.5
    assert read_matrix("r.gz", "m", tmp_path).tolist() == [[0.1, 5], [0.2, 6]]
    assert read_labels({"file": "r.npy", "columns": "set"}, "m", tmp_path) == ["lrg", "elg"]
    with pytest.raises(InputError, match=r"several arrays: cube, k, P. Choose one with key"):
        read_array("a.npz", "s", tmp_path)
    with pytest.raises(InputError, match=r"no key 'cub'. Did you mean 'cube'"):
        read_array({"file": "a.npz", "key": "cub"}, "s", tmp_path)


def test_pickles_are_never_opened(tmp_path):
    ragged = np.array([[1.0], [2.0, 3.0]], dtype=object)
    np.save(tmp_path / "a.npy", ragged)
    np.savez(tmp_path / "a.npz", a=ragged)
    for protocol in 0, 2, 5:
        (tmp_path / f"{protocol}.npy").write_bytes(pickle.dumps(TABLE, protocol))
    for file in tmp_path.iterdir():
        with pytest.raises(InputError, match="pickle"):
            read_array(file, "data")


def test_arrays_saved_one_after_another_are_refused(tmp_path):
    with (tmp_path / "a.npy").open("wb") as stream:
        np.save(stream, TABLE)
        np.save(stream, TABLE)
    with pytest.raises(InputError, match="one after another"):
        read_array(tmp_path / "a.npy", "simulations")
