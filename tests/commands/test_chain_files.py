"""How `covlike reweight` treats files: bad ones, existing ones and interruptions."""

import os
import signal
from pathlib import Path

import pytest
from cobaya import load_samples
from stored_chains import FLAGS, refusal, reweight, write_drawn

from covlike_cobaya.commands.main import main
from covlike_cobaya.diagnostics.reweighting import chain as chain_files

OUT = "run.post.matching_prior"


@pytest.fixture
def prefix(tmp_path):
    return write_drawn(tmp_path / "run", [50, 50])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def with_line(number, change):
    def edit(text):
        lines = text.splitlines()
        lines[number] = change(lines[number])
        return "\n".join(lines) + "\n"

    return edit


def with_value(column, value):
    def change(line):
        words = line.split()
        words[column] = value
        return " ".join(words)

    return with_line(5, change)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:-60], "run.2.txt is cut off in line 51, which has 7 of 11"),
        (lambda text: text[:-4], "cut off in line 51, which has 11 of 11 values and no end"),
        (with_line(9, lambda line: line[:40]), "cut off in line 10"),
        (with_line(9, lambda line: line[:40] + line), "line 10 has 14 values"),
        (with_value(2, "1,5"), "line 6: could not convert"),
        (with_value(-1, "nan"), "row 5: chi2__mine is nan"),
        (with_value(0, "-1"), "row 5: weight is -1"),
        (with_value(1, "99"), "columns disagree: minuslogpost should be"),
        (lambda text: text.partition("\n")[2], "Cobaya's header"),
        (lambda text: text.partition("\n")[0] + "\n", "no samples yet"),
        (lambda text: text.replace("chi2__other", "chi2__an other"), "12 names in its header"),
        (lambda text: "", "Cobaya's header"),
        (lambda text: text.replace(" b ", " z "), "other columns"),
    ],
)
def test_a_damaged_file(prefix, tmp_path, capsys, edit, message):
    path = tmp_path / "run.2.txt"
    path.write_text(edit(path.read_text()))
    before = contents(tmp_path)
    assert message in refusal(capsys, prefix, *FLAGS)
    assert contents(tmp_path) == before


def test_no_stored_chi2(prefix, tmp_path, capsys):
    for path in tmp_path.glob("*.txt"):
        path.write_text(path.read_text().replace("chi2__mine", "something"))
    assert "has no column chi2__mine" in refusal(capsys, prefix, *FLAGS)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([*FLAGS, "--likelihood", "mien"], "no likelihood 'mien'. Did you mean 'mine'? It has"),
        (FLAGS[2:], "choose a likelihood with --likelihood: other, mine"),
        (FLAGS[:4], "Give --from (the form"),
        (FLAGS[:-2], "Give --n-params ("),
        ([*FLAGS, "--to", "matching"], "--to must be one of"),
        ([*FLAGS, "--n-sims", "2.5"], "--n-sims must be a whole number"),
        ([*FLAGS, "--n-sims", "12"], "needs at least 15"),
        ([*FLAGS, "--skip", "50"], "leaves none of the 50 rows"),
        ([*FLAGS, "--skip", "-1"], "--skip must be"),
        *(
            ([*FLAGS, "--suffix", s], "--suffix must be")
            for s in ["", "../run", "a/b", "..", "a.2"]
        ),
    ],
)
def test_bad_flags(prefix, capsys, flags, message):
    assert message in refusal(capsys, prefix, *flags)


def test_missing_and_broken_chains(prefix, tmp_path, capsys):
    assert f"Did you mean '{prefix}'" in refusal(capsys, prefix + "n", *FLAGS)
    assert "there is no chain" in refusal(capsys, tmp_path / "no" / "run", *FLAGS)
    for path in tmp_path.glob("*.txt"):
        path.unlink()
    assert "has no samples" in refusal(capsys, prefix, *FLAGS)
    for text, message in [("a: [", "cannot read"), ("", "lacks the"), ("likelihood: 3", "lacks")]:
        (tmp_path / "run.updated.yaml").write_text(text)
        assert message in refusal(capsys, prefix, *FLAGS)


