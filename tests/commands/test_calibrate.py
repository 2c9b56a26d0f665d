"""`covlike calibrate`: the files that it writes, its report and its flags."""

import shutil
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.yaml import yaml_load_file
from command_line import calibrated_run, covlike, covlike_json, refusal
from runs import Run, model_of, normal, save
from scipy.stats import multivariate_normal
from support import WITH_MPI, needs_mpi, run_tool
from toys.wave import (
    DATA,
    JACOBIAN,
    N_DATA,
    TRUE_COVARIANCE,
    X,
    best_fit_and_errors,
    draw,
    wave_in_files,
)

from covlike_cobaya import stats
from covlike_cobaya.diagnostics.calibration import calibrate_run


def column(report, key):
    return [found[key] for found in report["parameters"].values()]


@pytest.mark.slow
def test_fewer_simulations_than_bins_to_a_finished_chain():
    save({**wave_in_files(n_sims=28).info(), "output": "chains/fit"})
    before = {path: path.read_bytes() for path in Path().iterdir()}
    report = covlike_json("calibrate", "run.yaml", "--no-plot", "--export", "matrix.txt")
    assert all(path.read_bytes() == content for path, content in before.items())
    matrix = np.loadtxt("matrix.txt")
    assert "no further correction" in Path("matrix.txt").read_text(encoding="utf-8")
    assert matrix == pytest.approx(stats.calibrate(draw(28, 1), JACOBIAN).covariance, abs=1e-7)
    best, errors = best_fit_and_errors(matrix)
    assert column(report, "error_before") == [None, None]
    assert not report["warnings"]

    info = yaml_load_file(report["run_file"])
    assert info["likelihood"]["toy"]["class"] == "covlike_cobaya.Calibrated"
    assert info["output"] == "chains/fit_calibrated"
    info["sampler"]["mcmc"] |= {"max_samples": 600, "seed": 1, "Rminus1_stop": 0}
    chain = cobaya.run(info)[1].samples(skip_samples=0.1)
    assert np.sqrt(chain.cov().diagonal()) == pytest.approx(errors, rel=0.2)
    info["sampler"]["mcmc"]["max_samples"] = 650
    assert len(cobaya.run(info, resume=True)[1].samples()) == 650

    block = info["likelihood"]["toy"] | {"chi2_param": "plain"}
    post = {"suffix": "again", "thin": 50, "remove": {"likelihood": {"toy": None}}}
    post["add"] = {"likelihood": {"toy": block}}
    redone = cobaya.run({"output": info["output"], "post": post})[1].samples(combined=True)
    assert redone["plain"].to_numpy() == pytest.approx(redone["chi2__toy"].to_numpy())
    covlike("reweight", info["output"], "--likelihood", "toy", "--to", "hartlap", status=2)

    minimize = {"minimize": {"best_of": 1}}
    minimized = cobaya.run({**info, "output": None, "sampler": minimize})[1]
    assert minimized.products()["minimum"]["a"] == pytest.approx(best[0], abs=0.2 * errors[0])


def test_the_json_holds_the_figures_of_calibrate_run():
    info = wave_in_files(n_sims=40).info("Hartlap")
    report, found = covlike_json("calibrate", save(info), "--no-plot"), calibrate_run(info)
    assert column(report, "best_fit") == pytest.approx(found.fit.point)
    assert column(report, "error_before") == pytest.approx(found.errors_before)
    assert column(report, "error_matching_prior") == pytest.approx(found.errors_matching_prior)
    assert column(report, "error_after") == pytest.approx(found.fit.sigma)
    facts, result = report["likelihoods"]["toy"], found.likelihoods["toy"].part.result
    assert (facts["worth"], facts["choice"]) == (result.worth, result.choice)
    assert facts["n_combinations"] == 2


@pytest.mark.slow
def test_a_second_time_it_takes_new_names_and_says_what_to_run():
    calibrated_run(wave_in_files(n_sims=40).info("Hartlap"))
    text = covlike("calibrate", "run.yaml").text
    assert "smaller than with the sample covariance" in text
    assert text.endswith("Next: cobaya-run run_calibrated_2.yaml")
    assert Path("run_calibrated_2.png").stat().st_size > 20000


@pytest.mark.slow
def test_says_when_it_gains_nothing():
    save(wave_in_files(n_sims=1500).info())
    assert "gains nothing" in covlike("calibrate", "run.yaml", "--no-plot").text


def test_the_new_run_keeps_cuts_templates_known_covariance_and_jackknife():
    templates, known = np.array([np.ones(N_DATA), X**2]), 0.003 * np.eye(N_DATA)
    info = wave_in_files().info(
        select={"indices": ["2:30"]},
        templates={"vectors": templates, "sigma": [np.inf, 0.01]},
        known_covariance=known,
        resampling="jackknife",
        normalized=True,
    )
    rows = draw(28, 1)
    np.savetxt("sims.txt", (rows - rows.mean(axis=0)) * 28**0.5 / 27)
    report = covlike_json("calibrate", save(info), "--no-plot", "--export", "matrix.npy")
    added = (known + 1e-4 * np.outer(X**2, X**2))[2:, 2:]
    # The flat template is the limit of a wide Gaussian one.
    law = multivariate_normal(cov=np.load("matrix.npy") + added + 1e4)
    model, points = model_of(yaml_load_file(report["run_file"])), ([1, 0.5], [0.8, 0.6])
    ours = [model.loglike(point, return_derived=False) for point in points]
    theirs = [law.logpdf((DATA - JACOBIAN @ point)[2:]) for point in points]
    assert ours[0] - ours[1] == pytest.approx(theirs[0] - theirs[1], abs=1e-4)


