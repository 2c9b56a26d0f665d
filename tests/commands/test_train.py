"""`covlike train`."""

import json
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from command_line import covlike, covlike_json, refusal
from emulated import EXAMPLE
from support import ROOT

from covlike_cobaya import Emulator

TRAINING_FILE = """\
parameters: {A: [120, 280], s: [0.2, 0.8]}
design: design.txt
simulations: sims.npy
select: {indices: ["0:32"]}
covariance_model: diagonal
method: simplified
mean_modes: 7
variance_modes: 2
seed: 1
output: emulator.npz
"""
SMALL = TRAINING_FILE.replace("mean_modes: 7", "mean_modes: 0").replace("modes: 2", "modes: 1")
POWER = 200 * np.loadtxt(EXAMPLE / "observed.txt")[:, 0] ** -0.5


@pytest.fixture(autouse=True)
def training_files(in_a_scratch_folder):
    for name in "design.txt", "sims.npy":
        shutil.copy(EXAMPLE / name, name)
    Path("train.yaml").write_text(SMALL)


def assert_is_the_power_law(file):
    moments = Emulator.load(file).predict(A=200, s=0.5)
    assert np.std(np.log(moments.mean / POWER)) < 0.025
    ratio = np.log(moments.covariance.diagonal() / (POWER**2 / (2 * np.pi)))
    assert abs(ratio.mean()) < 0.03 and ratio.std() < 0.07


@pytest.mark.slow
def test_the_plain_training_file():
    Path("train.yaml").write_text(TRAINING_FILE)
    printed = covlike("train", "train.yaml", "--json")
    report = json.loads(printed.out)
    assert report["n_modes"] == {"mean": 7, "variance": 2, "correlation": 0}
    assert report["converged"] and len(report["chains"]) == 9 and not report["warnings"]
    assert "calibrating: 100%" in printed.err
    assert Emulator.load("emulator.npz").rho("mean").shape == (32, 7, 2)
    assert_is_the_power_law("emulator.npz")


def test_the_example_and_its_files(tmp_path, monkeypatch):
    runpy.run_path(str(EXAMPLE / "make_power_law.py"))["main"](tmp_path)
    remade = np.load("sims.npy") / np.loadtxt("design.txt")[:, :1, None]
    stored = np.load(EXAMPLE / "sims.npy") / np.loadtxt(EXAMPLE / "design.txt")[:, :1, None]
    # The design's order depends on SciPy's release; band 9 has k = 1.02, and so barely on s.
    np.testing.assert_allclose(remade[..., 9], stored[..., 9], rtol=0.02)
    np.testing.assert_allclose(np.loadtxt("observed.txt"), np.loadtxt(EXAMPLE / "observed.txt"))
    monkeypatch.chdir(ROOT)
    output = str(tmp_path / "e.npz")
    covlike("train", str(EXAMPLE / "power_law_train.yaml"), "--best-fit", "--output", output)
    assert_is_the_power_law(output)
    assert_is_the_power_law(EXAMPLE / "power_law_emulator.npz")


def test_path_is_the_folder_of_every_name(tmp_path, monkeypatch):
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    Path("t.yaml").write_text(f"{SMALL}path: ..\ncalibration: best_fit\n")
    covlike("train", "t.yaml")
    assert Emulator.load(tmp_path / "emulator.npz").n_modes["variance"] == 1


def test_an_existing_output_is_refused_before_anything_is_read():
    Path("emulator.npz").write_text("mine")
    Path("sims.npy").rename("kept.npy")
    assert "emulator.npz already exists" in refusal("train", "train.yaml")
    refusal("train", "train.yaml", "--force")
    assert Path("emulator.npz").read_text() == "mine"
    Path("kept.npy").rename("sims.npy")
    covlike("train", "train.yaml", "--force", "--best-fit")
    assert Emulator.load("emulator.npz").record["calibration"] == "best_fit"


def test_a_failed_convergence_check_is_the_last_word():
    Path("train.yaml").write_text(SMALL + "max_steps: 30\n")
    printed = covlike("train", "train.yaml", "--no-progress")
    last_paragraph = printed.out.rpartition("WARNING: ")[2].strip()
    assert last_paragraph.startswith("The MCMC over the hyperparameters did")
    assert "\n\n" not in last_paragraph
    assert " NO\n" in printed.out and not printed.err
    assert covlike_json("train", "train.yaml", "--force")["converged"] is False


# The command, held up halfway through writing its file.
STALLED = """
import signal, sys, time, numpy
from covlike_cobaya.commands.main import main

def stall(stream, **arrays):
    stream.write(b"half a file")
    stream.flush()
    print("writing", file=sys.__stdout__, flush=True)
    time.sleep(100)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
numpy.savez_compressed = stall
sys.exit(main(["train", "train.yaml", "--best-fit", "--force", "--no-progress"]))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_an_interrupted_train_leaves_the_old_output_whole(name):
    Path("emulator.npz").write_text("the old one")
    before = set(Path().iterdir())
    with subprocess.Popen([sys.executable, "-c", STALLED], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"writing\n"
        process.send_signal(getattr(signal, name))
    assert Path("emulator.npz").read_text() == "the old one"
    left = [file.name for file in set(Path().iterdir()) - before]
    if name == "SIGKILL":  # nothing can tidy up, but what remains is hidden
        assert all(file.startswith(".partial-") for file in left)
    else:
        assert process.returncode == 130 and not left


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "must be a mapping"),
        ("parameters: [", "is not valid YAML"),
        (SMALL + "seed: 2\n", "has the key 'seed' twice"),
        ("seed: !!python/object/apply:int ['1']", "is not valid YAML"),
        (SMALL + "metod: full\n", "Did you mean 'method'?"),
        (SMALL.replace("output: emulator.npz", ""), "lacks the key 'output'"),
        (SMALL.replace("emulator.npz", "emulator.txt"), "ends in .npz"),
        (SMALL.replace("emulator.npz", "design.txt/e.npz"), "is not a folder"),
        (SMALL.replace("sims.npy", "sim.npy"), "Did you mean 'sims.npy'?"),
        (SMALL.replace("[120, 280]", "[150, 280]"), "outside the ranges"),
        (SMALL.replace("diagonal", "cholesky"), "Use method: full"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals(text, message):
    Path("train.yaml").write_text(text)
    assert message in refusal("train", "train.yaml")
    assert not Path("emulator.npz").exists()
