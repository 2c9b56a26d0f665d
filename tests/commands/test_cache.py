"""--cache: resuming, reusing, and never trusting a stale or foreign file."""

import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from command_line import covlike, covlike_json, refusal
from runs import save
from support import run_tool
from toys.decay import decay

from covlike_cobaya.diagnostics.parallel import Evaluator

MODEL = """
import os, signal
from pathlib import Path
import numpy as np

def model(a, s):
    with open("calls.txt", "a") as log:
        log.write(".")
    if Path("calls.txt").stat().st_size == int(os.environ.get("KILL_AT", 0)):
        os.kill(os.getpid(), signal.SIGKILL)
    return a * np.exp(-s * np.linspace(0, 2, 10)) + float(Path("offset.txt").read_text())
"""
OPTIONS = {"model": {"file": "model.py", "function": "model"}}
MOCKS = ["mocks", "run.yaml", "--no-plot", "--max-mocks", 20]
CACHE = ["--cache", "calls.cache"]


@pytest.fixture(autouse=True)
def run_files(in_a_scratch_folder, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # An edit may keep the size and the time.
    Path("model.py").write_text(MODEL)
    Path("offset.txt").write_text("0")
    Path("calls.txt").touch()
    save(decay().info(**OPTIONS))


def counted(*words):
    """A command's JSON, and the calls that the model itself has seen."""
    Path("calls.txt").write_text("")
    return covlike_json(*words), Path("calls.txt").stat().st_size


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it uses SIGKILL")
def test_a_killed_run_resumes_to_the_same_result():
    whole, n_calls = counted(*MOCKS, "--output", "whole")
    Path("calls.txt").write_text("")
    run_tool("covlike", *MOCKS, *CACHE, env={"KILL_AT": n_calls // 2}, status=-9)
    resumed, n_more = counted(*MOCKS, *CACHE, "--output", "resumed")
    assert Path("resumed.csv").read_text() == Path("whole.csv").read_text()
    assert resumed["parameters"] == whole["parameters"]
    assert n_more == resumed["n_model_calls"] and resumed["n_cached_calls"] >= n_calls // 2 - 1
    assert n_calls // 2 + n_more < 1.02 * n_calls


@pytest.mark.slow
def test_another_truth_class_or_set_of_mocks_needs_few_new_calls():
    _, n_first = counted(*MOCKS, *CACHE)
    assert counted(*MOCKS, *CACHE, "--truth", "a=10")[1] <= 4
    for info in decay().info("Hartlap", **OPTIONS), decay(n_sims=70).info(**OPTIONS):
        save(info)
        (cached, n_calls), fresh = counted(*MOCKS, *CACHE), covlike_json(*MOCKS)
        assert n_calls < n_first / 4
        for name, expected in fresh["parameters"].items():
            for key in "truth", "bias", "scatter", "mean_error":
                tolerance = 0.03 * expected["mean_error"]
                assert cached["parameters"][name][key] == pytest.approx(
                    expected[key], abs=tolerance
                )
        assert counted(*MOCKS, *CACHE)[0]["parameters"] == cached["parameters"]


@pytest.mark.parametrize("command", ["check", "calibrate"])
def test_the_other_commands_use_it_too(command):
    words = [command, "run.yaml", "--no-plot", *CACHE]
    (first, n_first), (second, n_second) = counted(*words), counted(*words)
    assert first["parameters"] == second["parameters"]
    assert second["n_model_calls"] <= 4 and n_second < n_first / 4


def in_a_corner():
    """No check of a few stored calls would find this edit."""
    Path("model.py").write_text(MODEL.replace("return a *", "return (a + (s > 2.99)) *"))


def in_a_file_that_it_reads():
    Path("offset.txt").write_text("1e-4")


def in_the_cuts():
    save(decay().info(**OPTIONS, select={"indices": ["0:9"]}))


def in_the_priors():
    save(decay().info(**OPTIONS) | {"prior": {"tilt": "lambda s: -s"}})


@pytest.mark.parametrize("edit", [in_a_corner, in_a_file_that_it_reads, in_the_cuts, in_the_priors])
def test_an_edit_is_noticed(edit):
    words = ["check", "run.yaml", "--no-plot", "--splits", 2]
    covlike(*words, *CACHE)
    edit()
    assert "So none of them is used" in covlike(*words, *CACHE).err
    (cached, n_calls), fresh = counted(*words, *CACHE), covlike_json(*words)
    assert cached["parameters"] == fresh["parameters"] and n_calls <= 4


def test_comments_and_starting_points_may_change():
    points = np.random.default_rng(0).uniform(0.5, 1.5, (20, 2))
    info = decay().info(**OPTIONS)
    with Evaluator(info, cache="calls.cache") as run:
        run.evaluate(points)
    Path("model.py").write_text(f"# A remark.\n{MODEL}")
    info["params"] = {"s": info["params"]["s"] | {"ref": 2}, "a": info["params"]["a"]}
    with Evaluator(info, cache="calls.cache") as run, Evaluator(info) as uncached:
        recalled, fresh = (each.evaluate(points[:, ::-1]) for each in (run, uncached))
    assert run.n_cached_calls == 20
    assert [call.log_posterior for call in recalled] == pytest.approx(
        [call.log_posterior for call in fresh]
    )


def test_a_file_that_is_no_cache_is_refused_and_left_as_it_is():
    Path("x").write_text("x")
    with closing(sqlite3.connect("other.db")) as database:
        database.execute("CREATE TABLE mine (value)")
    for name in "run.yaml", "x", "other.db":
        before = Path(name).read_bytes()
        assert "not a cache of covlike's" in refusal("check", "run.yaml", "--cache", name)
        assert Path(name).read_bytes() == before
    assert "is a folder" in refusal("check", "run.yaml", "--cache", ".")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("UPDATE calls SET result = substr(result, 1, 40)", "is damaged"),
        ("UPDATE calls SET point = '[1]' WHERE id = 1", "is damaged"),
        ("PRAGMA user_version = 2", "has format 2"),
    ],
)
def test_a_damaged_or_later_cache_is_refused(damage, message):
    with Evaluator(decay().info(**OPTIONS), cache="calls.cache") as run:
        run.evaluate([[10, 1], [11, 1]])
    with closing(sqlite3.connect("calls.cache", isolation_level=None)) as database:
        database.execute(damage)
    assert message in refusal("check", "run.yaml", *CACHE)
