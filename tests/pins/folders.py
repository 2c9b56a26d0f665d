"""The folders of files that earlier code wrote. Each has a make.py that says how."""

import json
import shutil
from functools import cache

from pins.compare import assert_kept
from support import ROOT

FOLDERS = ("release_0_1", "release_0_2", "after_0_2")


def stored(folder):
    return ROOT / "tests" / folder / "stored"


def enter_a_copy(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stored(folder), tmp_path / "stored"))


@cache
def commands(folder):
    """Each case's command line, and the JSON that it printed."""
    return json.loads((stored(folder) / "commands.json").read_text())


def assert_same_json(case, found):
    """Compare with every folder that has this case."""
    folders = [folder for folder in FOLDERS if case in commands(folder)]
    assert folders
    for folder in folders:
        assert_kept(commands(folder)[case]["json"], found, f"{folder}/{case}")
