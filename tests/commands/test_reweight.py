"""`covlike reweight`: its flags, report, triangle and table, and the files that it leaves."""

import os
import re
import signal
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from command_line import covlike, covlike_json, refusal
from support import expected_log_like, factor_or_exponent, read_columns
from toys.bowl import FLAGS, SIZES, write_chain

from covlike_cobaya.diagnostics.reweighting import chain as chain_files
from covlike_cobaya.diagnostics.reweighting import read_chain, reweight

FORMS = ["hartlap", "matching_prior"]
OUT = "run.post.matching_prior"


@pytest.fixture
def prefix(tmp_path):
    return write_chain(tmp_path / "run", [50, 50])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_json_holds_the_figures_of_reweight():
    prefix = write_chain("run", [300, 200], temperature=2.5, offset=20)
    report = covlike_json("reweight", prefix, *FLAGS, "--skip", 0.25, "--logp-offset", 20)
    result = reweight(read_chain(prefix), "matching_prior", **SIZES, skip=0.25, logp_offset=20)
    assert (report["output"], report["files"][0]) == (OUT, f"{OUT}.1.txt")
    assert (report["from"]["form"], report["to"]["n_params"]) == ("gaussian", 2)
    assert (report["rows_read"], report["rows_written"], report["rows_used"]) == (500, 375, 375)
    for key in "temperature", "effective_sample_size", "too_wide", "warnings":
        assert report[key] == getattr(result, key)
    for key in "old_mean", "old_std", "new_mean", "new_std":
        assert report["parameters"]["a"][key] == getattr(result.parameters["a"], key)


def test_too_wide_is_said_plainly():
    text = covlike("reweight", write_chain("run", [5000]), *FLAGS, "--n-sims", 20).text
    assert "WARNING: the new posterior is too wide" in text and "Effective sample size" in text


def test_messages_name_the_flags():
    assert "Give --logp-offset" in refusal("reweight", write_chain("a", normalized=True), *FLAGS)
    prefix = write_chain("b", settings={"sets": [{"hartlap": {"n": 200}}]})
    assert "as --from" in covlike("reweight", prefix, *FLAGS).text


def test_a_damaged_chain_gets_one_line_and_no_output(prefix, tmp_path):
    Path("run.2.txt").write_text("")
    before = contents(tmp_path)
    (line,) = covlike("reweight", prefix, *FLAGS, status=2).err.splitlines()
    assert "Cobaya's header" in line
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_each_form_gets_its_chain_and_its_column_of_the_table(tmp_path):
    prefix = write_chain(tmp_path / "run", [8000])
    plot, latex = tmp_path / "both.png", tmp_path / "both.tex"
    flags = ["--n-sims", 80, "--plot", plot, "--latex", latex, "--to", *FORMS]
    found = covlike_json("reweight", prefix, *FLAGS, *flags)
    assert (found["plot"], found["latex"]) == (str(plot), str(latex))
    assert found["output"] == found["forms"]["hartlap"]["output"] == f"{prefix}.post.hartlap"
    for form in FORMS:
        columns = read_columns(f"{prefix}.post.{form}.1.txt")
        chi2 = 8 + columns["a"] ** 2 + columns["b"] ** 2
        assert columns["chi2__mine"] == pytest.approx(-2 * expected_log_like(form, chi2, 80, 10, 2))

    text = latex.read_text()
    assert re.search(r"Gaussian \(old\).*Hartlap.*MatchingPrior", text)
    h, m = (factor_or_exponent(form, 80, 10, 2) for form in FORMS)
    row = next(line for line in text.splitlines() if r"\theta_{\rm x}" in line)
    widths = [float(width) for width in re.findall(r"\\pm ([\d.]+)", row)]
    assert widths == pytest.approx(np.sqrt([1, h, (79 + 8) / (m - 4)]), abs=0.07)
    pixels = matplotlib.image.imread(plot)[..., :3].reshape(-1, 3)
    for color in ("#777777", "#D55E00", "#0072B2"):
        assert (abs(pixels - matplotlib.colors.to_rgb(color)).max(1) < 0.02).sum() > 500


