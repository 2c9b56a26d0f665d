"""Valid Cobaya runs that are easy to get wrong, through the commands.

The inherited prior and the chain that has the run file's name are in test_calibrate_run_file.py.
"""

import shutil

import cobaya
import numpy as np
import pytest
from cobaya.typing import partags
from command_line import covlike, covlike_json
from runs import model_of, save, short_chain, uniform
from scipy import stats
from toys.survey import WAVES, WITH_WAVES, Survey, X, constrained

pytestmark = pytest.mark.slow
needs_periodic = pytest.mark.skipif("periodic" not in partags, reason="this Cobaya lacks it")
SURVEY = Survey()


def report(command, info, *flags):
    return covlike_json(command, save(info), "--no-plot", *flags)


def starts(run_file):
    """Whether Cobaya sets the run up, with its sampler."""
    _, sampler = cobaya.run(run_file, test=True)
    return sampler is not None


def test_a_parameter_that_only_feeds_a_function_is_used():
    params = {"u": uniform(-1, 1), "shift": 0.5, "v": {"value": "lambda u, shift: u + shift"}}
    params |= {"a": {"value": "lambda v: np.exp(v)"}}
    model = SURVEY.model("Gaussian", run_params=params)
    expected = -SURVEY.chi2(np.exp(0.1) + 0.9 * X) / 2
    assert model.loglike({"u": -0.4, "b": 0.9}, return_derived=False) == pytest.approx(expected)


def test_a_parameter_that_feeds_nothing_is_still_refused():
    with pytest.raises(cobaya.LoggedError, match="anything to use"):
        SURVEY.model(run_params={"u": uniform(-1, 1), "v": "lambda u: u"})


def test_a_vector_parameter():
    params = {name: uniform(-3, 3, drop=True) for name in "ab"}
    params["line"] = {"value": "lambda a, b: [b, a]", "derived": False}
    info = SURVEY.info(model="lambda x, line: np.polyval(line, x)", run_params=params)
    assert report("check", info)["parameters"] == report("check", SURVEY.info())["parameters"]
    assert report("mocks", info, "--max-mocks", 15)["passed"]
    assert starts(report("calibrate", info)["run_file"])


def test_parameters_that_another_likelihood_pins():
    waves = ", ".join(WAVES)
    info = SURVEY.info(model=WITH_WAVES, run_params=dict.fromkeys(WAVES, uniform(-1, 1, ref=0)))
    info = constrained(info, "likelihood", f"lambda {waves}: -5e5 * np.square([{waves}]).sum()")
    text = covlike("check", save(info), "--splits", 4).text
    assert "Constrained by these data: 2 combinations" in text and "set n_params" not in text
    assert "Verdict: no fault in what could be judged." in text and f"Not judged: {waves}." in text


@pytest.mark.filterwarnings("ignore:divide by zero")  # from the cut, when Cobaya tries the start
def test_a_hard_cut():
    info = constrained(SURVEY.info(), "prior", "lambda a, b: np.log(a + b < 1.7)")
    along = X - 1  # the model on the wall is 1.7 + b (x − 1)
    b = along @ SURVEY.precision @ (SURVEY.data - 1.7) / (along @ SURVEY.precision @ along)
    found = report("check", info)
    best = [each["best_fit"] for each in found["parameters"].values()]
    assert best == pytest.approx([1.7 - b, b], abs=1e-4)
    assert found["likelihoods"]["toy"]["fit"]["chi2"] == pytest.approx(
        SURVEY.chi2(1.7 + b * along), abs=0.01
    )
    assert found["verdict"] == "incomplete" and found["parameters"]["a"]["on_bound"]
    assert starts(report("calibrate", info)["run_file"])
    assert report("mocks", info, "--max-mocks", 10)["not_judged"][0]["what"][-1] == "b"


def test_a_cut_does_not_round_another_prior():
    smooth = "lambda a: float(-0.5 * ((a + 30) / 1.0) ** 2)"
    alone = constrained(SURVEY.info(), "prior", smooth)
    both = {**alone, "prior": {"other": smooth, "cut": "lambda b: np.log(np.bool_(b < 2.9))"}}
    a = [report("check", info)["parameters"]["a"]["best_fit"] for info in (alone, both)]
    assert a[1] == pytest.approx(a[0], abs=1e-4)


