"""Each command meets a full disk, a second writer and a plot that fails, after its work."""

import errno
import json
import os
import shlex
from pathlib import Path

import numpy as np
import pytest
import yaml
from command_line import covlike, covlike_json, refusal
from emulated import DESIGN, EXAMPLE, QUICK, RANGES, simulate
from getdist import MCSamples
from matplotlib.figure import Figure
from runs import save
from toys.bowl import FLAGS, write_chain
from toys.decay import decay

from covlike_cobaya.commands.demo import command as demo
from covlike_cobaya.commands.evidence import command as evidence
from covlike_cobaya.commands.outputs import Outputs
from covlike_cobaya.emulator import Emulator

pytestmark = pytest.mark.slow


def evidence_file(log_z, name="run.yaml"):
    return save({"likelihood": {"like": "lambda m: m"}, "params": {"m": log_z}}, name)


def training_file():
    np.save("simulations.npy", simulate(DESIGN, 10, correlated=False))
    options = {"parameters": RANGES, "design": DESIGN.tolist(), "simulations": "simulations.npy"}
    Path("train.yaml").write_text(json.dumps(options | QUICK))
    return "train.yaml"


def decay_file():
    return save(decay(n_sims=20).info())


#: For each command: what makes its words, given a name for its output.
WRITERS = {
    "calibrate": lambda name: [decay_file(), "--no-plot", "--output", f"{name}.yaml"],
    "design": lambda name: ["--range", "a=0:1", "--n-points", 5, "--output", f"{name}.txt"],
    "evidence": lambda name: [evidence_file(-3.0), "--output", name],
    "mocks": lambda name: [decay_file(), "--no-plot", "--max-mocks", 10, "--output", name],
    "reweight": lambda name: [write_chain("run", [50]), *FLAGS, "--suffix", name],
    "train": lambda name: [training_file(), "--no-progress", "--output", f"{name}.npz"],
}
#: If that name is "out": one of the files, and what the output is called if that file is taken.
NAMES = {
    "calibrate": ("out.npz", "out_2.yaml"),
    "design": ("out.txt", "out_2.txt"),
    "evidence": ("out.ranges", "out-2"),
    "mocks": ("out.tex", "out_2.csv"),
    "reweight": ("run.post.out.7.txt", "run.post.out-2"),
    "train": ("out.npz", "out_2.npz"),
}


def output_in(report):
    if "runs" in report:
        return report["runs"][0]["samples"]
    return next(report[key] for key in ("csv", "run_file", "output") if key in report)


def folder_contents():
    return {file.name: file.read_bytes() for file in Path().iterdir()}


@pytest.mark.parametrize("command", WRITERS)
def test_a_given_name_that_is_taken_during_the_work_gets_a_number(command, monkeypatch):
    theirs, numbered = NAMES[command]
    save_set = Outputs.save

    def save_after_another_writer(*arguments):
        Path(theirs).write_text("theirs")
        return save_set(*arguments)

    monkeypatch.setattr(Outputs, "save", save_after_another_writer)
    assert output_in(covlike_json(command, *WRITERS[command]("out"))) == numbered
    assert Path(theirs).read_text() == "theirs" and list(Path().glob(f"{numbered}*"))
    assert [name for name in folder_contents() if "out." in name] == [theirs]


