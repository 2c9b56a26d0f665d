"""Positions and ranges."""

from covlike_cobaya.inputs import parse_indices


def test_indices_come_as_written():
    assert parse_indices(["4:", 0, "0:4:2"], 6, "sets").tolist() == [4, 5, 0, 0, 2]