def phase(prior, **more):
    params = {
        "A": uniform(0, 2, ref=1, proposal=0.05),
        "phi": uniform(*prior, ref=0.1, proposal=0.05, **more),
    }
    return Survey("lambda x, A, phi: A * np.sin(6 * x + phi)", params, np.sin(6 * X + 0.01))


@needs_periodic
@pytest.mark.parametrize("method", ["surrogate", "bank"])
@pytest.mark.parametrize("truth", [0.01, 2 * np.pi - 0.001, -0.001])
def test_the_seam_of_a_periodic_parameter_is_no_wall(method, truth):
    flags = "--method", method, "--max-mocks", 45 if method == "surrogate" else 12, "--truth", "A=1"
    nearby = (truth + np.pi) % (2 * np.pi) - np.pi
    found = report("mocks", phase([0, 2 * np.pi], periodic=True).info(), *flags, f"phi={truth}")
    plain = report(
        "mocks", phase([-1, 1]).info(), "--max-mocks", flags[3], "--truth", f"phi={nearby}"
    )
    phi, expected = found["parameters"]["phi"], plain["parameters"]["phi"]
    assert found["verdict"] == "passed"
    for figure in "bias", "scatter", "mean_error":
        assert phi[figure] == pytest.approx(expected[figure], abs=0.03 * expected["mean_error"])
    assert phi["coverage"] == pytest.approx(expected["coverage"], abs=0.09)


@needs_periodic
def test_a_derived_angle_has_no_seam_either():
    angle = {"derived": "lambda a, b: np.arctan2(b, a) % (2 * np.pi)", "periodic": True}
    params = {"a": uniform(-2, 2), "b": uniform(-2, 2), "phi": angle | {"min": 0, "max": 2 * np.pi}}
    model = "lambda x, a, b: a * np.sin(6 * x) + b * np.cos(6 * x)"
    found = report("mocks", Survey(model, params, np.sin(6 * X)).info(), "--truth", "phi=0")
    b, phi = found["parameters"]["b"], found["derived"]["phi"]
    assert phi["mean_error"] == pytest.approx(b["mean_error"], rel=0.03) and found["passed"]


@needs_periodic
def test_reweight_takes_a_periodic_parameters_moments_on_the_circle():
    short_chain(phase([0, 2 * np.pi], periodic=True).info("Hartlap"), "wave", 400, max_tries=10**5)
    flags = "--to", "t_distribution", "--skip", 0, "--latex", "t.tex", "--plot", "t.png"
    found = covlike_json("reweight", "wave", *flags)["parameters"]["phi"]
    weights, phi = np.loadtxt("wave.1.txt", usecols=[0, 3], unpack=True)
    assert phi.min() < 0.1 and phi.max() > 6.2
    angles = np.repeat(phi, weights.astype(int))
    assert found["old_mean"] == pytest.approx(stats.circmean(angles), abs=1e-4)
    assert found["old_std"] == pytest.approx(stats.circstd(angles), rel=0.01)


def test_a_poor_start():
    model = "lambda x, A, alpha: 1 + A * np.sin(30 * x / alpha) * np.exp(-2 * x**2)"
    params = {"A": uniform(0, 2, ref=0.05), "alpha": uniform(0.5, 1.5, ref=0.6)}
    info = Survey(model, params, eval(model)(X, 0.8, 1)).info()
    for command, key in ("calibrate", "best_fit"), ("mocks", "truth"):
        found = report(command, info, *(["--max-mocks", 10] if command == "mocks" else []))
        assert found["parameters"]["A"][key] == pytest.approx(0.8, abs=0.15)
        assert found["parameters"]["alpha"][key] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("misfit", [0, 1])
