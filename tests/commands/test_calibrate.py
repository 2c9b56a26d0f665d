"""`covlike calibrate`, and the run that it writes, against dense algebra."""

import shutil
from pathlib import Path

import cobaya
import numpy as np
import pytest
from calibrated_runs import JACOBIAN, N_DATA, TRUE, X, calibrate, draw, model_of, save, write_run
from scipy.stats import multivariate_normal
from support import factor_or_exponent, run_tool

from covlike_cobaya import core, stats
from covlike_cobaya.commands.main import main


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def column(report, key):
    return [found[key] for found in report["parameters"].values()]


def posterior(covariance, jacobian=JACOBIAN):
    """The best fit and its error bars."""
    weighted = np.linalg.solve(covariance, jacobian)
    errors = np.linalg.inv(jacobian.T @ weighted)
    return errors @ weighted.T @ draw(1, 0)[0], np.sqrt(errors.diagonal())


def test_fewer_simulations_than_points_to_a_finished_chain(capsys):
    save({**write_run(), "output": "chains/fit"})
    before = {path: path.read_bytes() for path in Path().iterdir()}
    report, info = calibrate(capsys, "--export", "matrix.txt")
    assert all(path.read_bytes() == content for path, content in before.items())
    matrix = np.loadtxt("matrix.txt")
    assert "no further correction" in Path("matrix.txt").read_text(encoding="utf-8")
    assert matrix == pytest.approx(stats.calibrate(draw(28, 1), JACOBIAN).covariance, abs=1e-7)
    best, errors = posterior(matrix)
    assert column(report, "best_fit") == pytest.approx(best, abs=1e-4)
    assert column(report, "error_after") == pytest.approx(errors, rel=1e-3)
    assert column(report, "error_before") == [None, None]
    assert not report["warnings"]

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
    assert main(["reweight", info["output"], "--likelihood", "toy", "--to", "hartlap"]) == 2

    minimized = cobaya.run({**info, "output": None, "sampler": {"minimize": {"best_of": 1}}})[1]
    assert minimized.products()["minimum"]["a"] == pytest.approx(best[0], abs=0.2 * errors[0])


def test_before_and_after_with_the_plot(capsys):
    write_run(40, **{"class": "covlike_cobaya.Hartlap"})
    report, _ = calibrate(capsys)
    hartlap = posterior(np.cov(draw(40, 1).T) * factor_or_exponent("hartlap", 40, N_DATA, 2))[1]
    assert column(report, "error_before") == pytest.approx(hartlap, rel=1e-3)
    assert min(column(report, "error_matching_prior") / hartlap) > 1.3
    assert report["likelihoods"]["toy"]["worth"] > 80
    assert main(["calibrate", "run.yaml"]) == 0
    text = capsys.readouterr().out
    assert "smaller than with the sample covariance" in text
    assert text.endswith("Next: cobaya-run run_calibrated_2.yaml\n")
    assert Path("run_calibrated_2.png").stat().st_size > 20000


def test_says_when_it_gains_nothing(capsys):
    write_run(1500)
    assert main(["calibrate", "run.yaml", "--no-plot"]) == 0
    assert "gains nothing" in capsys.readouterr().out


def test_cuts_templates_known_covariance_and_jackknife(capsys):
    templates, known = np.array([np.ones(N_DATA), X**2]), 0.003 * np.eye(N_DATA)
    write_run(
        select={"indices": ["2:30"]},
        templates={"vectors": templates.tolist(), "sigma": [np.inf, 0.01]},
        known_covariance=known.tolist(),
        resampling="jackknife",
        normalized=True,
    )
    rows = draw(28, 1)
    np.savetxt("sims.txt", (rows - rows.mean(axis=0)) * 28**0.5 / 27)
    report, info = calibrate(capsys, "--export", "matrix.npy")
    added = (known + 1e-4 * np.outer(X**2, X**2))[2:, 2:]
    jacobian = np.column_stack([JACOBIAN, templates[0]])[2:]
    expected = stats.calibrate((rows - rows.mean(axis=0))[:, 2:], jacobian, known_covariance=added)
    errors = np.sqrt(expected.parameter_covariance.diagonal())[:2]
    assert report["likelihoods"]["toy"]["n_combinations"] == 3
    assert column(report, "error_after") == pytest.approx(errors, rel=2e-3)
    # The flat template is the limit of a wide Gaussian one.
    law = multivariate_normal(cov=np.load("matrix.npy") + added + 1e4)
    model, data = model_of(info), draw(1, 0)[0]
    ours = [model.loglike(point, return_derived=False) for point in ([1, 0.5], [0.8, 0.6])]
    theirs = [law.logpdf((data - JACOBIAN @ point)[2:]) for point in ([1, 0.5], [0.8, 0.6])]
    assert ours[0] - ours[1] == pytest.approx(theirs[0] - theirs[1], abs=1e-4)


