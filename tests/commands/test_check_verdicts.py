"""`covlike check` fails runs that are wrong, passes sound ones, and says why."""

import importlib.util
import itertools
import json

import numpy as np
import pytest
from check_support import QUICK, box, check, covlike, own_row
from cobaya import Theory
from support import random_covariance, run_tool
from toy import Line

from covlike_cobaya import InputError
from covlike_cobaya.commands.check_plot import draw
from covlike_cobaya.commands.check_text import report_text
from covlike_cobaya.diagnostics.check import check_run
from covlike_cobaya.diagnostics.parallel import Evaluator

LINE = Line.draw(15, 200)
TRUE = LINE.x + 0.5
MEASURED = ("--no-plot", "--splits", "30")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def checked(info, **settings):
    with Evaluator(info) as run:
        return check_run(run, **{"n_splits": 4, **settings})


def line_with(noise):
    """A line whose data and simulations are the rows of ``noise``."""
    x = np.linspace(0, 1, noise.shape[1])
    return Line(x, x + 0.5 + noise[0], x + 0.5 + noise[1:])


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("matching_prior", {}),
        ("matching_gaussian", {"known_covariance": 0.1 * np.eye(15)}),
        ("t_distribution", {"covariance_prior": {"covariance": np.eye(15)}}),
    ],
)
def test_a_fit_that_is_too_good_fails(form, options):
    survey = TRUE + (LINE.data - TRUE) / 4  # 16 times the simulations' volume
    for data in survey, TRUE:
        found = checked(LINE.info(form, data=data, **options))
        assert not found.passed
        assert "too good" in found.recommendation
        assert "covariance_scale" in found.recommendation
    scaled = checked(LINE.info(form, data=survey, covariance_scale=1 / 16, **options))
    assert not scaled.likelihoods["line"].fit_too_good


def test_the_verdict_comes_first_and_says_when_the_form_does_not_matter():
    printed = covlike(Line.draw(4, 600).info("hartlap"), *QUICK).out
    assert printed.startswith("Verdict: passed.\nRecommendation: line: keep Hartlap.")
    assert "the correction does not matter here" in printed.split("\n\n")[0]
    printed = covlike(Line.draw(20, 45).info("hartlap"), *QUICK).out
    assert printed.startswith("Verdict: NOT PASSED.\nRecommendation: line: use MatchingPrior")
    assert "does not matter" not in printed


def test_the_gain_from_calibrating_is_given_where_there_is_one():
    rng = np.random.default_rng(0)
    white = line_with(rng.normal(size=(81, 60)))
    gain = (found := checked(white.info())).likelihoods["line"].calibration_gain_percent
    assert gain == pytest.approx(100 * (1 - (20 / 78) ** 0.5), abs=8)  # nearly all that was lost
    assert "use Calibrated, which is tighter" in found.recommendation
    axes = np.linalg.qr(rng.normal(size=(20, 20)))[0]
    rough = line_with(rng.normal(size=(61, 20)) * np.geomspace(1e-3, 1, 20) @ axes)
    assert "Calibrated" not in checked(rough.info()).recommendation


def test_the_worst_parameter_fails_a_run_whose_average_covers():
    noise = np.random.default_rng(0).normal(size=(401, 2))
    prior = {"covariance": np.diag([0.45, 2.2]), "dof": 1e7}  # too small for m, too large for c
    info = line_with(noise).info(
        "t_distribution", model="lambda m, c: [m, c]", covariance_prior=prior
    )
    report = check(info, *MEASURED)
    held = own_row(report)["held_out"]
    assert held["coverage"] == pytest.approx(0.683, abs=0.03)
    assert held["worst_parameter"] == "m"
    assert held["worst_coverage"] == pytest.approx(0.498, abs=0.05)  # erf(√(0.45/2))
    assert not report["passed"]
    assert "for m" in report["recommendation"]


@pytest.mark.parametrize(("shift", "factor"), [(0.5, 1), (0, 1.25)])
def test_halves_that_differ_fail(shift, factor):
    sims = LINE.sims.copy()
    sims[100:] = TRUE + shift + factor * (sims[100:] - TRUE)
    found = checked(LINE.info(simulations=sims))
    assert "first and second half" in " ".join([found.recommendation, *found.other_problems])
    assert checked(LINE.info()).passed


def test_skewness_fails_only_where_it_spoils_the_coverage():
    noise = np.random.default_rng(0).gamma(3, size=(801, 30)) - 3
    printed = report_text(checked(line_with(noise).info(), n_splits=30))
    assert printed.startswith("Verdict: passed")
    assert "FAILED" not in printed
    assert "the measured coverage is right" in printed
    assert "skewed bins: 0-" in printed
    wild = np.exp(1.5 * np.random.default_rng(0).normal(size=(801, 3)))
    printed = report_text(checked(line_with(0.1 * (wild - wild.mean(axis=0))).info(), n_splits=30))
    assert "Gaussianity: FAILED" in printed
    assert printed.startswith("Verdict: NOT PASSED")


