"""Several sources, joined mock by mock."""

import numpy as np
import pytest
from inputs.simulations.mocks import MANY_SIMS, SIMS, load, load_many, rows_of

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement


def test_joined_files_must_be_the_same_realisations(tmp_path):
    for i, row in enumerate(SIMS):
        np.savetxt(tmp_path / f"a{i}.txt", row[:3])
        np.savetxt(tmp_path / f"b{i}.txt", row[3:])
    found = load(["a*.txt", "b*.txt"], path=tmp_path)
    assert np.array_equal(found.simulations.values(), SIMS)
    (tmp_path / "a4.txt").unlink()
    with pytest.raises(InputError, match=r"unequal numbers.*has 11.*has 12"):
        load(["a*.txt", "b*.txt"], path=tmp_path)
    (tmp_path / "b9.txt").unlink()
    with pytest.raises(InputError, match=r"a5.txt is joined with .*b4.txt.*4, 9"):
        load(["a*.txt", "b*.txt"], path=tmp_path)


def test_joined_sets_in_the_wrong_order_are_refused():
    with pytest.raises(InputError, match="in the order of data"):
        load_measurement(
            data=[{"values": np.zeros(3)}, {"values": np.zeros(5)}],
            simulations=[{"values": SIMS[:, 3:]}, {"values": SIMS[:, :3]}],
        )


def test_sets_of_unequal_length_join_with_n_sims():
    first, second = {"values": MANY_SIMS[:, :2]}, {"values": MANY_SIMS[:35, 2:]}
    with pytest.raises(InputError, match="add n_sims: 35"):
        rows_of([first, second])
    assert np.array_equal(rows_of([first, second], n_sims=35), MANY_SIMS[:35])
    assert np.array_equal(rows_of([{**first, "rows": ":35"}, second]), MANY_SIMS[:35])
    with pytest.raises(InputError, match="only 35 simulations, but n_sims is 36"):
        rows_of([first, second], n_sims=36)


def test_leaving_a_mock_out_of_one_joined_set_cannot_shift_the_other():
    first, second = {"values": MANY_SIMS[:, :2], "exclude": 3}, {"values": MANY_SIMS[:, 2:]}
    for other, n_sims in (second, 30), ({**second, "exclude": 7}, None):
        with pytest.raises(InputError, match=r"row 4 is joined with .*row 3"):
            rows_of([first, other], n_sims=n_sims)
    lacking = np.delete(MANY_SIMS, 3, axis=0)
    for other in {**second, "exclude": 3}, {"values": lacking[:, 2:]}:
        assert np.array_equal(rows_of([first, other]), lacking)
    short = load_many([first, {"values": MANY_SIMS[:35, 2:]}], n_sims=30)
    assert "the same realisation" in short.warnings[0]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (SIMS[:1], {}, "only 1 simulation"),
        (SIMS, {"n_sims": 13}, "only 12 .*n_sims is 13"),
        ([{"values": SIMS[:, :3]}, {"values": SIMS[:11, 3:]}], {}, "unequal numbers"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=message):
        load(source, **options)
