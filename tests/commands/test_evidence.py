"""`covlike evidence` against closed forms and quadrature, its refusals and its files."""

import json
import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from getdist import loadMCSamples
from scipy import integrate, stats
from support import ROOT

from covlike_cobaya.commands.main import main
from covlike_cobaya.diagnostics.evidence_ratio import jeffreys

EXAMPLES = ROOT / "yaml_examples/hyperparameters"
LINE = runpy.run_path(str(EXAMPLES / "straight_line.py"))
QUICK = ("--live-points", "150")
DATA = [0.3, -0.2, 1.1, 0.6]


@pytest.fixture
def evidence(tmp_path, monkeypatch, capsys):
    """Call it with runs and flags; it returns the JSON, or the message if the status is 2."""
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0):
        argv = ["evidence", "--json"]
        for i, word in enumerate(words):
            if isinstance(word, dict):
                Path(f"run{i}.yaml").write_text(yaml.safe_dump(word))
                word = f"run{i}.yaml"
            argv.append(str(word))
        found = main(argv)
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status else json.loads(out)

    return call


def block(name="Gaussian", data=DATA, **options):
    covariance = np.eye(len(data)).tolist()
    like = {"data": data, "covariance": covariance, "model": f"lambda m: [m] * {len(data)}"}
    if name == "HyperparameterMatrix":
        like["datasets"] = {"a": "0:2", "b": "2:4"}
    return {"class": f"covlike_cobaya.{name}", **like, **options}


def fixed(*blocks, m=0.0):
    """A run with nothing to sample, whose ln Z is its ln L."""
    blocks = blocks or [block()]
    weighted = any("datasets" in like for like in blocks)
    params = {"m": m, **({"alpha_a": 1, "alpha_b": 1} if weighted else {})}
    return {"likelihood": {f"like{i}": b for i, b in enumerate(blocks)}, "params": params}