def test_counts_are_judged_for_the_average_and_left_out_bins_are_named():
    rng = np.random.default_rng(0)
    means = np.r_[np.full(4, 0.5), np.full(8, 30.0)]
    info = line_with(rng.poisson(means, (601, 12)) - means).info()
    block = info["likelihood"]["line"]
    block.update(
        simulations=rng.poisson(means, (600, 12)),
        model=f"lambda m, c: m * np.array({means.tolist()}) + c",
    )
    block["data"] = rng.poisson(means)
    printed = " ".join(covlike(info, *QUICK).out.split())
    assert "sparse in bins 0-3" in printed
    assert "with the 4 flagged bins left out" in printed
    assert "with all bins" in printed
    block.update(data=rng.poisson(means, (25, 12)).mean(axis=0), covariance_scale=1 / 25)
    printed = covlike(info, *MEASURED).out
    assert printed.startswith("Verdict: passed")
    assert "Gaussianity of an average of 25 patches: passed" in printed


def test_jackknife_rows_are_held_out_and_bootstrap_rows_are_not():
    patches = LINE.sims[:80]
    left_out = (patches.sum(axis=0) - patches) / 79
    options = {"data": patches.mean(axis=0), "resampling": "jackknife"}
    found = checked(LINE.info(simulations=left_out, **options), n_splits=30)
    same = LINE.info(simulations=patches, data=options["data"], covariance_scale=1 / 80)
    assert found.passed
    assert found.likelihoods["line"].own.sigma == pytest.approx(
        checked(same).likelihoods["line"].own.sigma
    )
    assert found.likelihoods["line"].own.held_out.coverage == pytest.approx(0.68, abs=0.07)
    drawn = patches[np.random.default_rng(0).integers(80, size=(500, 80))].mean(axis=1)
    info = LINE.info(
        "hartlap", simulations=drawn, **options | {"resampling": "bootstrap"}, n_patches=80
    )
    one = (found := checked(info)).likelihoods["line"]
    assert one.n_sims == 69  # 1 + 1/(1/79 + 1/499)
    assert one.held_out is one.gaussianity is one.halves is None
    assert "none can serve as independent data" in " ".join(one.notes)
    assert "use MatchingPrior" in found.recommendation
    with pytest.raises(InputError, match="measure-at"):
        checked(info, measure_at=40)


def test_a_theorys_own_error_is_shown():
    class Broken(Theory):
        params = {"m": None, "c": None}  # noqa: RUF012

        def calculate(self, state, want_derived=True, **params):
            raise ValueError("the table of transfer functions is missing")

        def get_line(self):
            return self.current_state["line"]

    with pytest.raises(InputError, match="transfer functions is missing") as error:
        checked(LINE.info(model={"theory": "line"}) | {"theory": {"broken": Broken}})
    assert "ref" not in str(error.value).split()


def test_sound_runs_pass():
    """benchmarks/bench_check.py has 200 of many kinds."""
    runs = [Line.draw(*sizes, seed) for sizes in [(8, 30), (30, 60)] for seed in range(3)]
    assert all(checked(line.info("exact_coverage"), n_splits=10).passed for line in runs)


def test_the_plot_has_each_block_against_x_and_no_gaps_or_overlaps():
    rng, k = np.random.default_rng(0), np.geomspace(0.01, 1, 8)
    np.savetxt("data.txt", np.c_[k, 1 + rng.normal(size=(8, 2))])
    block = LINE.block(
        data={"file": "data.txt", "columns": [1, 2], "x": 0},
        model="lambda m, c: np.repeat([m, c], 8)",
        select={"x_max": [1, 0.3]},
        simulations=None,
        covariance=random_covariance(rng, 16),
        n_sims=50,
    )
    found = checked({"likelihood": {"pk": block}, "params": {"m": box(-9, 9), "c": box(-9, 9)}})
    figure = draw(found)
    figure.draw_without_rendering()
    fitted = [line for axes in figure.axes for line in axes.lines if line.get_label() == "best fit"]
    for line, x, name in zip(fitted, [k, k[k <= 0.3]], "mc", strict=True):
        assert line.get_xdata() == pytest.approx(x)
        assert line.get_ydata() == pytest.approx(found.parameters[name].best_fit)
    assert all(axes.has_data() for axes in figure.axes)
    boxes = [axes.get_tightbbox() for axes in figure.axes]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.skipif(not importlib.util.find_spec("mpi4py"), reason="needs mpi4py and mpich")
def test_mpirun_gives_the_same_report_once():
    alone = check(LINE.info(model="lambda m, c: np.exp(m * np.linspace(0, 1, 15)) + c"))
    command = "mpirun", "-n", 2, "covlike", "check", "run.yaml", "--json", *QUICK
    assert json.loads(run_tool(*command, env={"COBAYA_NOMPI": None}).stdout) == alone
    assert "--jobs must be" in covlike(LINE.info(), "--jobs", "0", status=2).err
