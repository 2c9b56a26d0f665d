"""Mocks as the rows or the columns of a table, or of a stack of tables."""

import numpy as np
import pytest
from inputs.simulations.mocks import MANY_SIMS, SIMS, load, rows_of

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import expand_files, load_measurement, read_batches


def test_orientation_is_found_from_the_length_of_the_data():
    parts = [{"values": SIMS[:, :3].T}, {"values": SIMS[:, 3:]}]
    for source in SIMS, SIMS.T, SIMS.tolist(), parts:
        assert np.array_equal(load(source).simulations.values(), SIMS)
    square = load({"values": SIMS[:8], "realizations": "columns"}).simulations
    assert np.array_equal(square.values(), SIMS[:8].T)
    assert load(SIMS[:, 0], 1).covariance[0, 0] == pytest.approx(SIMS[:, 0].var(ddof=1))
    blocks = {"values": np.zeros((4, 2)), "columns": [0, 1]}
    for cube in SIMS.reshape(12, 2, 4), SIMS.reshape(12, 2, 4).transpose(0, 2, 1):
        found = load_measurement(data=blocks, simulations=cube)
        assert np.array_equal(found.simulations.values(), SIMS)


def test_stacks(tmp_path):
    np.savetxt(tmp_path / "a.txt", MANY_SIMS[:25])
    np.savetxt(tmp_path / "b.txt", MANY_SIMS[25:].T)
    for source in {"stack": ["a.txt", {"file": "b.txt"}]}, {"file": "?.txt", "stack": True}:
        assert np.array_equal(rows_of(source, path=tmp_path), MANY_SIMS)
    for source in "?.txt", ["a.txt", "b.txt"]:
        with pytest.raises(InputError, match="stack"):
            rows_of(source, path=tmp_path)
    joined = [{"stack": [MANY_SIMS[:9, :2], MANY_SIMS[9:, :2]]}, {"values": MANY_SIMS[:, 2:]}]
    assert np.array_equal(rows_of(joined), MANY_SIMS)


def test_batches_for_an_emulator(tmp_path):
    np.savez(tmp_path / "s.npz", p10=MANY_SIMS[30:].T, p2=MANY_SIMS[:30].T)
    source = {"file": "s.npz", "key": "p*"}
    assert [one["key"] for one in expand_files(source, "s", tmp_path)] == ["p2", "p10"]
    first, second = read_batches({**source, "realizations": "columns", "exclude": 0}, "s", tmp_path)
    assert np.array_equal(first, MANY_SIMS[1:30]) and np.array_equal(second, MANY_SIMS[31:])
    for source in MANY_SIMS.reshape(2, 20, 6), [MANY_SIMS[:9], MANY_SIMS[9:].tolist()]:
        assert np.array_equal(np.vstack(read_batches(source, "s")), MANY_SIMS)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (SIMS[:8], "realizations: rows or realizations: columns"),
        (SIMS[:, :7], r"shape \(12, 7\).*8 points"),
        (SIMS.reshape(12, 2, 4), "one row a realisation"),
        ({"values": SIMS, "realizations": "row"}, "Did you mean 'rows'"),
        ({"values": SIMS, "realisations": "rows"}, "Did you mean 'realizations'"),
        ({"values": SIMS, "inverse": True}, "unknown key 'inverse'"),
        ({"stack": [SIMS[:9], SIMS[9:, :5]]}, "realisations of one vector"),
        ({"stack": []}, "empty list"),
        ({"stack": [SIMS], "values": SIMS}, "exactly one of"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(InputError, match=message):
        load(source)
