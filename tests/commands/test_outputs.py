"""Claiming a command's files before its work, and writing them afterwards."""

from pathlib import Path

import pytest

from covlike_cobaya.commands.outputs import Outputs, SavedPlot
from covlike_cobaya.commands.plots.style import form_color, new_figure
from covlike_cobaya.errors import InputError
from covlike_cobaya.files import write_files

FIRST, SECOND, PLOT = Path("fit.csv"), Path("fit.tex"), Path("fit.png")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def folder_contents():
    return {file.name: file.read_text() for file in Path().iterdir()}


def both_files(root):
    return [Path(f"{root}.csv"), Path(f"{root}.tex")]


def small_figure():
    return new_figure(1, 1)


def test_a_default_name_is_free_for_all_its_files():
    SECOND.write_text("mine")
    assert Outputs(force=False).default_name(Path("fit"), both_files) == Path("fit_2")
    assert Outputs(force=True).default_name(Path("fit"), both_files) == Path("fit")


def test_force_does_not_free_a_reserved_name():
    name = Outputs(force=True).default_name(FIRST, is_reserved=lambda name: name == FIRST)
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


def test_a_file_that_appears_during_the_work_is_kept():
    outputs = Outputs(force=False)
    outputs.claim([FIRST, SECOND])
    SECOND.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        outputs.write({FIRST: "new", SECOND: "new"})
    assert folder_contents() == {"fit.tex": "mine"}


def test_a_full_disk_changes_no_file_and_the_message_names_the_real_one():
    def write_half(hidden):
        hidden.write_text("half")
        raise OSError(28, "No space left on device")

    def fill_the_disk(path):
        write_files({path: write_half})  # as the writers of emulators and calibrations do

    FIRST.write_text("mine")
    with pytest.raises(InputError, match=r"^cannot write fit\.tex: No space left"):
        Outputs(force=True).write({FIRST: "new", SECOND: fill_the_disk})
    assert folder_contents() == {"fit.csv": "mine"}


def test_a_new_set_takes_the_place_of_a_larger_one():
    write_files({FIRST: "old", SECOND: "old"})
    write_files({FIRST: lambda path: path.write_text("new")}, replacing=[FIRST, SECOND])
    assert folder_contents() == {"fit.csv": "new"}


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
