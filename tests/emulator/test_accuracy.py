"""Small versions of the emulator's benchmarks, with best-fit hyperparameters to save time."""

from importlib import import_module

import numpy as np
import pytest
from support import ROOT

from covlike_cobaya.emulator import train


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return lambda topic: import_module(f"bench_emulator_{topic}")


@pytest.mark.parametrize(
    ("n_points", "n_sims", "method", "goal"),
    [
        (30, None, "simplified", 0.02),
        (7, None, "simplified", 0.25),
        (30, 32, "simplified", 0.2),
        (30, 4, "full", 0.4),
    ],
)
@pytest.mark.slow
def test_the_power_laws_posterior(benchmark, n_points, n_sims, method, goal):
    accuracy = benchmark("accuracy")
    shift, width, _, _ = accuracy.compare(
        n_points, n_sims, 2, 10, cells=14, method=method, calibration="best_fit"
    )
    assert accuracy.rms(shift) <= goal
    assert width.mean(axis=0) == pytest.approx([1, 1], abs=0.02 if goal == 0.02 else 0.1)


@pytest.mark.parametrize("method", ["full", "simplified"])
@pytest.mark.slow
def test_massivenus_from_60_realisations(benchmark, real_data, method):
    peaks, folder = benchmark("massivenus"), real_data / "massivenus_peaks"
    options = {"covariance_model": "cholesky", "method": method, "calibration": "best_fit"}
    with np.load(folder / "train.npz") as known, np.load(folder / "test.npz") as unseen:
        counts = known["counts"][:, :60, 9:33]
        emulator = train(peaks.RANGES, known["design"], counts, mean_modes=0, **options)
        found = peaks.mean_divergence(emulator, unseen["design"], unseen["counts"][:, :, 9:33])
    assert found <= 0.15
