"""Each command prints the JSON that it printed before. To run one case: -k check-student."""

import json
import shutil
from pathlib import Path

import pytest
from pins.compare import assert_kept
from pins.folders import FOLDERS, commands, enter_a_copy
from support import ROOT

from covlike_cobaya.commands.main import main

#: `make test-quick` runs only the cases whose names end in one of these.
QUICK = ("plan", "design", "train", "reweight", "-student", "-calibrated", "-flat_templates")


def cases():
    for folder in FOLDERS:
        # The demo is slow, so the one test that runs it compares its JSON too.
        for name in sorted(commands(folder).keys() - {"demo"}):
            marks = [] if name.endswith(QUICK) else [pytest.mark.slow]
            yield pytest.param(folder, name, id=f"{folder}/{name}", marks=marks)


def prepare_examples(line, request, monkeypatch):
    shutil.copytree(ROOT / "yaml_examples", "yaml_examples")
    files = [Path(word) for word in line.split() if word.startswith("yaml_examples/")]
    if any("COVLIKE_DATA" in file.read_text(encoding="utf-8") for file in files):
        monkeypatch.setenv("COVLIKE_DATA", str(request.getfixturevalue("real_data")))
    if "boss/bao.yaml" in line and pytest.importorskip("camb").__version__ != "2.0.5":
        pytest.skip("these figures are those of CAMB 2.0.5")


@pytest.mark.parametrize(("folder", "name"), list(cases()))
def test_a_command_keeps_its_json(folder, name, tmp_path, monkeypatch, capsys, request):
    case = commands(folder)[name]
    enter_a_copy(folder, tmp_path, monkeypatch)
    if name.startswith("evidence"):
        pytest.importorskip("nautilus")
    if "yaml_examples/" in case["command"]:
        prepare_examples(case["command"], request, monkeypatch)
    for line in case["command"].split(" && "):
        status = main([*line.split(), "--json"])
        printed = capsys.readouterr()
        assert status == 0, printed.err
    assert_kept(case["json"], json.loads(printed.out), f"{folder}/{name}")
