"""`covlike evidence` on one run and on two: its Bayes factors, refusals and files."""

import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from command_line import calibrated_run, covlike, covlike_json, refusal
from getdist import loadMCSamples
from getdist.parampriors import ParamBounds
from runs import Run, normal, save
from scipy import integrate, special, stats
from support import ROOT
from toys import wave

from covlike_cobaya.stats import calibrate

EXAMPLES = ROOT / "yaml_examples/hyperparameters"
LINE = runpy.run_path(str(EXAMPLES / "straight_line.py"))
QUICK = ("--live-points", "150")
DATA = [0.3, -0.2, 1.1, 0.6]


def run_files(*infos):
    return [save(info, f"run{number}.yaml") for number, info in enumerate(infos)]


def block(kind="Gaussian", data=DATA, **options):
    """A constant m, fitted to data with unit errors."""
    model = f"lambda m: [m] * {len(data)}"
    run = Run("like", kind, {}, data=data, covariance=np.eye(len(data)), model=model)
    if kind == "HyperparameterMatrix":
        options["datasets"] = {"a": "0:2", "b": "2:4"}
    return run.block(**options)


def fixed(*blocks, m=0.0):
    """A run with nothing to sample, whose ln Z is its ln L."""
    blocks = blocks or [block()]
    weighted = any("datasets" in like for like in blocks)
    params = {"m": m, **({"alpha_a": 1, "alpha_b": 1} if weighted else {})}
    return {"likelihood": {f"like{i}": b for i, b in enumerate(blocks)}, "params": params}


def sampled(like, prior=(0, 1)):
    return {"likelihood": {"like": like}, "params": {"m": {"prior": list(prior)}}}