@pytest.mark.parametrize("command", WRITERS)
def test_a_full_disk_leaves_the_report_and_the_old_files(command, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    words = WRITERS[command]("out")
    Path(NAMES[command][0]).write_text("old")
    before = folder_contents()
    monkeypatch.setattr(os, "fsync", full_disk)
    printed = covlike(command, *words, "--force", "--json", status=2)
    assert output_in(json.loads(printed.out)) is None
    assert f"covlike {command}: cannot write" in printed.err and "No space left" in printed.err
    assert folder_contents() == before


@pytest.mark.parametrize("command", WRITERS)
def test_a_disk_that_is_full_from_the_start_is_refused_before_the_work(command, monkeypatch):
    def full_disk(**options):
        raise OSError(errno.ENOSPC, "No space left on device")

    words = WRITERS[command]("out")
    monkeypatch.setattr("tempfile.TemporaryFile", full_disk)
    assert "No space left" in refusal(command, *words)


@pytest.fixture
def broken_plots(monkeypatch):
    def fail(*arguments, **options):
        raise RuntimeError("no fonts")

    monkeypatch.setattr(Figure, "savefig", fail)


@pytest.mark.parametrize(
    "words",
    [
        lambda: ["plan", "--n-data", 20, "--n-params", 2],
        lambda: ["check", decay_file(), "--splits", 4, "--plot", "a.png"],
        lambda: ["calibrate", decay_file()],
        lambda: ["mocks", decay_file(), "--max-mocks", 10],
        lambda: ["reweight", write_chain("run", [500]), *FLAGS, "--plot", "a.png"],
        lambda: ["validate", EXAMPLE / "power_law_emulator.npz", "--plot", "a.png"],
    ],
    ids=["plan", "check", "calibrate", "mocks", "reweight", "validate"],
)
def test_a_failed_plot_does_not_cost_the_report(words, broken_plots):
    printed = covlike(*words(), "--json", plot_fails=True)
    assert json.loads(printed.out)["plot"] is None and not list(Path().glob("*.png"))
    assert "no fonts" in printed.err


def test_the_demo_survives_its_plot_and_its_next_step_can_be_pasted(monkeypatch):
    chain = MCSamples(samples=np.eye(3), names=list(demo.TRUTH))
    monkeypatch.setattr(demo, "_sample", lambda file, output: chain)
    monkeypatch.setattr(demo, "draw_demo", lambda *arguments, **options: 1 / 0)
    printed = covlike("demo", "Jo's demo", plot_fails=True)
    words = shlex.split(printed.out.split("error bars: ")[1])
    assert words == ["covlike", "check", "Jo's demo/calibrated.yaml"] and Path(words[2]).is_file()


def test_the_next_step_after_training_can_be_pasted():
    name = "-Jo's " + "long " * 20 + "$name.npz"
    text = covlike("train", training_file(), "--no-progress", f"--output={name}").out
    words = shlex.split(text.split("Test it with: ")[1].splitlines()[0])
    assert words == ["covlike", "validate", f"./{name}"]
    assert list(Emulator.load(words[2]).parameters) == list(RANGES)


def test_a_numbered_run_file_names_its_own_calibration_and_can_be_pasted(monkeypatch):
    save_set = Outputs.save

    def save_after_another_writer(*arguments):
        Path("Jo's run_calibrated.npz").write_text("theirs")
        return save_set(*arguments)

    monkeypatch.setattr(Outputs, "save", save_after_another_writer)
    text = covlike("calibrate", save(decay(n_sims=20).info(), "Jo's run.yaml"), "--no-plot").out
    program, file = shlex.split(text.split("Next: ")[1])
    assert (program, file) == ("cobaya-run", "Jo's run_calibrated_2.yaml")
    block = yaml.safe_load(Path(file).read_text())["likelihood"]["survey"]
    assert block["calibration"] == "Jo's run_calibrated_2.npz"


def test_the_first_ln_z_outlives_a_failure_of_the_second_run(monkeypatch):
    compute = evidence.compute_evidence

    def interrupt_the_second(run, seed, n_live, label):
        if label == "second.yaml":
            raise KeyboardInterrupt
        return compute(run, seed, n_live, label)

    monkeypatch.setattr(evidence, "compute_evidence", interrupt_the_second)
    files = evidence_file(-3.0), evidence_file(-5.0, "second.yaml")
    assert covlike("evidence", *files, status=130).out == "run.yaml: ln Z = -3.000 +- 0.000\n"
    assert yaml.safe_load(Path("run.evidence.logZ").read_text())["logZ"] == -3


def test_ln_z_is_stored_apart_from_old_samples_if_the_new_ones_do_not_fit(monkeypatch):
    write = Path.write_text

    def small_files_only(path, *arguments, **options):
        if path.suffix == ".txt":
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, *arguments, **options)

    covlike("evidence", evidence_file(-3.0))
    evidence_file(-5.0)
    before = folder_contents()
    monkeypatch.setattr(Path, "write_text", small_files_only)
    printed = covlike("evidence", "run.yaml", "--force", status=2)
    after = folder_contents()
    assert yaml.safe_load(after.pop("run.evidence-2.logZ"))["logZ"] == -5 and after == before
    assert "ln Z is in run.evidence-2.logZ" in printed.err and "-5.000" in printed.out
