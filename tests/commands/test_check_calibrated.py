"""`covlike check` and `covlike mocks` on Calibrated with no file, and on simulations in groups."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from calibrated_runs import JACOBIAN, X, draw, draw_groups, one_line_run
from check_support import QUICK, check, covlike, own_row
from cobaya.yaml import yaml_load_file

from covlike_cobaya import core, stats
from covlike_cobaya.diagnostics.mocks import fit_mocks, summarize
from covlike_cobaya.diagnostics.mocks.held_out import Mocks
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.stats.calibration import any_model

MATCHING = {"class": "covlike_cobaya.MatchingPrior", "n_params": 2}
WEIGHTED = {
    "class": "covlike_cobaya.HyperparameterMatrix",
    "datasets": {"low": "0:12", "high": "12:30"},
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_is_recommended_where_it_is_tighter_and_gives_what_was_promised():
    report = check(one_line_run(45, **MATCHING), "--no-plot")
    assert report["passed"]
    assert report["recommendation"].startswith("toy: use Calibrated, which is tighter.")
    promised = report["likelihoods"]["toy"]["with_calibrated"]
    weighted = np.linalg.solve(stats.calibrate(draw(45, 1), x=X).covariance, JACOBIAN)
    errors = np.linalg.inv(JACOBIAN.T @ weighted).diagonal() ** 0.5
    assert list(promised["sigma"].values()) == pytest.approx(errors, rel=1e-3)
    followed = check(one_line_run(45))
    assert followed["recommendation"].startswith("toy: keep Calibrated.")
    assert own_row(followed, "toy")["held_out"] == promised["held_out"]
    assert "Calibrated" not in check(one_line_run(600, **MATCHING))["recommendation"]


def test_a_calibration_that_is_too_small_fails(monkeypatch):
    honest = stats.calibrate

    def too_small(rows, jacobian=None, **options):
        result = honest(rows, jacobian, **options)
        return result if jacobian is not None else replace(result, covariance=result.covariance / 3)

    monkeypatch.setattr(stats, "calibrate", too_small)
    report = check(one_line_run(100))
    assert not report["passed"]
    assert report["recommendation"].startswith("toy: run `covlike calibrate`.")
    assert own_row(report, "toy")["held_out"]["coverage"] < 0.52
    assert "Calibrated" not in check(one_line_run(45, **MATCHING))["recommendation"]


def test_weights_on_a_noisy_covariance_are_sent_to_the_form_calibrated():
    report = check(one_line_run(45, **WEIGHTED, form="hartlap"))
    assert "Use form: calibrated" in report["recommendation"]
    followed = check(one_line_run(45, **WEIGHTED, form="calibrated"))
    assert followed["passed"]
    assert own_row(followed, "toy")["held_out"]["coverage"] == pytest.approx(0.683, abs=0.1)


def test_weights_that_would_undo_the_widening_of_a_sample_covariance_fail(monkeypatch):
    """With no smooth candidate on offer, the sample covariance is widened as a whole."""
    real = any_model.list_candidates
    monkeypatch.setattr(any_model, "list_candidates", lambda *args: real(*args)[-1:])
    report = check(one_line_run(50, **WEIGHTED, form="calibrated"))
    assert "hold the truth at a rate of" in report["recommendation"]
    assert not report["passed"]
    with pytest.warns(UserWarning, match="Free weights will undo that"):
        core.load_likelihood(one_line_run(50, **WEIGHTED, form="calibrated")["likelihood"]["toy"])


def test_pairs_fail_until_a_calibration_is_told_of_them():
    pairs = draw_groups(80, 1)
    for options in MATCHING, {}, {**MATCHING, "groups": 2}:
        report = check(one_line_run(simulations=pairs, **options))
        assert not report["passed"]
        assert "not independent" in report["recommendation"]
        assert "groups" in report["recommendation"]
    printed = covlike(one_line_run(simulations=pairs, groups=2), *QUICK).out
    assert printed.startswith("Verdict: passed.")
    assert "Each group of simulations was held out whole" in printed


def test_the_paired_run_of_the_awkward_ones(real_data, monkeypatch):
    folder = real_data / "awkward_runs"
    info = yaml_load_file(str(folder / "paired_mocks.yaml"))
    info["likelihood"]["toy"]["path"] = str(folder)
    assert "groups: 2" in check(info)["recommendation"]
    info["likelihood"]["toy"] |= {"class": "covlike_cobaya.Calibrated", "groups": 2}
    assert check(info)["passed"]


def test_a_file_of_release_0_2_passes_only_alone(tmp_path):
    stored = Path(__file__).parents[1] / "likelihoods/calibration_format_1"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    info = yaml_load_file("run_calibrated.yaml")
    assert check(info)["passed"]
    info["likelihood"]["tight"] = "lambda a: -0.5 * ((a - 1) / 0.01) ** 2"
    assert "made by release 0.2" in check(info)["recommendation"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options", [MATCHING, {}, {**WEIGHTED, "form": "calibrated"}], ids=["S", "plain", "weighted"]
)
def test_a_fitted_mock_and_its_partner_are_both_left_out(options):
    pairs = draw_groups(60, 1)
    info = one_line_run(simulations=pairs, groups=2, **options)
    with Evaluator(info) as run:
        (at,) = run.evaluate(np.ones((1, len(run.names))), "a point")
        like = Mocks.of(run.likelihoods, at, 0).as_data(7, run.likelihoods)["toy"]
    assert np.array_equal(like.dataset.data, pairs[7])
    if options == MATCHING:
        expected = np.cov(np.delete(pairs, [6, 7], axis=0).T)
    else:
        others = np.delete(pairs, [6, 7, 26, 27, 46, 47], axis=0)
        block = one_line_run(simulations=others, groups=2)["likelihood"]["toy"]
        expected = core.load_likelihood(block).density.matrix()
    assert like.density.matrix() == pytest.approx(expected)


def test_mocks_fails_on_pairs_or_counts_each_as_one():
    pairs = draw_groups(60, 1)
    unaware = summarize(fit_mocks(one_line_run(simulations=pairs), max_mocks=10))
    assert "not independent" in " ".join(unaware.problems)
    summary = summarize(fit_mocks(one_line_run(simulations=pairs, groups=2)))
    assert not summary.problems
    found = summary.parameters["a"]
    assert found.bias_error == pytest.approx(found.scatter / 30**0.5)
