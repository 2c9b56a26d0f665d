"""`check_run` on Calibrated with no file, and on simulations in groups."""

import shutil
from dataclasses import replace

import pytest
from cobaya.yaml import yaml_load_file
from runs import check
from support import ROOT
from toys.wave import WEIGHTED, X, best_fit_and_errors, draw, draw_groups, wave

from covlike_cobaya import stats
from covlike_cobaya.stats.calibration import any_model

MATCHING = {"kind": "MatchingPrior", "n_params": 2}


@pytest.mark.slow
def test_it_is_recommended_where_it_is_tighter_and_gives_what_was_promised():
    found = check(wave(45).info(**MATCHING), n_splits=None)
    assert found.passed
    assert found.recommendation.startswith("toy: use Calibrated, which is tighter.")
    promised = found.likelihoods["toy"].with_calibrated
    _, errors = best_fit_and_errors(stats.calibrate(draw(45, 1), x=X).covariance)
    assert list(promised.sigma.values()) == pytest.approx(errors, rel=1e-3)
    followed = check(wave(45).info())
    assert followed.recommendation.startswith("toy: keep Calibrated.")
    assert followed.likelihoods["toy"].own.held_out == promised.held_out
    assert "Calibrated" not in check(wave(600).info(**MATCHING)).recommendation


@pytest.mark.slow
def test_a_calibration_that_is_too_small_fails(monkeypatch):
    honest = stats.calibrate

    def too_small(rows, jacobian=None, **options):
        result = honest(rows, jacobian, **options)
        return result if jacobian is not None else replace(result, covariance=result.covariance / 3)

    monkeypatch.setattr(stats, "calibrate", too_small)
    found = check(wave(100).info())
    assert not found.passed
    assert found.recommendation.startswith("toy: run `covlike calibrate`.")
    assert found.likelihoods["toy"].own.held_out.coverage < 0.52
    assert "Calibrated" not in check(wave(45).info(**MATCHING)).recommendation


def test_weights_on_a_noisy_covariance_are_sent_to_the_form_calibrated():
    found = check(wave(45).info(**WEIGHTED, form="hartlap"))
    assert "Use form: calibrated" in found.recommendation
    followed = check(wave(45).info(**WEIGHTED, form="calibrated"))
    assert followed.passed
    assert followed.likelihoods["toy"].own.held_out.coverage == pytest.approx(0.683, abs=0.1)


@pytest.mark.slow
def test_weights_that_would_undo_the_widening_of_a_sample_covariance_fail(monkeypatch):
    """With no smooth candidate on offer, the sample covariance is widened as a whole."""
    real = any_model.list_candidates
    monkeypatch.setattr(any_model, "list_candidates", lambda *args: real(*args)[-1:])
    found = check(wave(50).info(**WEIGHTED, form="calibrated"))
    assert "hold the truth at a rate of" in found.recommendation
    assert not found.passed
    with pytest.warns(UserWarning, match="Free weights will undo that"):
        wave(50).load(**WEIGHTED, form="calibrated")


@pytest.mark.slow
def test_pairs_fail_until_a_calibration_is_told_of_them():
    pairs = draw_groups(80, 1)
    for options in MATCHING, {}, {**MATCHING, "groups": 2}:
        found = check(wave().info(simulations=pairs, **options))
        assert not found.passed
        assert "not independent" in found.recommendation
        assert "groups" in found.recommendation
    found = check(wave().info(simulations=pairs, groups=2))
    assert found.passed
    assert found.likelihoods["toy"].n_groups == 40
    assert "held out whole" in " ".join(found.likelihoods["toy"].notes)


@pytest.mark.slow
def test_the_paired_run_of_the_awkward_ones(real_data):
    folder = real_data / "awkward_runs"
    info = yaml_load_file(str(folder / "paired_mocks.yaml"))
    info["likelihood"]["toy"]["path"] = str(folder)
    assert "groups: 2" in check(info).recommendation
    info["likelihood"]["toy"] |= {"class": "covlike_cobaya.Calibrated", "groups": 2}
    assert check(info).passed


@pytest.mark.slow
def test_a_file_of_release_0_2_passes_only_alone(tmp_path):
    shutil.copytree(ROOT / "tests/likelihoods/calibration_format_1", tmp_path, dirs_exist_ok=True)
    info = yaml_load_file("run_calibrated.yaml")
    found = check(info)
    assert found.passed
    assert found.likelihoods["toy"].calibration == "one_fit_only"
    info["likelihood"]["tight"] = "lambda a: -0.5 * ((a - 1) / 0.01) ** 2"
    assert "made by release 0.2" in check(info).recommendation
