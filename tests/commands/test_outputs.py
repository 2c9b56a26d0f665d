"""Claiming a command's files before its work, and writing them afterwards."""

import subprocess
import sys
from pathlib import Path

import pytest

from covlike_cobaya.commands.outputs import FileSet, Outputs, SavedPlot
from covlike_cobaya.commands.plots.style import form_color, new_figure
from covlike_cobaya.errors import InputError
from covlike_cobaya.files import replace_file

FIRST, SECOND, PLOT = Path("fit.csv"), Path("fit.tex"), Path("fit.png")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def folder_contents():
    return {file.name: file.read_text() for file in Path().iterdir()}


def both_files(root):
    return [Path(f"{root}.csv"), Path(f"{root}.tex")]


def filled_with(text):
    return lambda root: dict.fromkeys(both_files(root), text)


BOTH = FileSet(Path("fit"), both_files)


def small_figure():
    return new_figure(1, 1)


def default_name(files, force):
    return Outputs(force).claim_set(files, is_default=True).name


def test_a_default_name_is_free_for_all_its_files():
    SECOND.write_text("mine")
    assert default_name(FileSet(Path("fit"), both_files), force=False) == Path("fit_2")
    assert default_name(FileSet(Path("fit"), both_files), force=True) == Path("fit")


def test_force_does_not_free_a_reserved_name():
    name = default_name(FileSet(FIRST, is_reserved=lambda name: name == FIRST), force=True)
    assert name == Path("fit_2.csv")


def test_claims_that_are_refused():
    FIRST.write_text("mine")
    Path("chains").mkdir()
    with pytest.raises(InputError, match=r"fit\.csv, chains already exist"):
        Outputs(force=False).claim([FIRST, SECOND], folders=[Path("chains")])
    with pytest.raises(InputError, match="is not a folder"):
        Outputs(force=True).claim([FIRST / "below.txt"])
    with pytest.raises(InputError, match="two results"):
        Outputs(force=True).claim([SECOND, SECOND.absolute()])
    with pytest.raises(InputError, match="must end in one of"):
        Outputs(force=True).claim_plot(Path("plot.gif"))
    Outputs(force=True).claim([FIRST, Path("new/folder/a.txt")], folders=[Path("chains")])
    assert FIRST.read_text() == "mine" and not Path("new").exists()


@pytest.mark.parametrize("force", [False, True])
@pytest.mark.parametrize("is_default", [False, True])
def test_a_name_that_is_taken_during_the_work_gets_a_number(force, is_default, capsys):
    outputs = Outputs(force)
    claim = outputs.claim_set(BOTH, is_default)
    outputs.claim([Path("fit_2.tex")])
    SECOND.write_text("mine")
    name = outputs.save(claim, lambda root: dict.fromkeys(both_files(root), f"I am {root}"))
    assert name == Path("fit_3") and "went to fit_3" in capsys.readouterr().err
    assert folder_contents() == {
        "fit.tex": "mine",
        "fit_3.csv": "I am fit_3",
        "fit_3.tex": "I am fit_3",
    }


def test_force_replaces_only_what_was_there_before_the_work():
    SECOND.write_text("old")
    slow, quick = Outputs(force=True), Outputs(force=True)
    claim = slow.claim_set(BOTH)
    assert quick.save(quick.claim_set(BOTH), filled_with("quick")) == Path("fit")
    assert slow.save(claim, filled_with("slow")) == Path("fit_2")
    assert [SECOND.read_text(), Path("fit_2.tex").read_text()] == ["quick", "slow"]


