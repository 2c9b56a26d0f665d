"""Rows that are no mocks: coordinates, failed runs and copies."""

import numpy as np
import pytest
from inputs.simulations.mocks import MANY_SIMS, SIMS, K, load, load_many, rows_of

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement


def test_a_column_of_coordinates_is_no_realisation():
    table = np.column_stack([K, SIMS[:, :4].T])
    data = {"values": np.zeros(4), "x": K}
    with pytest.raises(InputError, match="column 0 holds the data's x"):
        load_measurement(data=data, simulations=table)
    assert "Does it hold the coordinates" in load(table, 4).warnings[0]
    assert load_measurement(data=data, simulations={"values": table, "columns": "1:"}).n_sims == 12


def test_nan_in_a_cut_bin_is_harmless():
    holed = SIMS.copy()
    holed[5, 2] = np.nan
    assert np.allclose(load(holed, select={"indices": "3:"}).covariance, np.cov(SIMS[:, 3:].T))
    with pytest.raises(InputError, match=r"index 5, 2 is NaN.*cut bin 2"):
        load(holed, select={"indices": "1:"})


@pytest.mark.parametrize("flag", [np.nan, 0, -1e30])
def test_a_failed_mock_is_named_as_a_mock(store, flag):
    sims = MANY_SIMS.copy()
    sims[[7, 20]] = flag
    source = store(sims)
    with pytest.raises(InputError, match=r"exclude: \[7, 20\]") as refusal:
        rows_of({**source, "exclude": 0})
    assert "failed" in str(refusal.value) and "cut bin" not in str(refusal.value)
    assert np.array_equal(rows_of({**source, "exclude": [7, 20]}), np.delete(MANY_SIMS, [7, 20], 0))


def test_a_stray_mock_gets_a_warning_and_a_bad_bin_is_named_as_a_bin():
    sims = MANY_SIMS.copy()
    sims[5] += 50
    assert "exclude: [5]" in load_many(sims).warnings[0]
    sims[:, 2] = np.nan
    with pytest.raises(InputError, match=r"cut bin 2 \(select\): most realisations"):
        rows_of(sims)


@pytest.mark.parametrize("dtype", ["uint8", ">i4", "float32", "float64"])
def test_counts_may_repeat_and_do_not_overflow(dtype):
    counts = np.random.default_rng(2).integers(250, 256, (300, 3)).astype(dtype)
    found = load(counts, 3)
    assert np.allclose(found.covariance, np.cov(counts.astype(float).T), rtol=1e-12)
    assert "can be chance" in found.warnings[0]
    assert np.array_equal(found.simulations.values(), counts)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (SIMS[[0, 1, 2, 1]], r"row 1 and .*row 3 are identical.*exclude: \[3\]"),
        ([{"values": SIMS[:, :4]}, {"values": SIMS[[0, *range(11)], 4:]}], "are identical"),
        ({"stack": [SIMS, SIMS]}, "identical"),
    ],
)
def test_copies_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        load(source)