@pytest.mark.parametrize("fixed_by", ["prior", "likelihood"])
def test_what_others_fix_is_not_calibrated(capsys, fixed_by):
    tight = {"c": {"prior": {"dist": "norm", "loc": 0, "scale": 0.005}}}
    model = "lambda a, b, c, x: a * x + b * np.sin(6 * x) + c * x**3"
    info = write_run(params=tight, model=model)
    if fixed_by == "likelihood":
        info["params"]["c"] = {"prior": {"min": -1, "max": 1}}
        info["likelihood"]["other"] = "lambda c: -0.5 * (c / 0.005) ** 2"
        save(info)
    report, _ = calibrate(capsys)
    part = core.load_calibration(report["likelihoods"]["toy"]["calibration"])
    assert part.jacobian.shape == (N_DATA, 2)
    assert column(report, "error_after")[2] == pytest.approx(0.005, rel=0.01)


def test_equal_data_sets_are_each_calibrated(capsys):
    info = write_run()
    info["likelihood"] = {name: dict(info["likelihood"]["toy"]) for name in "pqrst"}
    info["likelihood"]["plain"] = {"class": "covlike_cobaya.Gaussian", "data": [1.0]}
    info["likelihood"]["plain"] |= {"covariance": [[100.0]], "model": "lambda a: [a]"}
    save(info)
    report, new = calibrate(capsys)
    assert [facts["n_combinations"] for facts in report["likelihoods"].values()] == [2] * 5
    assert "a covariance is not enough" in report["left_alone"]["plain"]
    assert new["likelihood"]["plain"] == info["likelihood"]["plain"]
    assert np.isfinite(model_of(new).logpost([1, 0.5]))


def test_a_covariance_prior_becomes_a_target(capsys):
    options = {"class": "covlike_cobaya.TDistribution"}
    write_run(covariance_prior={"covariance": TRUE.tolist()}, **options)
    report, info = calibrate(capsys)
    assert "approximate" in report["likelihoods"]["toy"]["choice"]
    assert column(report, "error_before") == pytest.approx(posterior(TRUE)[1], rel=0.25)
    assert np.isfinite(model_of(info).logpost([1, 0.5]))


def test_a_subclass_and_a_path(capsys):
    info = write_run(**{"class": "own_line.Line", "python_path": ".", "model": None, "path": "in"})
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
    _, new = calibrate(capsys)
    assert new["likelihood"]["toy"]["class"] == "own_line.Line"
    assert np.isfinite(model_of(new).logpost([1, 0.5]))
    info["likelihood"]["toy"]["class"] = "own_line.Old"
    save(info)
    assert main(["calibrate", "run.yaml"]) == 2
    assert "derive from covlike_cobaya.Calibrated" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "warning"),
    [
        ("a * x + b * x**3", "fit far worse"),
        ("a * x + b * np.sin(6 * x) + 0.3 * c ** 4 * np.cos(9 * x)", "too non-linear"),
    ],
)
def test_warnings(capsys, model, warning):
    loose = {"c": {"prior": {"dist": "norm", "loc": 0, "scale": 1}}} if " c " in model else {}
    write_run(model=f"lambda a, b, x, c=0: {model}", params=loose)
    assert warning in "".join(calibrate(capsys)[0]["warnings"])


@pytest.mark.parametrize(
    ("options", "words", "message"),
    [
        ({"simulations": None, "covariance": TRUE.tolist()}, [], "a covariance is not enough"),
        ({"resampling": "bootstrap", "n_patches": 25}, [], "bootstrap resamplings cannot"),
        ({"n_sims": 15}, [], "toy: a calibration needs at least 20 simulations"),
        ({"templates": {"vectors": np.eye(N_DATA)[:14].tolist()}}, [], "the 16 combinations"),
        ({"model": "lambda a, b, x: x + 0 * a * b"}, [], "nothing to calibrate"),
        ({"model": "lambda a, b, x: np.nan * a * b * x"}, [], "not finite at all starting"),
        ({}, ["--likelihood", "tyo"], "Did you mean 'toy'"),
        ({}, ["--output", "run.yaml", "--force"], "never replaced"),
        ({}, ["--export", "sims.txt"], "already exists"),
    ],
)
def test_refusals(capsys, options, words, message):
    write_run(**options)
    assert main(["calibrate", "run.yaml", *words]) == 2
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["data.txt", "run.yaml", "sims.txt"]


def test_a_best_fit_that_was_not_found(capsys, monkeypatch):
    monkeypatch.setattr("covlike_cobaya.diagnostics.fitting._MOST_STEPS", 0)
    write_run()
    assert main(["calibrate", "run.yaml"]) == 2
    assert "no best fit was found" in capsys.readouterr().err


def test_under_mpi():
    pytest.importorskip("mpi4py")
    save({**write_run(), "sampler": {"mcmc": {"max_samples": 50, "seed": 1}}})
    script = "from covlike_cobaya.commands.main import main; main(['calibrate', 'run.yaml'])"
    mpi = {"env": {"COBAYA_NOMPI": None}}
    done = run_tool("mpiexec", "-n", 2, "python", "-c", script, **mpi)
    assert done.stdout.count("Next: cobaya-run run_calibrated.yaml") == 1
    run_tool("mpiexec", "-n", 2, "cobaya-run", "run_calibrated.yaml", **mpi)
    assert len(np.loadtxt("chains/run_calibrated.2.txt")) > 10