def test_chi2_with_gaussian_templates(misfit):
    data = SURVEY.with_x(SURVEY.data + misfit * np.sin(25 * X))
    info = SURVEY.info(data=data, templates={"model": "lambda x: [x**2]", "sigma": 30}, n_params=3)
    printed = covlike("mocks", save(info), "--output", "out", "--no-plot")
    chi2 = np.genfromtxt("out.csv", delimiter=",", skip_header=1, usecols=3)
    # Hotelling's mean, for 27 degrees of freedom and a covariance from the other 44 mocks.
    assert chi2[:-1].mean() == pytest.approx(45 / 44 * 43 * 27 / (44 - 27 - 2), rel=0.25)
    assert ("NOT PASSED" in printed.out) == bool(misfit)


@pytest.mark.parametrize("params", [{}, {"a": 1, "b": 1}], ids=["no parameter", "all fixed"])
def test_a_null_test_in_every_command(params):
    model = "lambda x, a, b: a + b * x" if params else "lambda x: 1 + x"
    info = {
        "likelihood": {"toy": Survey(model).block("TDistribution")},
        "sampler": {"evaluate": None},
    }
    if params:
        info["params"] = params
    chi2 = SURVEY.chi2(1 + X)
    p_value = stats.f.sf(chi2 * (45 - 30) / (30 * 44), 30, 45 - 30)
    fit = covlike_json("check", save(info))["likelihoods"]["toy"]["fit"]
    assert [fit["chi2"], fit["dof"], fit["p_value"]] == pytest.approx([chi2, 30, p_value])
    mocks = covlike_json("mocks", "run.yaml")
    assert mocks["passed"] and mocks["fit"]["toy"] == fit
    log_like = -45 / 2 * np.log1p(chi2 / 44)
    assert covlike_json("evidence", "run.yaml")["runs"][0]["log_z"] == pytest.approx(log_like)
    calibrated = covlike_json("calibrate", "run.yaml")
    again = covlike_json("check", calibrated["run_file"])["likelihoods"]["toy"]["fit"]
    assert again["p_value"] == pytest.approx(calibrated["likelihoods"]["toy"]["p_value"])
    cobaya.run(info, output="null")
    assert covlike_json("reweight", "null", "--to", "gaussian")["parameters"] == {}
    assert np.loadtxt("null.post.gaussian.1.txt")[-1] == pytest.approx(chi2, rel=1e-6)


@pytest.mark.parametrize("prior", [{}, {"sigma": 0.5}], ids=["flat", "Gaussian"])
def test_a_null_test_with_a_template(prior):
    templates = {"vectors": [(X**2).tolist()], **prior}
    block = Survey("lambda x: 1 + x").block("TDistribution", templates=templates)
    checked = report("check", {"likelihood": {"toy": block}, "sampler": {"evaluate": None}})
    assert checked["passed"] and checked["likelihoods"]["toy"]["fit"]["chi2"] < SURVEY.chi2(1 + X)
    assert covlike_json("calibrate", "run.yaml")["warnings"] == []


def test_a_null_test_that_fails():
    info = {"likelihood": {"toy": Survey("lambda x: 1 + x + 0.5 * np.sin(25 * x)").block()}}
    assert "does not fit" in report("check", info)["recommendation"]
    assert not report("mocks", info)["passed"]


def test_a_likelihood_that_no_parameter_reaches_says_so(caplog):
    info = SURVEY.info(model="lambda x, A=1: A + x")
    model_of(constrained(info, "likelihood", "lambda a, b: -a**2 - b**2"))
    assert "No parameter reaches this likelihood" in caplog.text


def test_the_published_awkward_runs(real_data, monkeypatch):
    monkeypatch.chdir(
        shutil.copytree(real_data / "awkward_runs", "runs", copy_function=shutil.copy)
    )

    def checked(name):
        return covlike_json("check", f"{name}.yaml", "--no-plot", "--splits", 4)

    cut = checked("hard_cut")
    best = [each["best_fit"] for each in cut["parameters"].values()]
    assert best == pytest.approx([1.2462, 0.6038], abs=1e-4)
    assert cut["likelihoods"]["toy"]["fit"]["chi2"] == pytest.approx(231.94, abs=0.01)
    assert checked("null_test")["likelihoods"]["toy"]["fit"]["chi2"] == pytest.approx(234.04, 1e-4)
    assert checked("pinned_elsewhere")["likelihoods"]["toy"]["n_constrained"] == 2
    assert "groups" in checked("paired_mocks")["recommendation"]