@pytest.mark.parametrize("ending", [".updated.yaml", ".2.txt"])
def test_the_chain_may_be_named_by_one_of_its_files(prefix, tmp_path, capsys, ending):
    assert reweight(capsys, prefix + ending, *FLAGS)["output"] == str(tmp_path / OUT)


def test_a_chain_that_is_a_whole_folder(prefix, tmp_path, capsys):
    for path in list(tmp_path.iterdir()):
        path.rename(tmp_path / path.name.removeprefix("run."))
    assert len(load_samples(reweight(capsys, tmp_path, *FLAGS)["output"])) == 2


def test_windows_text(prefix, tmp_path, capsys):
    expected = reweight(capsys, prefix, *FLAGS)
    for path in tmp_path.glob("run.[12u]*"):
        path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert reweight(capsys, prefix, *FLAGS, "--force") == expected


def test_nested_samples_have_no_burn_in(prefix, tmp_path, capsys):
    path = tmp_path / "run.updated.yaml"
    path.write_text(path.read_text().replace("mcmc:", "polychord:"))
    assert "no burn-in" in refusal(capsys, prefix, *FLAGS, "--skip", 0.3)
    assert reweight(capsys, prefix, *FLAGS)["rows_used"] == 100


def test_tags_lambdas_and_pickles_stay_unread(prefix, tmp_path, capsys):
    path = tmp_path / "run.updated.yaml"
    extra = [
        "a: !!python/name:not_installed.thing ''",
        "b: !!python/object/apply:not_installed.make\n- 1",
        "c: 'lambda: 1 / 0'",
        "d: ${HOME}/data",
        "e: 1e-3",
    ]
    path.write_text(path.read_text() + "\n".join(extra) + "\n")
    (tmp_path / "run.updated.dill_pickle").write_text("not a pickle")
    reweight(capsys, prefix, *FLAGS)
    written = (tmp_path / f"{OUT}.updated.yaml").read_text()
    assert all(text in written for text in extra)


def test_an_earlier_output_goes_only_with_force_and_then_wholly(prefix, tmp_path, capsys):
    reweight(capsys, prefix, *FLAGS)
    reweight(capsys, prefix, *FLAGS, "--suffix", "matching_prior_2")
    expected = contents(tmp_path)
    for ending in (".3.txt", "_1.txt", ".txt", ".updated.dill_pickle", ".paramnames"):
        (tmp_path / (OUT + ending)).write_text("stale")
    before = contents(tmp_path)
    assert "--force" in refusal(capsys, prefix, *FLAGS)
    assert contents(tmp_path) == before
    reweight(capsys, prefix, *FLAGS, "--force")
    assert contents(tmp_path) == expected


def test_force_never_reaches_the_original_through_a_link(prefix, tmp_path, capsys):
    original, target = tmp_path / "run.1.txt", tmp_path / f"{OUT}.1.txt"
    content = original.read_bytes()
    target.symlink_to(original)
    reweight(capsys, prefix, *FLAGS, "--force")
    assert original.read_bytes() == content
    original.replace(target)
    original.symlink_to(target)
    assert "is a link to" in refusal(capsys, prefix, *FLAGS, "--force")


@pytest.mark.parametrize("earlier", [False, True])
def test_termination_while_writing_changes_nothing(prefix, tmp_path, capsys, monkeypatch, earlier):
    if earlier:
        reweight(capsys, prefix, *FLAGS, "--skip", 5)
    before, write, calls = contents(tmp_path), chain_files._write_table, []

    def write_then_stop(*args):
        calls.append(write(*args))
        if len(calls) == 2:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(chain_files, "_write_table", write_then_stop)
    assert main(["reweight", prefix, *FLAGS, "--force"]) == 130
    assert contents(tmp_path) == before


def test_an_interruption_while_renaming_leaves_no_part(prefix, tmp_path, monkeypatch):
    before = contents(tmp_path)

    def replace(path, target):
        if target.name.endswith(".1.txt"):
            raise KeyboardInterrupt
        os.replace(path, target)  # noqa: PTH105

    monkeypatch.setattr(Path, "replace", replace)
    assert main(["reweight", prefix, *FLAGS]) == 130
    assert contents(tmp_path) == before