def test_the_examples_agree_with_quadrature(evidence, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    files = [EXAMPLES / "line_weighted.yaml", EXAMPLES / "line_plain.yaml"]
    found = evidence(*files, *QUICK, "--output", tmp_path / "w", "--output", tmp_path / "p")
    data = LINE["draw"](LINE["CASES"]["understated, correlated"], 0)
    exact = [LINE["log_z_by_quadrature"](*data, weighted) for weighted in (True, False)]
    assert [run["log_z"] for run in found["runs"]] == pytest.approx(exact, abs=0.15)
    assert found["log_bayes_factor"] == pytest.approx(exact[0] - exact[1], abs=0.2)
    assert (found["jeffreys"], found["favors"]) == ("decisive", str(files[0]))
    samples = loadMCSamples(str(tmp_path / "w"), no_cache=True)
    assert abs(samples.mean("alpha_first") - 1 / 25) < samples.std("alpha_first") < 0.06


def test_the_systematic_case_shows_both_modes(evidence):
    data = LINE["draw"](LINE["CASES"]["systematic, correlated"], 3)
    (run,) = evidence(LINE["run_info"](*data), "--live-points", 200)["runs"]
    assert run["log_z"] == pytest.approx(LINE["log_z_by_quadrature"](*data), abs=0.15)
    samples = loadMCSamples(f"./{run['samples']}", no_cache=True)
    middle = samples["m"] / 2 + samples["c"]  # the lines pass through 0.75 and 1.5 at x = 1/2
    low, between, high = (samples.mean(abs(middle - y) < 0.15) for y in (0.75, 1.125, 1.5))
    assert min(low, high) > max(0.1, 3 * between)


def test_one_parameter_with_a_normal_prior_and_a_rejected_region(evidence):
    info = {
        "likelihood": {"cut": "lambda x: -((x - 1) ** 2) / 8 if x > 0 else -np.inf"},
        "params": {
            "x": {"prior": {"dist": "norm", "loc": 0, "scale": 1.5}, "latex": r"\xi"},
            "twice": {"derived": "lambda x: 2 * x", "min": 0},
        },
    }
    (run,) = evidence(info, *QUICK)["runs"]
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


def test_the_seed_fixes_the_result(evidence):
    info = sampled("lambda m: 0.0 * m")
    (first,) = (run["log_z"] for run in evidence(info, "--live-points", 102)["runs"])
    flags = "--jobs", 2, "--output", "run1.evidence"  # nor does the number of processes matter
    (again,) = (run["log_z"] for run in evidence(info, "--live-points", 102, *flags)["runs"])
    (other,) = evidence(info, "--live-points", 102, "--seed", 2)["runs"]
    assert first == again == pytest.approx(0, abs=1e-9)  # a plateau
    points = [Path(f"{root}.txt").read_text() for root in ("run0.evidence", "run1.evidence")]
    assert points[0] == points[1] != Path(f"{other['samples']}.txt").read_text()


@pytest.mark.parametrize("width", [3, 0.6])  # the narrow one is too rare for plain draws
def test_an_external_prior_is_normalised(evidence, width):
    info = {**fixed(block(normalized=True)), "params": {"m": [-20, 20]}}
    info["prior"] = {"near_zero": f"lambda m: 7 - (m / {width}) ** 2 / 2"}
    (run,) = evidence(info, *QUICK)["runs"]
    exact = stats.multivariate_normal.logpdf(DATA, cov=np.eye(4) + width**2)
    assert run["log_z"] == pytest.approx(exact, abs=3 * run["log_z_error"])
    volume = 7 + math.log(width * math.sqrt(2 * math.pi) / 40)
    assert run["log_prior_volume"] == pytest.approx(volume, abs=0.1)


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
def test_runs_whose_constants_cancel_are_compared(evidence, first, second):
    found = evidence(fixed(*first), fixed(*second, m=1.0))
    assert found["log_bayes_factor"] == found["runs"][0]["log_z"] - found["runs"][1]["log_z"]


def test_the_table_names_the_favoured_run(evidence, capsys):
    found = evidence(fixed(m=2.0), fixed(m=0.0))
    assert found["log_bayes_factor"] == pytest.approx(2 * sum(DATA) - 8)
    assert main(["evidence", "run0.yaml", "run1.yaml"]) == 0
    text = capsys.readouterr().out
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
def test_runs_whose_constants_or_data_differ_are_refused(evidence, first, second, message):
    assert message in evidence(fixed(first), fixed(second), status=2)
    assert not list(Path().glob("*.txt"))


def sampled(like, prior=(0, 1)):
    return {"likelihood": {"like": like}, "params": {"m": {"prior": list(prior)}}}


@pytest.mark.parametrize(
    ("info", "message"),
    [
        (fixed(block(templates={"vectors": [[1, 2, 3, 4]]})), "flat priors, which are improper"),
        (fixed(block(templates={"model": TEMPLATES["model"]})), "flat priors, which are improper"),
        (sampled(block(), (0, math.inf)), "mproper"),
        (sampled("lambda m: np.nan * m"), "is nan"),
        (sampled(block(model="lambda m: [m][1]")), "raised IndexError"),
        (sampled("lambda m: -np.inf"), "were rejected"),
    ],
)
def test_a_run_with_no_evidence_is_refused(evidence, info, message):
    assert message in evidence(info, *QUICK, status=2)


def test_without_the_extra_it_gives_the_install_line(evidence, monkeypatch):
    monkeypatch.setitem(sys.modules, "nautilus", None)
    assert 'pip install "covlike-cobaya[evidence]"' in evidence(fixed(), status=2)


def test_ctrl_c_stops_it_while_a_network_trains(evidence, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("sklearn.neural_network.MLPRegressor._backprop", interrupt)
    assert "interrupted" in evidence(sampled(block()), *QUICK, status=130)
    assert not list(Path().glob("*.txt"))


def test_samples_replace_nothing_unasked(evidence):
    Path("chains").mkdir()
    mine = [Path("chains/fit.1.txt"), Path("chains/fit.evidence.txt")]
    for file in mine:
        file.write_text("mine")
    info = {**fixed(), "output": "chains/fit"}
    roots = [run["samples"] for run in evidence(info, info)["runs"]]
    assert roots == ["chains/fit.evidence-2", "chains/fit.evidence-3"]
    for flags, message in [
        (["--output", "chains/fit.evidence"], "pass --force"),
        (["--output", "chains/fit", "--force"], "part of a chain"),
        (["--output", "chains/fit.1.txt/below"], "cannot write"),
        (["--output", "a", "--output", "b"], "once for each"),
        (["--live-points", "5"], "--live-points must be"),
        (["--seed", "-1"], "--seed must be"),
    ]:
        assert message in evidence(info, *flags, status=2)
    assert [file.read_text() for file in mine] == ["mine", "mine"]
    evidence(info, "--force")
    assert [file.read_text() == "mine" for file in mine] == [True, False]


def test_the_jeffreys_scale():
    words = [jeffreys(math.log(k)) for k in (1, 2.9, 3.1, 11, 31, 101, 1 / 20)]
    assert words == ["weak", "weak", "substantial", "strong", "very strong", "decisive", "strong"]
