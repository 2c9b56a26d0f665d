"""Editing a run file's text, so that Cobaya reads something new from it and all else stays."""

import copy
from pathlib import Path

import cobaya.yaml
import pytest
from cobaya.yaml import yaml_dump, yaml_load_file
from hypothesis import given
from hypothesis import strategies as st

from covlike_cobaya.commands.calibrate.yaml_text import RunText, differences

GONE = object()


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DATA", "/far/away")


def edited(text, changes, new_file="new.yaml"):
    """The text with these changes, such as {"a.b": 1}. Cobaya must read just those from it."""
    Path("old.yaml").write_bytes(text.encode())
    info = yaml_load_file("old.yaml")
    wanted = dict(info)
    for place, value in changes.items():
        *parents, key = place.split(".")
        entry = wanted
        for parent in parents:
            entry[parent] = dict(entry[parent])
            entry = entry[parent]
        entry[key] = value
        if value is GONE:
            del entry[key]
    new = RunText.read(Path("old.yaml"), info).rewritten(wanted, Path(new_file), "")
    Path(new_file).write_bytes(new)
    assert repr(yaml_load_file(new_file)) == repr(wanted)
    return new.decode()


@pytest.mark.parametrize(
    ("text", "changes", "expected"),
    [
        (
            "# σ₈\na:\n    b: 1e3  # big\n\n    # c\n    c: yes\nd: [.inf,.nan]",
            {"a.c": "1e3", "a.e": "no"},
            "# σ₈\na:\n    b: 1e3  # big\n\n    # c\n    c: '1e3'\n    e: 'no'\nd: [.inf,.nan]",
        ),
        (
            "a:\n  b: 1  # one\n# about c\nc: 2\n",
            {"a.d": 3},
            "a:\n  b: 1  # one\n  d: 3\n# about c\nc: 2\n",
        ),
        ("a:\n  b: |\n    text\nc: 2\n", {"a.d": 3}, "a:\n  b: |\n    text\n  d: 3\nc: 2\n"),
        ("a:\n  b:\n  - 1\n  c: 2\n  d: 3 # x\n", {"a.b": GONE, "a.d": GONE}, "a:\n  c: 2\n"),
        ("a: {b: 1, c: 2, d: 3}", {"a.b": GONE, "a.d": GONE, "a.e": 4}, "a: {c: 2, e: 4}"),
        ("a:  # note\nb: 1\n", {"a": {"c": [1]}}, "a:\n  c: [1]  # note\nb: 1\n"),
        ("\ufeffa:\r\n  b: é\r\n", {"a.c": 2}, "\ufeffa:\r\n  b: é\r\n  c: 2\r\n"),
        ("a:\r  b: 1\r", {"a.c": 2}, "a:\r  b: 1\r  c: 2\r"),
        # An alias stays for as long as it says the right thing.
        ("a: &x {b: 1}\nc: *x\n", {"d": 1}, "a: &x {b: 1}\nc: *x\nd: 1\n"),
        ("a: &x {b: 1}\nc: *x\n", {"a.b": 2}, "a: &x {b: 2}\nc: {b: 1}\n"),
        ("a: &x {b: 1}\nc: *x\n", {"c.b": 2}, "a: &x {b: 1}\nc: {b: 2}\n"),
        ("z: 0\na: &x 1\nc: [*x]\n", {"a": GONE}, "z: 0\nc: [1]\n"),
        # Variables stay, even in an entry that is written anew.
        ("a: ${DATA}/fit\n", {"a": "/far/away/fit_2"}, "a: ${DATA}/fit_2\n"),
        (
            "a: &x\n  p: ${DATA}/b\n  q: 1\nc: *x\n",
            {"a.q": 2},
            "a: &x\n  p: ${DATA}/b\n  q: 2\nc: {p: !path '${DATA}/b', q: 1}\n",
        ),
    ],
)
def test_only_what_changes_is_written_anew(text, changes, expected):
    assert edited(text, changes) == expected


def test_the_files_own_name_keeps_its_old_value():
    if "YAML_ROOT" not in Path(cobaya.yaml.__file__).read_text(encoding="utf-8"):
        pytest.skip("this Cobaya does not know that name")
    assert edited("data: ${YAML_ROOT}.txt\n", {"b": 1}) == "data: old.txt\nb: 1\n"


def test_included_files_are_found_from_another_folder_or_written_out():
    Path("out").mkdir()
    Path("shared.yaml").write_text("path: ${DATA}/x\nn: 1\n", encoding="utf-8")
    text = edited("a: !defaults shared\nb: !defaults [shared]\n", {"b.n": 2}, "out/new.yaml")
    assert text == "a: !defaults [../shared]\nb: {path: !path '${DATA}/x', n: 2}\n"


SCALARS = st.sampled_from([None, 1, 0.5, True, "x", "a: b", "two\nlines", "é", [1, [2]], []])
VALUES = st.recursive(SCALARS, lambda inner: st.dictionaries(st.sampled_from("abc"), inner))
RUNS = st.dictionaries(st.sampled_from("abcd"), VALUES, min_size=1)


def test_any_run_can_be_edited_into_any_other():
    @given(RUNS, RUNS, st.sampled_from([True, False, None]))
    def check(old, new, braces):
        # A list that stands in two places gets an anchor.
        Path("old.yaml").write_text(yaml_dump(old, default_flow_style=braces), encoding="utf-8")
        original = RunText.read(Path("old.yaml"), yaml_load_file("old.yaml"))
        Path("new.yaml").write_bytes(original.rewritten(copy.deepcopy(new), Path("new.yaml"), ""))
        assert yaml_load_file("new.yaml") == new

    check()


def test_differences_are_named():
    first = {"a": {"b": [1, float("nan")], "c": 1}, "d": None}
    second = {"a": {"b": [2, float("nan")], "c": 1}, "e": None}
    assert list(differences(first, second)) == ["a.b.0", "d", "e"]
