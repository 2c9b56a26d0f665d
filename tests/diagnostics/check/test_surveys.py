"""`check_run` on the Patchy mocks and the MassiveNuS peak counts."""

from pathlib import Path

import numpy as np
import pytest
from runs import Run, check, uniform


def boss_info(folder, simulations):
    mean = np.mean([np.loadtxt(file) for file in sorted(simulations.iterdir())], axis=0)
    return Run(
        "boss",
        "MatchingPrior",
        {"a0": uniform(0, 2), "a2": uniform(0, 2), "c": uniform(-5000, 5000)},
        data={"file": str(folder / "boss/pk_boss_ngc_z1_fkp.txt"), "columns": [1, 2], "x": 0},
        simulations={"file": str(simulations / "pk_patchy*.txt"), "columns": [1, 2]},
        select={"x_max": 0.2},
        model=lambda a0, a2, c: np.r_[a0 * mean[:, 1] + c, a2 * mean[:, 2]],
        n_params=3,
    ).info()


def amplitude_fit(data, simulations, shape):
    """A run whose model is one amplitude times ``shape``."""
    options = {"data": data, "simulations": simulations, "model": lambda a: a * shape}
    return Run("survey", "MatchingPrior", {"a": uniform(0, 3)}, n_params=1, **options)


@pytest.mark.slow
def test_boss_passes(real_data):
    folder = real_data / "boss_pk"
    found = check(boss_info(folder, folder / "patchy"), n_splits=40)
    boss = found.likelihoods["boss"]
    best_fit = [parameter.best_fit for parameter in found.parameters.values()]
    assert best_fit == pytest.approx([0.979810, 1.004415, 169.154], rel=1e-5)
    assert list(boss.own.sigma.values()) == pytest.approx([0.013971, 0.050545, 125.14], rel=1e-4)
    fit = boss.fit
    assert (fit.chi2, fit.dof, fit.p_value) == pytest.approx((91.5175, 73, 0.1124), abs=1e-4)
    assert not fit.rejected
    assert boss.held_out == {"n_sims": 1843, "n_held_out": 205, "n_splits": 40}
    assert boss.gaussianity.passed
    assert found.passed


@pytest.mark.slow
def test_a_planted_outlier_is_named(real_data, tmp_path):
    folder, mocks = real_data / "boss_pk", tmp_path / "mocks"
    mocks.mkdir()
    for number in range(1, 301):
        name = f"pk_patchy{number}_ngc_z1_fkp.txt"
        table = np.loadtxt(folder / "patchy" / name)
        table[:, 1:] *= 1.3 if number == 117 else 1
        np.savetxt(mocks / name, table)
    found = check(boss_info(folder, mocks))
    tests = found.likelihoods["boss"].gaussianity
    assert [Path(item.name).name for item in tests.outliers] == ["pk_patchy117_ngc_z1_fkp.txt"]
    assert not tests.skewed_bins
    assert "pk_patchy117_" in found.recommendation


@pytest.mark.parametrize("bins", ["2:50", "9:33"])
def test_sparse_peak_counts_are_flagged(real_data, bins):
    with np.load(real_data / "massivenus_peaks/test.npz") as archive:
        counts = archive["fiducial"][:1001]
    mean = counts.mean(axis=0)
    found = check(amplitude_fit(counts[0], counts[1:], mean).info(select={"indices": [bins]}))
    tests = found.likelihoods["survey"].gaussianity
    flagged = {*tests.skewed_bins, *tests.sparse_bins}
    assert found.passed == (bins == "9:33")
    assert not flagged & set(range(9, 33))
    if bins == "2:50":
        assert flagged >= set(np.flatnonzero(mean < 3)) - {0, 1}
        assert "bins 2-" in found.recommendation


def test_the_bispectrums_heavy_tails_leave_its_coverage_sound(real_data):
    with np.load(real_data / "boss_bk/ngc_z1.npz") as archive:
        data, mocks = archive["observed"], archive["mocks"]
    found = check(amplitude_fit(data, mocks, mocks.mean(axis=0)).info(), n_splits=15)
    tests = found.likelihoods["survey"].gaussianity
    assert tests.chi2_spread == pytest.approx(1.17, abs=0.005)
    assert tests.coverage_is_sound
    assert found.passed