@pytest.mark.slow
def test_the_examples_agree_with_quadrature(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    files = [EXAMPLES / "line_weighted.yaml", EXAMPLES / "line_plain.yaml"]
    found = covlike_json(
        "evidence", *files, *QUICK, "--output", tmp_path / "w", "--output", tmp_path / "p"
    )
    data = LINE["draw"](LINE["CASES"]["understated, correlated"], 0)
    exact = [LINE["log_z_by_quadrature"](*data, weighted) for weighted in (True, False)]
    assert [run["log_z"] for run in found["runs"]] == pytest.approx(exact, abs=0.15)
    assert found["log_bayes_factor"] == pytest.approx(exact[0] - exact[1], abs=0.2)
    assert (found["jeffreys"], found["favors"]) == ("decisive", str(files[0]))
    samples = loadMCSamples(str(tmp_path / "w"), no_cache=True)
    assert abs(samples.mean("alpha_first") - 1 / 25) < samples.std("alpha_first") < 0.06


@pytest.mark.slow
def test_one_parameter_with_a_normal_prior_and_a_rejected_region():
    info = {
        "likelihood": {"cut": "lambda x: -((x - 1) ** 2) / 8 if x > 0 else -np.inf"},
        "params": {
            "x": normal(0, 1.5) | {"latex": r"\xi"},
            "twice": {"derived": "lambda x: 2 * x", "min": 0},
        },
    }
    (run,) = covlike_json("evidence", save(info), *QUICK)["runs"]
    exact = integrate.quad(lambda x: np.exp(-((x - 1) ** 2) / 8) * stats.norm.pdf(x, 0, 1.5), 0, 20)
    assert run["log_z"] == pytest.approx(math.log(exact[0]), abs=3 * run["log_z_error"])
    assert 0 < run["log_z_error"] < 0.04
    assert not run["normalized"] and "rejected" in run["notes"][-1]
    samples = loadMCSamples(f"./{run['samples']}", no_cache=True)
    x = samples["x"]
    assert x.min() > 0 and samples.getLower("twice") == 0 and samples.sampler == "nested"
    assert samples.paramNames.parWithName("x").label == r"\xi"
    assert samples["twice"] == pytest.approx(2 * x)
    assert samples["chi2__cut"] == pytest.approx((x - 1) ** 2 / 4)
    assert samples.loglikes == pytest.approx((x - 1) ** 2 / 8 - stats.norm.logpdf(x, 0, 1.5))


@pytest.mark.slow
def test_the_seed_fixes_the_result_and_the_number_of_processes_does_not():
    save(sampled("lambda m: 0.0 * m"))

    def log_z_and_samples(*flags):
        (run,) = covlike_json("evidence", "run.yaml", "--live-points", 102, *flags)["runs"]
        return run["log_z"], Path(f"{run['samples']}.txt").read_text()

    log_z, samples = log_z_and_samples()
    assert log_z == pytest.approx(0, abs=1e-9)  # a plateau
    assert log_z_and_samples("--jobs", 2, "--output", "shared") == (log_z, samples)
    assert log_z_and_samples("--seed", 2)[1] != samples


@pytest.mark.slow
def test_the_json_gives_the_volume_of_an_external_prior():
    info = sampled("lambda m: 0.0 * m") | {"prior": {"constant": "lambda m: 7 + 0 * m"}}
    (run,) = covlike_json("evidence", save(info), "--live-points", 102)["runs"]
    assert (run["log_prior_volume"], run["log_z"]) == pytest.approx((7, 0), abs=1e-6)


@pytest.mark.slow
def test_a_periodic_parameter_whose_peak_lies_on_the_seam():
    info = {
        "likelihood": {"angle": "lambda phi: 4 * np.cos(phi)"},
        "params": {"phi": {"prior": [0, 2 * math.pi], "periodic": True}},
    }
    if not hasattr(ParamBounds(), "periodic"):
        pytest.skip("this GetDist knows no periodic parameters")
    (run,) = covlike_json("evidence", save(info), *QUICK)["runs"]
    assert run["log_z"] == pytest.approx(math.log(special.i0(4)), abs=3 * run["log_z_error"])
    samples = loadMCSamples(f"./{run['samples']}", no_cache=True)
    assert samples.ranges.periodic == {"phi"} and samples.getUpper("phi") == 2 * math.pi


@pytest.mark.slow
def test_an_inherited_prior_a_reparametrisation_and_a_hard_cut():
    Path("nuisance.py").write_text(
        "from cobaya import Likelihood\n"
        "class Offset(Likelihood):\n"
        "    params = {'b': {'prior': {'dist': 'norm', 'loc': 0, 'scale': 0.5}}}\n"
        "    def logp(self, b, **others):\n"
        "        return -b\n"
    )
    like = block(normalized=True, model="lambda m, b: [m + b] * 4")
    info = {
        "likelihood": {"like": like, "nuisance.Offset": {"python_path": "."}},
        "params": {"log_m": {"prior": [-2, 1], "drop": True}, "m": "lambda log_m: np.exp(log_m)"},
        "prior": {"cut": "lambda m, b: np.log(m + b < 0.6)"},
    }
    (run,) = covlike_json("evidence", save(info), *QUICK)["runs"]

    def integral(function):
        def integrand(b, log_m):
            return function(math.exp(log_m), b) * math.exp(-2 * b**2)

        return integrate.dblquad(integrand, -2, 1, -6, lambda log_m: 0.6 - math.exp(log_m))[0]

    def likelihood(m, b):
        return math.exp(-sum((d - m - b) ** 2 for d in DATA) / 2 - b) / (2 * math.pi) ** 2

    exact = math.log(integral(likelihood) / integral(lambda m, b: 1))
    assert run["log_z"] == pytest.approx(exact, abs=3 * run["log_z_error"])


def test_a_run_with_no_free_parameter_stores_its_likelihood():
    info = fixed(block(normalized=True), m=0.5)
    printed = covlike("evidence", save(info), "--json")
    exact = stats.norm.logpdf(DATA, 0.5).sum()
    assert f"run.yaml: ln Z = {exact:.3f} +- 0.000" in printed.err
    stored = yaml.safe_load(Path("run.evidence.logZ").read_text())
    assert (stored["run"], stored["logZ"]) == ("run.yaml", pytest.approx(exact))


SIMS = {"n_sims": 20, "n_params": 1}
FEW = {"n_sims": 6, "n_params": 1}  # so few that exact_coverage has no constant
TEMPLATES = {"model": "lambda m: [1.0, 2, 3, 4]", "sigma": 1}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([block("TDistribution", **SIMS, normalized=True)], [block(normalized=True)]),
        ([block("HyperparameterMatrix")], [block()]),
        ([block("HyperparameterMatrix", form="hartlap", **SIMS)], [block("Hartlap", **SIMS)]),
        ([block(data=DATA[2:]), block(data=DATA[:2])], [block()]),
        ([block("ExactCoverage", **FEW)], [block("ExactCoverage", **FEW)]),
        ([block(templates=TEMPLATES)], [block()]),
        ([{"external": "lambda m: -m"}, block()], [block(), {"external": "lambda m: -m"}]),
    ],
)
def test_runs_whose_constants_cancel_are_compared(first, second):
    found = covlike_json("evidence", *run_files(fixed(*first), fixed(*second, m=1.0)))
    assert found["log_bayes_factor"] == found["runs"][0]["log_z"] - found["runs"][1]["log_z"]


def test_the_table_names_the_favoured_run():
    files = run_files(fixed(m=2.0), fixed(m=0.0))
    found = covlike_json("evidence", *files)
    assert found["log_bayes_factor"] == pytest.approx(2 * sum(DATA) - 8)
    text = covlike("evidence", *files).text
    assert "ln K = -4.40" in text and "the evidence for run1.yaml is very strong" in text
    assert "leaves out the normalising constant of like0" in text