@pytest.mark.slow
def test_a_form_that_is_too_wide_says_so_and_names_stay_text(tmp_path):
    prefix = write_chain(tmp_path / "run", [2000])
    for path, old, new in [("1.txt", " b ", " b_$%,1 "), ("updated.yaml", " b:", " b_$%,1:")]:
        file = tmp_path / f"run.{path}"
        file.write_text(file.read_text().replace(old, new).replace(r"\theta", r"\notacommand"))
    flags = ["--latex", tmp_path / "t.tex", "--plot", tmp_path / "t.pdf", "--params", "b_$%,1"]
    covlike_json("reweight", prefix, *FLAGS, "--n-sims", 20, *flags)
    text = (tmp_path / "t.tex").read_text()
    assert "MatchingPrior (do not quote: too wide)" in text
    assert r"\mathrm{b\_\$\%,1}" in text and r"\mathrm{a}" not in text


def test_the_chain_may_come_last_and_a_suffix_is_shared(tmp_path):
    prefix = write_chain(tmp_path / "run")
    assert covlike_json("reweight", *FLAGS, "--to", "hartlap", prefix)["to"]["form"] == "hartlap"
    found = covlike_json("reweight", *FLAGS, "--suffix", "x", "--to", *FORMS, "hartlap", prefix)[
        "forms"
    ]
    assert [each["output"] for each in found.values()] == [f"{prefix}.post.x_{f}" for f in FORMS]
    assert "name the chain" in refusal("reweight", *FLAGS, "--to", *FORMS)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--to", "hartlap", "matchingprior"], "Did you mean 'matching_prior'"),
        (["--to", "t_distribution", "matching_prior", "--n-sims", 12], "needs at least 15"),
        (["--to", "hartlap", "gaussian"], "--force"),
        (["--latex", "run.post.gaussian.1.txt"], "--force"),
        (["--plot", "plot.jpeg"], "must end in"),
        (["--plot", "plot.png", "--params", "c"], "--params must be one of a, b"),
    ],
)
def test_nothing_is_written_if_any_part_is_refused(tmp_path, flags, message):
    write_chain("run")
    (tmp_path / "run.post.gaussian.1.txt").touch()
    before = sorted(tmp_path.iterdir())
    assert message in refusal("reweight", "run", *FLAGS, *flags)
    assert sorted(tmp_path.iterdir()) == before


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
def test_bad_flags(prefix, flags, message):
    assert message in refusal("reweight", prefix, *flags)


def test_an_earlier_output_goes_only_with_force_and_then_wholly(prefix, tmp_path):
    covlike_json("reweight", prefix, *FLAGS)
    covlike_json("reweight", prefix, *FLAGS, "--suffix", "matching_prior_2")
    expected = contents(tmp_path)
    for ending in (".3.txt", "_1.txt", ".txt", ".updated.dill_pickle", ".paramnames"):
        (tmp_path / (OUT + ending)).write_text("stale")
    before = contents(tmp_path)
    assert "--force" in refusal("reweight", prefix, *FLAGS)
    assert contents(tmp_path) == before
    covlike_json("reweight", prefix, *FLAGS, "--force")
    assert contents(tmp_path) == expected


@pytest.mark.parametrize("earlier", [False, True])
def test_termination_while_writing_changes_nothing(prefix, tmp_path, monkeypatch, earlier):
    if earlier:
        covlike_json("reweight", prefix, *FLAGS, "--skip", 5)
    before, write, calls = contents(tmp_path), chain_files._write_table, []

    def write_then_stop(*args):
        calls.append(write(*args))
        if len(calls) == 2:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(chain_files, "_write_table", write_then_stop)
    covlike("reweight", prefix, *FLAGS, "--force", status=130)
    assert contents(tmp_path) == before


def test_an_interruption_while_renaming_leaves_no_part(prefix, tmp_path, monkeypatch):
    before = contents(tmp_path)

    def replace(path, target):
        if target.name.endswith(".1.txt"):
            raise KeyboardInterrupt
        os.replace(path, target)  # noqa: PTH105

    monkeypatch.setattr(Path, "replace", replace)
    covlike("reweight", prefix, *FLAGS, status=130)
    assert contents(tmp_path) == before
