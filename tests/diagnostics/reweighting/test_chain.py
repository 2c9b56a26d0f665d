"""Reading a chain's files, sound and damaged, and writing a new chain beside them."""

import re

import pytest
from cobaya import load_samples
from toys.bowl import SIZES, write_chain

from covlike_cobaya import InputError
from covlike_cobaya.diagnostics.reweighting import read_chain, reweight

OUT = "run.post.matching_prior"


@pytest.fixture
def prefix(tmp_path):
    return write_chain(tmp_path / "run", [50, 50])


def reweighted(prefix, **options):
    return reweight(read_chain(prefix), "matching_prior", **SIZES, **options)


def assert_refused(prefix, message, **options):
    with pytest.raises(InputError, match=re.escape(message)):
        reweighted(prefix, **options)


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
def test_a_damaged_file(prefix, tmp_path, edit, message):
    path = tmp_path / "run.2.txt"
    path.write_text(edit(path.read_text()))
    assert_refused(prefix, message)


def test_no_stored_chi2(prefix, tmp_path):
    for path in tmp_path.glob("*.txt"):
        path.write_text(path.read_text().replace("chi2__mine", "something"))
    assert_refused(prefix, "has no column chi2__mine")


def test_missing_and_broken_chains(prefix, tmp_path):
    assert_refused(prefix + "n", f"Did you mean '{prefix}'")
    assert_refused(tmp_path / "no" / "run", "there is no chain")
    for path in tmp_path.glob("*.txt"):
        path.unlink()
    assert_refused(prefix, "has no samples")
    for text, message in [("a: [", "cannot read"), ("", "lacks the"), ("likelihood: 3", "lacks")]:
        (tmp_path / "run.updated.yaml").write_text(text)
        assert_refused(prefix, message)


@pytest.mark.parametrize("ending", [".updated.yaml", ".2.txt"])
def test_the_chain_may_be_named_by_one_of_its_files(prefix, tmp_path, ending):
    assert reweighted(prefix + ending).write()[0] == tmp_path / f"{OUT}.1.txt"


def test_a_chain_that_is_a_whole_folder(prefix, tmp_path):
    for path in list(tmp_path.iterdir()):
        path.rename(tmp_path / path.name.removeprefix("run."))
    first_file = reweighted(tmp_path).write()[0]
    assert len(load_samples(str(first_file).removesuffix(".1.txt"))) == 2


def test_windows_text(prefix, tmp_path):
    expected = [file.read_text() for file in reweighted(prefix).write()]
    for path in tmp_path.glob("run.[12u]*"):
        path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert [file.read_text() for file in reweighted(prefix).write(force=True)] == expected


def test_nested_samples_have_no_burn_in(prefix, tmp_path):
    path = tmp_path / "run.updated.yaml"
    path.write_text(path.read_text().replace("mcmc:", "polychord:"))
    assert_refused(prefix, "no burn-in", skip=0.3)
    assert len(reweighted(prefix).points) == 100


def test_tags_lambdas_and_pickles_stay_unread(prefix, tmp_path):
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
    reweighted(prefix).write()
    written = (tmp_path / f"{OUT}.updated.yaml").read_text()
    assert all(text in written for text in extra)


def test_force_never_reaches_the_original_through_a_link(prefix, tmp_path):
    original, target = tmp_path / "run.1.txt", tmp_path / f"{OUT}.1.txt"
    content = original.read_bytes()
    target.symlink_to(original)
    reweighted(prefix).write(force=True)
    assert original.read_bytes() == content
    original.replace(target)
    original.symlink_to(target)
    with pytest.raises(InputError, match="is a link to"):
        reweighted(prefix).write(force=True)
