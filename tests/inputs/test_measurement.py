"""Which options load_measurement takes together, and whose memory its result uses."""

import numpy as np
import pytest

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement
from covlike_cobaya.inputs.simulations import subtable

SIMS = np.random.default_rng(1).normal(10, 1, (12, 8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulations": SIMS, "n_sims": 2.5}, "n_sims must be a whole number"),
        ({"simulations": SIMS, "covariance": np.eye(8)}, "both simulations and covariance"),
        ({}, "neither simulations nor covariance"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        load_measurement(data=np.zeros(8), **options)


@pytest.mark.parametrize("select", [None, {"indices": "2:"}])
@pytest.mark.parametrize(
    "source_of",
    [
        lambda sims: sims,
        lambda sims: sims.T,
        lambda sims: {"stack": [sims]},
        lambda sims: [{"values": sims[:, :3]}, {"values": sims[:, 3:]}],
    ],
    ids=["rows", "columns", "stack", "joined"],
)
def test_changing_an_array_afterwards_changes_nothing(source_of, select):
    data, x, sims = np.ones(8), np.arange(8.0), SIMS.copy()
    found = load_measurement(
        data={"values": data, "x": x}, simulations=source_of(sims), select=select
    )
    for array in data, x, sims:
        array += 5
    assert (found.data == 1).all()
    assert np.array_equal(found.x, np.arange(8))
    assert np.array_equal(found.simulations.values(), SIMS[:, found.keep])


def test_a_covariance_is_copied_before_it_is_scaled():
    matrix = np.eye(3)
    found = load_measurement(data=np.zeros(3), covariance=matrix, covariance_scale=2)
    assert not np.shares_memory(found.covariance, matrix)
    assert np.array_equal(matrix, np.eye(3))


def test_a_large_array_of_simulations_is_not_copied(monkeypatch):
    monkeypatch.setattr(subtable, "_MOST_BYTES_TO_COPY", SIMS.nbytes - 1)
    found = load_measurement(data=np.zeros(8), simulations=SIMS)
    assert np.shares_memory(found.simulations.parts[0].table, SIMS)