@pytest.mark.slow
def test_the_new_run_has_a_file_for_each_data_set_and_keeps_the_other_likelihoods():
    run = wave_in_files()
    plain = Run("plain", "Gaussian", {}, data=[1.0], covariance=[[100.0]], model="lambda a: [a]")
    likelihoods = {name: run.block() for name in "pqrst"} | {"plain": plain.block()}
    new = calibrated_run(run.info() | {"likelihood": likelihoods})
    assert len({new["likelihood"][name]["calibration"] for name in "pqrst"}) == 5
    assert new["likelihood"]["plain"] == plain.block()
    assert np.isfinite(model_of(new).logpost([1, 0.5]))


def test_the_new_run_works_without_its_covariance_prior():
    prior = {"covariance": TRUE_COVARIANCE}
    new = calibrated_run(wave_in_files().info("TDistribution", covariance_prior=prior))
    assert np.isfinite(model_of(new).logpost([1, 0.5]))


@pytest.mark.slow
@pytest.mark.parametrize("others", [{}, {"other": "lambda a: -a**2"}])
def test_with_nothing_to_fit_it_writes_the_covariance_for_any_model(others):
    known = 0.005 * np.eye(N_DATA)
    block = wave_in_files().block(model="lambda x: x + np.sin(6 * x) / 2", known_covariance=known)
    info = {"likelihood": {"toy": block} | others}
    if others:
        info["params"] = {"a": normal(0, 1)}
    report = covlike_json("calibrate", save(info))
    matrix = stats.calibrate(draw(28, 1), x=X).covariance + known
    residual = DATA - JACOBIAN @ [1, 0.5]
    chi2, toy = residual @ np.linalg.solve(matrix, residual), report["likelihoods"]["toy"]
    assert (toy["chi2"], toy["n_combinations"]) == (pytest.approx(chi2), 0)
    assert 0.05 < toy["p_value"] <= 1
    assert not report["warnings"]
    short = {"sampler": {"mcmc": {"max_samples": 5, "seed": 1}}} if others else None
    samples = cobaya.run(report["run_file"], override=short)[1].products()["sample"]
    assert samples["chi2__toy"][0] == pytest.approx(chi2)


def test_a_subclass_and_a_path():
    info = wave_in_files().info(python_path=".", model=None, path="in")
    Path("in").mkdir()
    for name in ("data.txt", "sims.txt"):
        shutil.move(name, "in")
    source = (
        "import numpy as np\nfrom covlike_cobaya import Calibrated, Hartlap\n"
        "class Line(Calibrated):\n"
        "    params = {'a': None, 'b': None}\n"
        "    def predict(self, a, b):\n"
        "        return a * self.analysis.x + b * np.sin(6 * self.analysis.x)\n"
        "class Old(Hartlap): pass\n"
    )
    Path("own_line.py").write_text(source, encoding="utf-8")
    info["likelihood"]["toy"]["class"] = "own_line.Line"
    new = calibrated_run(info)
    assert new["likelihood"]["toy"]["class"] == "own_line.Line"
    assert np.isfinite(model_of(new).logpost([1, 0.5]))
    info["likelihood"]["toy"]["class"] = "own_line.Old"
    assert "derive from covlike_cobaya.Calibrated" in refusal("calibrate", save(info))


@pytest.mark.parametrize(
    ("model", "params", "warning"),
    [
        ("a * x + b * x**3", {}, "fit far worse"),
        (
            "a * x + b * np.sin(6 * x) + 0.3 * c ** 4 * np.cos(9 * x)",
            {"c": normal(0, 1)},
            "too non-linear",
        ),
    ],
)
def test_warnings(model, params, warning):
    save(wave_in_files().info(model=f"lambda a, b, x, c=0: {model}", run_params=params))
    assert warning in "".join(covlike_json("calibrate", "run.yaml", "--no-plot")["warnings"])


@pytest.mark.parametrize(
    ("options", "flags", "message"),
    [
        ({"resampling": "bootstrap", "n_patches": 25}, [], "bootstrap resamplings cannot"),
        ({}, ["--likelihood", "tyo"], "Did you mean 'toy'"),
        ({}, ["--output", "run.yaml", "--force"], "never replaced"),
        ({}, ["--export", "sims.txt"], "already exists"),
    ],
)
def test_a_refusal_writes_nothing(options, flags, message):
    assert message in refusal("calibrate", save(wave_in_files().info(**options)), *flags)
    assert sorted(path.name for path in Path().iterdir()) == ["data.txt", "run.yaml", "sims.txt"]


def test_a_refusal_at_start_up_is_bad_input():
    message = refusal("calibrate", save(wave_in_files(n_sims=15).info()))
    assert "toy: a calibration needs at least 20 simulations" in message


@pytest.mark.slow
@needs_mpi
def test_under_mpi():
    save({**wave_in_files().info(), "sampler": {"mcmc": {"max_samples": 50, "seed": 1}}})
    script = "from covlike_cobaya.commands.main import main; main(['calibrate', 'run.yaml'])"
    done = run_tool("mpiexec", "-n", 2, "python", "-c", script, env=WITH_MPI)
    assert done.stdout.count("Next: cobaya-run run_calibrated.yaml") == 1
    run_tool("mpiexec", "-n", 2, "cobaya-run", "run_calibrated.yaml", env=WITH_MPI)
    assert len(np.loadtxt("chains/run_calibrated.2.txt")) > 10
