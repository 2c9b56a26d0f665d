"""One file, or one array of a file, for each mock."""

import numpy as np
import pytest
from inputs.simulations.mocks import MANY_SIMS, SIMS, K, rows_of, write

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement


def test_files_come_in_natural_order_and_are_cut(mocks):
    found = mocks(select={"x_max": [0.3, 0.1]}, n_sims=11)
    assert (found.n_sims, found.n_uncut, found.block_sizes) == (11, 8, (4, 4))
    assert found.x.tolist() == [*K, *K] and not found.warnings
    assert np.array_equal(found.simulations.values(), SIMS[:11, [0, 1, 2, 4]])
    assert np.allclose(found.covariance, np.cov(SIMS[:11, [0, 1, 2, 4]].T), rtol=1e-12)
    assert found.simulations.name(10).endswith("mock10.txt")
    listed = mocks(keys={"file": ["mock7.txt", "mock1?.txt"]})
    assert np.array_equal(listed.simulations.values(), SIMS[[7, 10, 11]])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "is empty"),
        (lambda text: text[: text.rindex("\n", 0, -1) + 1], "has 6 values where other files"),
        (lambda text: text[:-30], "line 5 .*truncated"),
        (lambda text: text[:-2], "line 5 .*truncated"),
        (lambda text: text[:-12], "line 5 .*truncated"),
        (lambda text: text.replace("2.000000000000000111e-01", "0.201"), "different x grid"),
        (lambda text: text.rsplit(" ", 1)[0] + " nan\n", "line 5, column 2 is NaN.*cut bin 7"),
    ],
)
@pytest.mark.parametrize("victim", [0, 7])
@pytest.mark.parametrize("x", [0, None])
def test_a_damaged_mock_is_named(mocks, tmp_path, damage, message, victim, x):
    file = tmp_path / f"mock{victim}.txt"
    file.write_text(damage(file.read_text()))
    with pytest.raises(InputError, match=f"^simulations: .*mock{victim}.txt.*{message}"):
        mocks(x=x)


def test_a_missing_newline_is_judged_by_the_other_mocks(mocks, tmp_path):
    file = tmp_path / "mock3.txt"
    file.write_text(file.read_text().rstrip())  # its last number has all its digits
    assert mocks().n_sims == 12
    for i, row in enumerate(SIMS):
        write(tmp_path / f"mock{i}.txt", np.r_[row[:6], 1.5, row[7]], fmt="%s")
    file.write_text(file.read_text()[:-4])
    with pytest.raises(InputError, match=r"mock3.txt, line 5 has no newline"):
        mocks()
    for other in tmp_path.glob("mock*"):
        other.write_text(other.read_text().rstrip())
    assert mocks().n_sims == 12


def test_the_data_file_and_copies_are_no_simulations(mocks, tmp_path):
    with pytest.raises(InputError, match="also matches the data file"):
        mocks(keys={"file": "*.txt"})
    write(tmp_path / "mock12.txt", np.ones(8))
    assert "mock12.txt is identical to the data" in mocks().warnings[0]
    write(tmp_path / "mock12.txt", SIMS[2])
    with pytest.raises(InputError, match=r"mock2.txt and .*mock12.txt are identical"):
        mocks()
    assert mocks(n_sims=12).n_sims == 12


def test_an_excluded_file_is_never_opened(tmp_path):
    for i, row in enumerate(MANY_SIMS):
        (tmp_path / f"m{i}.txt").write_text("" if i == 4 else "\n".join([*map(str, row), ""]))
    with pytest.raises(InputError, match=r"m4.txt is empty.*exclude: \[4\]"):
        rows_of("m*.txt", path=tmp_path)
    assert len(rows_of({"file": "m*.txt", "exclude": 4}, path=tmp_path)) == 39


def test_a_glob_of_keys_that_takes_in_the_data_or_another_grid(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "s.h5", "w") as file:
        for i, name in enumerate(["data", *(f"m{i}" for i in range(9))]):
            file[f"{name}/power"], file[f"{name}/k"] = MANY_SIMS[i], np.arange(6.0) + (name == "m4")
    options = {"data": {"file": "s.h5", "key": "data/power", "x": "data/k"}, "path": tmp_path}
    with pytest.raises(InputError, match=r"also matches the data file.*data/power"):
        load_measurement(simulations={"file": "s.h5", "key": "*/power"}, **options)
    with pytest.raises(InputError, match=r"m4/power\] is on a different x grid.*exclude: \[4\]"):
        load_measurement(simulations={"file": "s.h5", "key": "m*/power", "x": "*/k"}, **options)