CORRECTED = {"class": "covlike_cobaya.Corrected", "wraps": "lambda m: -m * m", "n_data": 4}


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (block(normalized=True), block(), "different constants"),
        (block("Hartlap", **SIMS), block(), "different constants"),
        (block(covariance_scale=2), block(), "different constants"),
        (block(known_covariance=np.eye(4).tolist()), block(), "different constants"),
        (block("ExactCoverage", **FEW), block("ExactCoverage", n_sims=5, n_params=1), "constants"),
        (block(select={"indices": [0, 1]}, normalized=True), block(normalized=True), "2 and 4"),
        (block(data=[-d for d in DATA], normalized=True), block(normalized=True), "other values"),
        (block(compression=[[1, 1, 0, 0]]), block(compression=[[0, 0, 1, 1]]), "other values"),
        ({"external": "lambda m: -m"}, {"external": "lambda m: 1 - m"}, "cannot see"),
        (
            {**CORRECTED, "form": "hartlap", "n_sims": 20},
            {**CORRECTED, "form": "t_distribution", "n_sims": 20},
            "cannot see",
        ),
    ],
)
def test_runs_whose_constants_or_data_differ_are_refused(first, second, message):
    assert message in refusal("evidence", *run_files(fixed(first), fixed(second)))
    assert not list(Path().glob("*.txt"))


@pytest.mark.slow
def test_only_one_calibration_gives_a_bayes_factor():
    def at_two_points(first, second):
        """Runs with nothing to sample, whose ln Z is their ln L."""
        return run_files(
            {"likelihood": first["likelihood"], "params": {"a": 1, "b": 0.5}},
            {"likelihood": second["likelihood"], "params": {"a": 1, "b": 0.4}},
        )

    def assert_is_the_bayes_factor(info, matrix):
        found = covlike_json("evidence", *at_two_points(info, info))["log_bayes_factor"]
        residuals = wave.DATA - np.array([[1, 0.5], [1, 0.4]]) @ wave.JACOBIAN.T
        chi2 = (residuals @ np.linalg.inv(matrix) * residuals).sum(axis=1)
        assert found == pytest.approx((chi2[1] - chi2[0]) / 2)

    run = wave.wave_in_files()
    no_file = run.info("Calibrated", normalized=True)
    smaller = calibrated_run(run.info("Calibrated", normalized=True, run_params={"b": 0.4}))
    larger = calibrated_run(no_file)
    for other in smaller, no_file:
        message = refusal("evidence", *at_two_points(larger, other))
        assert "different calibrations of the data of toy" in message
    with np.load(larger["likelihood"]["toy"]["calibration"]) as stored:
        assert_is_the_bayes_factor(larger, stored["covariance"])
    assert_is_the_bayes_factor(no_file, calibrate(wave.draw(28, 1), x=wave.X).covariance)


def test_a_prior_that_cobaya_refuses_is_bad_input():
    assert "mproper" in refusal("evidence", save(sampled(block(), (0, math.inf))), *QUICK)


def test_without_the_extra_it_gives_the_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "nautilus", None)
    assert 'pip install "covlike-cobaya[evidence]"' in refusal("evidence", save(fixed()))


def test_ctrl_c_stops_it_while_a_network_trains(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("sklearn.neural_network.MLPRegressor._backprop", interrupt)
    assert "interrupted" in covlike("evidence", save(sampled(block())), *QUICK, status=130).err
    assert not list(Path().glob("*.txt"))


def test_samples_replace_nothing_unasked():
    Path("chains").mkdir()
    mine = [Path("chains/fit.1.txt"), Path("chains/fit.evidence.txt")]
    for file in mine:
        file.write_text("mine")
    info = {**fixed(), "output": "chains/fit"}
    roots = [run["samples"] for run in covlike_json("evidence", *run_files(info, info))["runs"]]
    assert roots == ["chains/fit.evidence-2", "chains/fit.evidence-3"]
    for flags, message in [
        (["--output", "chains/fit.evidence"], "pass --force"),
        (["--output", "chains/fit", "--force"], "part of a chain"),
        (["--output", "chains/fit.1.txt/below"], "cannot write"),
        (["--output", "a", "--output", "b"], "once for each"),
        (["--live-points", "5"], "--live-points must be"),
        (["--seed", "-1"], "--seed must be"),
    ]:
        assert message in refusal("evidence", save(info), *flags)
    assert [file.read_text() for file in mine] == ["mine", "mine"]
    covlike("evidence", save(info), "--force")
    assert [file.read_text() == "mine" for file in mine] == [True, False]


def test_the_jeffreys_scale():
    def strength(bayes_factor):
        like = {"external": "lambda m: m"}
        files = run_files(fixed(like, m=math.log(bayes_factor)), fixed(like, m=0.0))
        return covlike_json("evidence", *files)["jeffreys"]

    words = [strength(k) for k in (1, 2.9, 3.1, 11, 31, 101, 1 / 20)]
    assert words == ["weak", "weak", "substantial", "strong", "very strong", "decisive", "strong"]
