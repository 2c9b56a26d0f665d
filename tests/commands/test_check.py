"""`covlike check`: its flags, text, JSON and plot. tests/diagnostics/check tests its figures."""

import itertools
import json
import re
from pathlib import Path

import emulated
import numpy as np
import pytest
from command_line import calibrated_run, covlike, covlike_json, refusal
from matplotlib.figure import Figure
from runs import Run, save, uniform
from support import CLASSES, ROOT, WITH_MPI, needs_mpi, random_covariance, run_tool
from toys.line import PARAMS, Line, line_with
from toys.wave import WEIGHTED, wave, wave_in_files

LINE = Line.draw(8, 30)
QUICK = ("--no-plot", "--splits", 4)


def report(info, *flags):
    """The report's text, on one line."""
    return covlike("check", save(info), *(flags or QUICK)).text


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved during the test."""
    saved, savefig = [], Figure.savefig

    def keep(figure, *args, **kwargs):
        saved.append(figure)
        savefig(figure, *args, **kwargs)

    monkeypatch.setattr(Figure, "savefig", keep)
    return saved


@pytest.mark.slow
def test_the_verdict_comes_first_and_says_when_the_form_does_not_matter():
    printed = covlike("check", save(Line.draw(4, 600).info("Hartlap")), *QUICK)
    first_paragraph = " ".join(printed.out.split("\n\n")[0].split())
    assert first_paragraph.startswith("Verdict: passed. Recommendation: line: keep Hartlap.")
    assert "the correction does not matter here" in first_paragraph
    text = report(Line.draw(20, 45).info("Hartlap"))
    assert text.startswith("Verdict: NOT PASSED. Recommendation: line: use MatchingPrior")
    assert "does not matter" not in text


def test_the_text_says_what_could_not_be_measured():
    text = report(LINE.info("ExactCoverage", simulations=None, covariance=LINE.cov, n_sims=11))
    assert "from theory only" in text
    assert "Too few simulations for Percival2014, MatchingGaussian, MatchingPrior" in text
    text = report(LINE.info("Gaussian", simulations=None, covariance=LINE.cov))
    assert "if the covariance is exact" in text


@pytest.mark.slow
def test_the_text_gives_the_weight_of_a_covariance_prior():
    info = Line.draw(30, 22).info("TDistribution", covariance_prior={"covariance": np.eye(30)})
    assert "covariance_prior: dof" in report(info, "--splits", 2)


def test_the_text_fails_skewed_simulations_only_where_they_spoil_the_coverage():
    noise = np.random.default_rng(0).gamma(3, size=(801, 30)) - 3
    np.save("sims.npy", line_with(noise).sims)
    text = report(line_with(noise).info(simulations="sims.npy"), "--no-plot", "--splits", 30)
    assert "Gaussianity: NOT PASSED" not in text and "Independence" not in text
    assert "the measured coverage is right" in text
    assert "skewed bins: 0-" in text
    wild = np.exp(1.5 * np.random.default_rng(0).normal(size=(801, 3)))
    text = report(line_with(0.1 * (wild - wild.mean(axis=0))).info(), "--no-plot", "--splits", 30)
    assert "Gaussianity: NOT PASSED" in text


def test_the_text_names_sparse_bins_and_the_number_of_patches():
    means = np.r_[np.full(4, 0.5), np.full(8, 30.0)]
    counts = np.random.default_rng(0).poisson(means, (601, 12))
    np.save("sims.npy", counts[1:])
    model = f"lambda m, c: m * np.array({means.tolist()}) + c"
    options = {"data": counts[0], "simulations": "sims.npy", "model": model}
    text = report(LINE.info(**options))
    assert "sparse in bins 0-3" in text
    assert "with the 4 flagged bins left out" in text
    assert "with all bins" in text
    text = report(LINE.info(**options, covariance_scale=1 / 25))
    assert "Gaussianity of an average of 25 patches: passed" in text


def corrected_run():
    wraps = "lambda m, c: -0.5 * (18 + (m - 1) ** 2 + c**2)"
    sizes = {"n_sims": 45, "n_data": 20, "n_params": 2}
    return Run("line", "Corrected", PARAMS, wraps=wraps, form="hartlap", **sizes).info()


def emulated_run(kind, **options):
    emulated.exact_emulator().save("emulator.npz")
    data = emulated.simulate([[1.5, 0]], 1)[0, 0]
    return Run("peaks", kind, emulated.RANGES, data=data, **options).info()


OTHER_CLASSES = {
    "corrected": corrected_run,
    "weighted": lambda: wave(45).info(**WEIGHTED, form="hartlap"),
    "calibrated": lambda: calibrated_run(wave_in_files().info()),
    "emulated covariance": lambda: emulated_run("EmulatedCovariance", emulator="emulator.npz"),
    "emulated mean": lambda: emulated_run(
        "Gaussian", model={"emulator": "emulator.npz"}, covariance=emulated.true_covariance(1.5, 0)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_CLASSES)
def test_every_class_gets_a_report_and_a_plot_with_no_empty_panel(name, figures):
    assert report(OTHER_CLASSES[name](), "--splits", 4).startswith("Verdict")
    (figure,) = figures
    assert all(axes.has_data() for axes in figure.axes)


@pytest.mark.slow
def test_the_plot_has_each_block_against_x_and_no_gaps_or_overlaps(figures):
    rng, k = np.random.default_rng(0), np.geomspace(0.01, 1, 8)
    np.savetxt("data.txt", np.c_[k, 1 + rng.normal(size=(8, 2))])
    info = LINE.info(
        run_params={"m": uniform(-9, 9), "c": uniform(-9, 9)},
        data={"file": "data.txt", "columns": [1, 2], "x": 0},
        model="lambda m, c: np.repeat([m, c], 8)",
        select={"x_max": [1, 0.3]},
        simulations=None,
        covariance=random_covariance(rng, 16),
        n_sims=50,
    )
    parameters = covlike_json("check", save(info))["parameters"]
    (figure,) = figures
    figure.draw_without_rendering()
    fitted = [line for axes in figure.axes for line in axes.lines if line.get_label() == "best fit"]
    for line, x, name in zip(fitted, [k, k[k <= 0.3]], "mc", strict=True):
        assert line.get_xdata() == pytest.approx(x)
        assert line.get_ydata() == pytest.approx(parameters[name]["best_fit"])
    assert all(axes.has_data() for axes in figure.axes)
    boxes = [axes.get_tightbbox() for axes in figure.axes]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.slow
def test_the_plot_marks_an_outlier_among_grouped_simulations(figures):
    noise = np.random.default_rng(0).normal(size=(121, 6))
    noise[1 + 100] += 15  # the first of its pair, and so the 50th of the 60 that are tested
    report(line_with(noise).info(groups=2), "--splits", 4)
    (figure,) = figures
    (panel,) = [axes for axes in figure.axes if "against the others" in axes.get_title()]
    (mark,) = [line for line in panel.lines if "σ)" in line.get_label()]
    last_bar = panel.patches[-1]
    assert mark.get_xdata()[0] == pytest.approx(last_bar.get_x() + last_bar.get_width())


@pytest.mark.slow
def test_plots_are_kept_and_results_repeat():
    info = LINE.info()
    info["likelihood"]["$second_"] = Line.draw(6, 40, seed=3).block()
    Path("run_check.png").write_text("mine")
    text = report(info, "--splits", 4)
    assert Path("run_check.png").read_text() == "mine"
    assert Path("run_check_2.png").read_bytes().startswith(b"\x89PNG")
    assert "Plot: run_check_2.png (run_check.png exists and is kept" in text
    assert text.startswith(report(info))
    assert not text.startswith(report(info, *QUICK, "--seed", 1))
    assert "--force" in refusal("check", "run.yaml", "--plot", "run_check.png")


@pytest.mark.parametrize(
    ("options", "flags", "message"),
    [
        ({"model": "lambda m, c: [m, c]"}, [], "returned 2 values"),
        ({"model": "lambda m, c: [m, c][7]"}, [], "raised IndexError"),
        ({}, ["--measure-at", "30"], "Use 9 to 29 for line"),
        ({}, ["--level", "68"], "--level must lie between 0 and 1"),
        ({}, ["--plot", "a.gif"], "must end in"),
        ({}, ["--jobs", "0"], "--jobs must be"),
    ],
)
def test_refusals(options, flags, message):
    assert message in refusal("check", save(LINE.info(**options)), *flags)
    assert not list(Path().glob("*.png"))


@pytest.mark.slow
def test_every_json_key_is_documented():
    def keys(value):
        if isinstance(value, list):
            return set().union(*map(keys, value))
        return set(value) | keys(list(value.values())) if isinstance(value, dict) else set()

    sims = LINE.sims.copy()
    sims[3] += 100
    info = LINE.info("TDistribution", simulations=sims, covariance_prior={"covariance": np.eye(8)})
    page = (ROOT / "docs/reference/commands.md").read_text("utf-8")
    in_backticks = " ".join(page.split("`")[1::2])
    found = keys(covlike_json("check", save(info), *QUICK))
    assert found - {"line", "m", "c", *CLASSES} <= set(re.findall(r"\w+", in_backticks))


@pytest.mark.slow
@needs_mpi
def test_mpirun_gives_the_same_report_once():
    info = Line.draw(15, 200).info(model="lambda m, c: np.exp(m * np.linspace(0, 1, 15)) + c")
    alone = covlike_json("check", save(info), *QUICK)
    command = "mpirun", "-n", 2, "covlike", "check", "run.yaml", "--json", *QUICK
    assert json.loads(run_tool(*command, env=WITH_MPI).stdout) == alone
