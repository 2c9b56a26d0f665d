"""File names with ``~``, variables and globs."""

import numpy as np
import pytest
from inputs.examples import TABLE

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import expand_files, read_matrix, read_vector, resolve_path


def test_home_variables_and_odd_folders(tmp_path, monkeypatch):
    folder = tmp_path / "run [2]"
    folder.mkdir()
    for i in 10, 2:
        np.save(folder / f"point{i}.npy", TABLE + i)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RUN", folder.name)
    assert resolve_path("a", "~/${RUN}") == resolve_path("~/$RUN/a", "other") == folder / "a"
    files = expand_files({"file": "point*.npy", "columns": 1}, "simulations", "~/$RUN")
    assert [read_vector(file, "simulations")[0] for file in files] == [3.5, 11.5]
    with pytest.raises(InputError, match=r"must be one file.*matches 2"):
        read_matrix("point*.npy", "design", folder)


def test_a_dollar_in_a_name_that_exists_is_no_variable(tmp_path, monkeypatch):
    monkeypatch.setenv("ROOT", str(tmp_path))
    monkeypatch.setenv("HOME", "/elsewhere")
    folder = tmp_path / "$HOME" / "a$b [1]"
    folder.mkdir(parents=True)
    np.save(folder / "$c_1.npy", TABLE)
    for name, path in [
        ("$c_1.npy", folder),
        ("$c_*.npy", "$ROOT/$HOME/a$b [1]"),
        ("$HOME/a$b [1]/$c_?.npy", tmp_path),
        ("${ROOT}/$HOME/a$b [1]/*.npy", None),
    ]:
        assert np.array_equal(read_matrix(expand_files(name, "m", path), "m"), TABLE)
    assert resolve_path("new.txt", folder) == folder / "new.txt"
