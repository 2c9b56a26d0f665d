"""The run file of `covlike calibrate` means what the original meant, and Cobaya runs it."""

import shutil
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.prior import Prior
from cobaya.yaml import yaml_load_file
from command_line import calibrated_run, covlike, covlike_json, refusal
from runs import model_of, save, uniform
from toys.wave import DATA, X, best_fit_and_errors, wave_in_files

from covlike_cobaya.commands.calibrate import files

SHORT = {"mcmc": {"max_samples": 30, "seed": 1, "measure_speeds": False}}
RUN = """\
# My fit.
likelihood:
    toy:
        class: covlike_cobaya.MatchingPrior  # for now
        path: ${DATA}
        data: {file: data.txt, columns: 1, x: 0}
        simulations: {file: sims.txt, realizations: rows}
        model: "lambda a, b, x: a * x + b * np.sin(6 * x)"
        n_params: 2
params:
    a: &wide
        prior: [-2e1, 2e1]  # wide
    b: *wide
    sum: {derived: "lambda a, b: a + b"}
sampler:
    mcmc: {max_samples: 30, seed: 1, measure_speeds: no}
output: chains/fit
post: {suffix: thin, thin: 2}
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(run_file, n_rows=30, **flags):
    longer = {"sampler": {"mcmc": {"max_samples": n_rows}}}
    return cobaya.run(str(run_file), override=longer, **flags)[1].samples()


@pytest.mark.slow
@pytest.mark.parametrize("data_folder", ["data", "project/data"])
def test_it_keeps_the_text_and_resumes_after_a_move(data_folder, tmp_path, monkeypatch):
    Path("project").mkdir()
    Path(data_folder).mkdir()
    monkeypatch.chdir(data_folder)
    wave_in_files()
    monkeypatch.chdir(tmp_path / "project")
    monkeypatch.setenv("DATA", str(tmp_path / data_folder))
    Path("run.yaml").write_text(RUN, encoding="utf-8")
    covlike("calibrate", Path("run.yaml").absolute(), "--no-plot")
    assert not Path("chains").exists()
    text = Path("run_calibrated.yaml").read_text(encoding="utf-8")
    lost = [line.split()[0] for line in RUN.splitlines() if line not in text.splitlines()]
    assert lost == ["class:", "b:", "mcmc:", "output:", "post:"]
    assert "Calibrated  # for now" in text
    assert str(tmp_path) not in text
    best, _ = best_fit_and_errors(np.load("run_calibrated.npz")["covariance"])
    params = yaml_load_file("run_calibrated.yaml")["params"]
    assert [params[name]["ref"]["loc"] for name in "ab"] == pytest.approx(best, abs=1e-3)
    rows_of("run_calibrated.yaml")

    (tmp_path / "deeper").mkdir()
    shutil.move(tmp_path / "project", tmp_path / "deeper/moved")
    monkeypatch.chdir(tmp_path / "deeper/moved")
    data = tmp_path / data_folder.replace("project", "deeper/moved")
    monkeypatch.setenv("DATA", str(data))
    assert len(rows_of("run_calibrated.yaml", 40, resume=True)) == 40
    np.savetxt(data / "data.txt", np.column_stack([X, DATA + 0.01]))
    with pytest.raises(LoggedError, match="its files have changed"):
        rows_of("run_calibrated.yaml", 50, resume=True)


def test_a_file_of_the_same_name_beside_the_data_is_not_taken():
    info = wave_in_files().info(path="in")
    Path("in").mkdir()
    for name in ("data.txt", "sims.txt"):
        shutil.move(name, "in")
    Path("in/run_calibrated.npz").touch()
    assert calibrated_run(info)["likelihood"]["toy"]["calibration"] == "../run_calibrated.npz"


@pytest.mark.parametrize(
    ("in_block", "in_run", "then_in_run"), [("", "ab", ["a", "b", "Mb"]), ("b", "a", ["a"])]
)
def test_inherited_parameters_keep_their_priors_and_order(in_block, in_run, then_in_run):
    info = wave_in_files().info(params={name: uniform(-20, 20) for name in in_block})
    info["likelihood"]["H0.riess2020Mb"] = None
    info["params"] = {name: [-20, 20] for name in in_run}
    new = calibrated_run(info | {"sampler": SHORT})
    assert list(new["params"]) == then_in_run
    prior = model_of(new).prior
    assert prior.params == ["a", "b", "Mb"]
    assert prior.bounds().tolist() == [[-20, 20], [-20, 20], [-20, -18]]
    best, errors = best_fit_and_errors(np.load("run_calibrated.npz")["covariance"])
    assert (abs(rows_of("run_calibrated.yaml")[["a", "b"]] - best) < 5 * errors).all(axis=None)


@pytest.mark.slow
def test_no_chain_deletes_a_file_of_ours_or_of_the_other_chain():
    params = {name: uniform(-2, 2, ref=0.7, proposal=0.05) for name in "ab"}
    save(
        wave_in_files().info("Calibrated", run_params=params) | {"output": "run", "sampler": SHORT}
    )
    rows_of("run.yaml")
    covlike("calibrate", "run.yaml", "--no-plot")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    rows_of("run_calibrated.yaml")
    rows_of("run_calibrated.yaml", force=True)
    assert {file: file.read_bytes() for file in before} == before
    rows_of("run.yaml", force=True)
    ours = [file for file in before if "calibrated" in file.name]
    assert [file.read_bytes() for file in ours] == [before[file] for file in ours]
    assert len(ours) == 3


@pytest.mark.parametrize(
    "flags",
    [
        ["--export", "fit_1.txt"],
        ["--export", "fit_calibrated.1.txt"],
        ["--output", "fit.input.yaml"],
    ],
)
def test_a_name_that_a_chain_would_take_is_refused(flags):
    run = save(wave_in_files().info() | {"output": "fit"})
    assert "for a file of the chain fit" in refusal("calibrate", run, *flags)


def test_a_run_with_force_is_not_aimed_at_a_chain_that_exists():
    Path("fit_calibrated.updated.yaml").touch()
    new = calibrated_run(wave_in_files().info() | {"output": "fit", "force": True})
    assert new["output"] == "fit_calibrated_new"


@pytest.mark.slow
def test_a_chain_starts_with_many_parameters_on_their_bounds():
    names = [f"c{i}" for i in range(12)]
    pushed = {"pull": f"lambda {', '.join(names)}: -30 * ({' + '.join(names)})"}
    info = wave_in_files().info(run_params={name: uniform(0, 1) for name in names})
    info["likelihood"] |= pushed
    model, rng = model_of(calibrated_run(info)), np.random.default_rng(0)
    starts = [model.prior.reference(max_tries=20, random_state=rng) for _ in range(10)]
    assert np.median(starts, axis=0)[2:].max() < 0.3


@pytest.mark.slow
def test_another_peak_leaves_the_start_alone():
    model = "lambda a, b, x: a**2 * x + b * np.sin(6 * x)"
    info = wave_in_files().info(model=model, run_params={"a": uniform(-2, 2, ref=[0, 1])})
    report = covlike_json("calibrate", save(info | {"sampler": SHORT}), "--no-plot")
    new = yaml_load_file(report["run_file"])
    assert (new["params"], new["sampler"], report["covmat"]) == (info["params"], SHORT, None)
    mirrored = -report["parameters"]["a"]["best_fit"]
    assert f"second peak, at a = {mirrored:.1f}" in report["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["seam", "cut"])
def test_a_best_fit_on_a_seam_or_a_cut_starts_with_no_alarm(kind, caplog):
    info = wave_in_files().info() | {"prior": {"cut": "lambda a, b: 0 if a + b < 1.4 else -np.inf"}}
    if kind == "seam":
        if not hasattr(Prior, "reduce_periodic"):
            pytest.skip("this Cobaya has no periodic parameters")
        phase = {"phi": uniform(0, 2 * np.pi, periodic=True, ref=0.1)}
        model = "lambda a, b, phi, x: a * x + b * np.sin(6 * x + phi)"
        info = wave_in_files().info(model=model, run_params=phase | {"b": uniform(0, 2)})
    assert "proposal" in calibrated_run(info | {"sampler": SHORT})["params"]["a"]
    assert rows_of("run_calibrated.yaml")["a"].mean() == pytest.approx(1, abs=0.2)
    assert "changed" not in caplog.text


def test_a_sampler_that_is_not_installed_gives_a_warning():
    report = covlike_json(
        "calibrate", save(wave_in_files().info() | {"sampler": {"polychord": None}}), "--no-plot"
    )
    assert "polychord is not installed" in report["warnings"][0]


def test_a_run_that_cannot_start_fails_but_keeps_the_calibration():
    run = save(wave_in_files().info() | {"sampler": {"mcmc": {"max_sample": 3}}})
    printed = covlike("calibrate", run, "--no-plot", status=2)
    assert "after (Calibrated)" in printed.err
    assert "saved in run_calibrated.npz" in printed.err
    assert "max_sample" in printed.err
    assert Path("run_calibrated.npz").exists()


def test_a_changed_prior_would_be_caught(monkeypatch):
    def faulty(*args, write=files.calibrated_info):
        info = write(*args)
        info["params"]["a"]["prior"]["min"] = -19
        return info

    monkeypatch.setattr(files, "calibrated_info", faulty)
    message = refusal("calibrate", save(wave_in_files().info()), "--no-plot")
    assert "differs from the original in params.a.prior.min" in message
