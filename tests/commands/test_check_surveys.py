"""`covlike check` on the Patchy mocks and the MassiveNuS peak counts."""

from pathlib import Path

import numpy as np
import pytest
from check_support import best, box, check, covlike, sigmas


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def boss_info(folder, simulations):
    mean = np.mean([np.loadtxt(file) for file in sorted(simulations.iterdir())], axis=0)
    block = {
        "class": "covlike_cobaya.MatchingPrior",
        "data": {"file": str(folder / "boss/pk_boss_ngc_z1_fkp.txt"), "columns": [1, 2], "x": 0},
        "simulations": {"file": str(simulations / "pk_patchy*.txt"), "columns": [1, 2]},
        "select": {"x_max": 0.2},
        "model": f"lambda a0, a2, c: np.r_[a0 * np.array({mean[:, 1].tolist()}) + c, "
        f"a2 * np.array({mean[:, 2].tolist()})]",
        "n_params": 3,
    }
    params = {"a0": box(0, 2), "a2": box(0, 2), "c": box(-5000, 5000)}
    return {"likelihood": {"boss": block}, "params": params}


def test_boss_passes(real_data):
    folder = real_data / "boss_pk"
    report = check(boss_info(folder, folder / "patchy"), "--no-plot", "--splits", "40")
    found = report["likelihoods"]["boss"]
    assert best(report) == pytest.approx([0.979810, 1.004415, 169.154], rel=1e-5)
    assert sigmas(report, "boss") == pytest.approx([0.013971, 0.050545, 125.14], rel=1e-4)
    assert found["fit"] == pytest.approx(
        {"chi2": 91.5175, "dof": 73, "p_value": 0.1124, "rejected": False}, abs=1e-4
    )
    assert found["held_out"] == {"n_sims": 1843, "n_held_out": 205, "n_splits": 40}
    assert found["gaussianity"]["passed"]
    assert report["passed"]


def test_a_planted_outlier_is_named(real_data, tmp_path):
    folder, mocks = real_data / "boss_pk", tmp_path / "mocks"
    mocks.mkdir()
    for number in range(1, 301):
        name = f"pk_patchy{number}_ngc_z1_fkp.txt"
        table = np.loadtxt(folder / "patchy" / name)
        table[:, 1:] *= 1.3 if number == 117 else 1
        np.savetxt(mocks / name, table)
    report = check(boss_info(folder, mocks))
    found = report["likelihoods"]["boss"]["gaussianity"]
    assert [Path(item["name"]).name for item in found["outliers"]] == [
        "pk_patchy117_ngc_z1_fkp.txt"
    ]
    assert not found["skewed_bins"]
    assert "pk_patchy117_" in report["recommendation"]


@pytest.mark.parametrize("bins", ["2:50", "9:33"])
def test_sparse_peak_counts_are_flagged(real_data, bins):
    with np.load(real_data / "massivenus_peaks/test.npz") as archive:
        counts = archive["fiducial"][:1001]
    np.save("counts.npy", counts[1:])
    mean = counts.mean(axis=0)
    block = {
        "class": "covlike_cobaya.MatchingPrior",
        "data": counts[0],
        "simulations": "counts.npy",
        "select": {"indices": [bins]},
        "model": f"lambda a: a * np.array({mean.tolist()})",
        "n_params": 1,
    }
    report = check({"likelihood": {"peaks": block}, "params": {"a": box(0, 3)}})
    found = report["likelihoods"]["peaks"]["gaussianity"]
    flagged = {*found["skewed_bins"], *found["sparse_bins"]}
    assert report["passed"] == (bins == "9:33")
    assert not flagged & set(range(9, 33))
    if bins == "2:50":
        assert flagged >= set(np.flatnonzero(mean < 3)) - {0, 1}
        assert "bins 2-" in report["recommendation"]


def test_the_bispectrums_heavy_tails_leave_its_coverage_sound(real_data):
    with np.load(real_data / "boss_bk/ngc_z1.npz") as archive:
        data, mocks = archive["observed"], archive["mocks"]
    np.save("mocks.npy", mocks)
    block = {"class": "covlike_cobaya.MatchingPrior", "data": data, "simulations": "mocks.npy"}
    block |= {"model": f"lambda a: a * np.array({mocks.mean(axis=0).tolist()})", "n_params": 1}
    info = {"likelihood": {"bk": block}, "params": {"a": box(0, 3)}}
    printed = covlike(info, "--no-plot", "--splits", "15").out
    assert "1.17 times as scattered" in printed
    assert printed.startswith("Verdict: passed")
    assert "FAILED" not in printed
