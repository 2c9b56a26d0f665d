"""The mocks' coordinates, compared with each other's and the data's."""

import numpy as np
import pytest
from inputs.simulations.mocks import SIMS, K, write

from covlike_cobaya.errors import InputError


def test_the_grid_is_compared_with_the_data(mocks, tmp_path):
    for i, row in enumerate(SIMS):  # mean coordinates of bins scatter a little
        write(tmp_path / f"mock{i}.txt", row, K + 1e-4 * i)
    assert not mocks().warnings
    for i, row in enumerate(SIMS):
        write(tmp_path / f"mock{i}.txt", row, K * 1.01)
    [warning] = mocks().warnings
    assert "0.101 against 0.1" in warning
    write(tmp_path / "data.txt", np.ones(8), K + 0.05)
    with pytest.raises(InputError, match=r"different x grid.*the data has 0.15"):
        mocks()
    assert mocks(keys={"x": False}).n_sims == 12


def test_mocks_are_compared_with_data_that_has_other_columns(mocks, tmp_path):
    np.savetxt(tmp_path / "data.txt", np.column_stack([2 * K, np.ones((4, 4))]))
    with pytest.raises(InputError, match="different x grid"):
        mocks()
    assert mocks(x=K).n_sims == 12
    for i, row in enumerate(SIMS):
        write(tmp_path / f"mock{i}.txt", row, np.arange(4))  # row numbers, and no coordinates
    assert mocks().n_sims == 12
