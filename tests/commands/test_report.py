"""The pieces from which every command makes its text and its JSON."""

import json
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from covlike_cobaya.commands import report
from covlike_cobaya.errors import counted, ranges


class Pair(NamedTuple):
    low: float
    high: float


@dataclass
class Inner:
    values: np.ndarray
    pair: Pair
    only_for_the_plot: object = field(repr=False)


@dataclass
class Outer:
    inner: Inner = field(metadata=report.MERGED)
    from_: Path
    by_number: dict


def test_a_typed_result_gives_its_json():
    inner = Inner(np.array([1.5, np.nan, np.inf]), Pair(np.float32(0.5), 2), object())
    result = Outer(inner, Path("run.yaml"), {3: (np.int64(4), np.bool_(True))})
    assert json.loads(report.Report("", result).as_json()) == {
        "values": [1.5, None, None],
        "pair": {"low": 0.5, "high": 2},
        "from": "run.yaml",
        "by_number": {"3": [4, True]},
    }


def test_empty_parts_leave_no_gap():
    assert report.sections("a", "", report.lines("", "b", "c"), report.notes([])) == "a\n\nb\nc"
    assert report.warnings(["one", "two"]) == "WARNING: one\n\nWARNING: two"


def test_wrapping_keeps_every_word_and_never_splits_a_file_name():
    name = "a-long-folder/" * 9 + "run.yaml"
    text = "word " * 30 + name
    for wrapped, indent in (report.paragraph(text), ""), (report.statements([text]), "    "):
        *prose, last = wrapped.splitlines()
        assert wrapped.split() == text.split()
        assert max(map(len, prose)) <= report.WIDTH
        assert last == indent + name


def test_a_table_aligns_its_columns():
    rows = [["long name", 1 / 3, None], ["b", 12, report.number(0.0, ".2f")]]
    assert report.table(["name", "x", ""], rows).splitlines() == [
        "name            x",
        "long name  0.3333     -",
        "b              12  0.00",
    ]


def test_the_verdict_has_one_pair_of_words():
    assert report.verdict(True) == "Verdict: passed."
    assert report.verdict(False) == "Verdict: NOT PASSED."


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.00342, 0.0213, "1.003 +- 0.021"),
        (2.1034e-9, 3.1e-11, "(2.103 +- 0.031)e-9"),
        (-512.3, 120.0, "-512 +- 120"),
        (0.0, 0.0, "0.0000000 +- 0.0000000"),
    ],
)
def test_rounding_follows_the_error(value, error, text):
    assert report.with_error(value, error) == text


def test_fixed_decimals_sizes_plurals_and_ranges():
    assert report.with_error(35.244, 0.058, decimals=2) == "35.24 +- 0.06"
    assert report.sizes(n_sims=None, n_data=7, n_params=2) == "n_data = 7, n_params = 2"
    assert [counted(n, "bin") for n in (0, 1, 2)] == ["0 bins", "1 bin", "2 bins"]
    assert ranges([0, 1, 2, 5, 8, 9]) == "0-2, 5, 8-9"


def test_a_command_in_backquotes_is_never_wrapped():
    command = report.command("covlike", "check", Path("my  runs/" * 8 + "it's.yaml"))
    text = report.paragraph("Some words. " * 5 + f"Run `{command}` next.")
    assert shlex.split(text.split("`")[1]) == ["covlike", "check", "my  runs/" * 8 + "it's.yaml"]
    assert "\n" in text
