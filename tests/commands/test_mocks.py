"""`covlike mocks`: its report, its files, and several processes."""

import csv
from pathlib import Path

import numpy as np
import pytest
from command_line import covlike, covlike_json, refusal
from runs import save
from support import WITH_MPI, needs_mpi, run_tool
from toys.decay import decay


@pytest.fixture(autouse=True)
def run_file(in_a_scratch_folder):
    tiny = {"derived": "lambda a: 1e-9 * a", "latex": r"\input{x} $"}
    save(decay(n_sims=20).info(run_params={"b_1": tiny}))


@pytest.mark.slow
def test_the_report_and_its_files_agree():
    report = covlike_json("mocks", "run.yaml", "--truth", "a=10")
    *mocks, data = csv.DictReader(Path(report["csv"]).read_text().splitlines())
    mean, sigma, lower, upper = (
        np.array([float(row[f"a_{key}"]) for row in mocks])
        for key in ("mean", "sigma", "lower", "upper")
    )
    expected = {
        "truth": 10,
        "bias": mean.mean() - 10,
        "scatter": mean.std(ddof=1),
        "mean_error": sigma.mean(),
        "coverage": np.mean((lower < 10) & (upper > 10)),
        "data_sigma_rank": np.mean(sigma < float(data["a_sigma"])),
    }
    a = report["parameters"]["a"]
    assert {key: a[key] for key in expected} == pytest.approx(expected, rel=1e-5)
    assert list(report["parameters"]) == ["a", "s"] and list(report["derived"]) == ["b_1"]
    assert float(data["b_1_mean"]) == pytest.approx(1e-9 * a["data_mean"])
    assert (report["n_fitted"], report["truth_given"], data["mock"]) == (20, ["a"], "data")
    latex = Path(report["latex"]).read_text()
    assert f"{a['coverage']:.2f}" in latex and r"b\_1 &" in latex and "input" not in latex
    assert Path(report["plot"]).read_bytes().startswith(b"\x89PNG")


def test_the_text_says_which_truth_and_replaces_nothing():
    Path("run_mocks.tex").write_text("mine")
    text = covlike("mocks", "run.yaml", "--no-plot", "--max-mocks", 10, "--judge", "a").text
    assert "of the parameters only a count here" in text
    assert text.startswith("Verdict: passed.")
    assert "The truth is the best fit to the mocks' mean" in text
    assert "Every fit: run_mocks_2.csv" in text and Path("run_mocks.tex").read_text() == "mine"
    for flags, message in [
        (["--output", "run_mocks"], "pass --force"),
        (["--output", "run.yaml/below"], "cannot write"),
        (["--truth", "a"], "NAME=VALUE"),
        (["--truth", "a=1", "a=2"], "twice"),
        (["--truth", "a=nan"], "outside its prior"),
        (["--max-mocks", "3"], "--max-mocks must be"),
    ]:
        assert message in refusal("mocks", "run.yaml", *flags)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["jobs", pytest.param("mpirun", marks=needs_mpi)])
def test_the_result_does_not_depend_on_the_processes(way):
    command = ["mocks", "run.yaml", "--no-plot", "--max-mocks", "10", "--output"]
    covlike(*command, "alone")
    if way == "jobs":
        covlike(*command, "shared", "--jobs", 2)
    else:
        done = run_tool("mpirun", "-n", 2, "covlike", *command, "shared", env=WITH_MPI)
        assert done.stdout.count("Verdict: passed.") == 1
    assert Path("shared.csv").read_text() == Path("alone.csv").read_text()