RACER = """
import os, sys
from pathlib import Path
from covlike_cobaya.commands.outputs import FileSet, Outputs

def files_of(root):
    return [Path(f"{root}.{ending}") for ending in "abc"]

def no_link(*names):
    raise PermissionError

me, force, links = sys.argv[1:]
if links == "False":
    os.link = no_link
for turn in range(30):
    outputs = Outputs(force == "True")
    claim = outputs.claim_set(FileSet(Path(f"{turn}/fit"), files_of))
    print("ready", flush=True)
    input()
    print(outputs.save(claim, lambda root: dict.fromkeys(files_of(root), me)), flush=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("force", "links"), [(False, True), (False, False), (True, True)])
def test_processes_that_finish_together_each_keep_their_set(force, links):
    for turn in range(30 if force else 0):
        Path(str(turn)).mkdir()
        for ending in "abc":
            Path(f"{turn}/fit.{ending}").write_text("old")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    racers = {
        me: subprocess.Popen([sys.executable, "-c", RACER, me, str(force), str(links)], **pipes)
        for me in "xyz"
    }
    try:
        for turn in range(30):
            assert [racer.stdout.readline() for racer in racers.values()] == ["ready\n"] * 3
            for racer in racers.values():
                print(file=racer.stdin)
            roots = {me: racer.stdout.readline().strip() for me, racer in racers.items()}
            expected = {f"{root}.{ending}": me for me, root in roots.items() for ending in "abc"}
            found = {file.as_posix(): file.read_text() for file in Path(str(turn)).iterdir()}
            assert len(expected) == 9 and found == expected
    finally:
        for racer in racers.values():
            racer.kill()
            racer.communicate()


def test_a_full_disk_changes_no_file_and_the_message_names_the_real_one():
    def write_half(hidden):
        hidden.write_text("half")
        raise OSError(28, "No space left on device")

    def fill_the_disk(path):
        replace_file(path, write_half)  # as the writers of emulators and calibrations do

    FIRST.write_text("mine")
    outputs = Outputs(force=True)
    claim = outputs.claim_set(BOTH)
    assert outputs.save(claim, lambda root: {FIRST: "new", SECOND: fill_the_disk}) is None
    assert outputs.errors == ["cannot write fit.tex: No space left on device."]
    assert folder_contents() == {"fit.csv": "mine"}


def test_a_new_set_takes_the_place_of_a_larger_one():
    for file in FIRST, SECOND:
        file.write_text("old")
    outputs = Outputs(force=True)
    outputs.save(outputs.claim_set(BOTH), lambda root: {FIRST: "new"})
    assert folder_contents() == {"fit.csv": "new"}


def test_a_failed_plot_says_that_the_file_is_an_older_one(capsys):
    PLOT.write_text("old")
    outputs = Outputs(force=True)
    outputs.claim_plot(PLOT)
    assert outputs.write_plot(lambda: 1 / 0) == SavedPlot()
    message = capsys.readouterr().err
    assert "ZeroDivisionError" in message and "fit.png is not from this run" in message
    assert folder_contents() == {"fit.png": "old"}


def test_an_earlier_plot_is_kept():
    PLOT.write_text("mine")
    outputs = Outputs(force=False)
    outputs.claim_plot(None)
    plot = outputs.write_plot(small_figure, default=PLOT)
    assert plot.file == Path("fit_2.png") and plot.file.read_bytes().startswith(b"\x89PNG")
    assert "fit.png exists and is kept" in plot.line and PLOT.read_text() == "mine"


def test_a_default_plot_that_cannot_be_saved_does_not_stop_the_report(capsys):
    FIRST.write_text("mine")
    outputs = Outputs(force=False)
    outputs.claim_plot(None)
    assert outputs.write_plot(small_figure, default=FIRST / PLOT) == SavedPlot()
    assert "No plot: cannot write" in capsys.readouterr().err


def test_an_unwanted_plot_is_not_even_drawn():
    outputs = Outputs(force=False)
    outputs.claim_plot(None, wanted=False)
    assert outputs.write_plot(pytest.fail, default=PLOT) == SavedPlot()


def test_a_form_without_a_colour_is_drawn_in_black():
    assert form_color("a_new_form") == "black"
