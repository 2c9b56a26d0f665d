"""Few mocks that share their seeds, against moments that are known or unseen."""

from functools import cache

import numpy as np
import pytest
from emulator.spectrum import DESIGN, QUICK, RANGES, covariance, mean, simulate

from covlike_cobaya.emulator import train
from covlike_cobaya.emulator.training import covariance_fit

pytestmark = pytest.mark.filterwarnings("ignore::covlike_cobaya.emulator.TrainingWarning")


@cache
def trained(model, rho, last=10, correlation_modes=0):
    options = {**QUICK, "covariance_model": model, "correlation_modes": correlation_modes}
    return train(RANGES, DESIGN, simulate(rho, last), **options)


def judge(emulator, rho):
    """The expected χ² per bin of a new mock, and its loss in ln L against the truth."""
    moments, truth = emulator.predict(a=0.4, b=0.6), covariance(0.4, 0.6, rho)
    offset, total = moments.mean - mean(0.4, 0.6), moments.covariance + moments.mean_error
    chi2 = np.trace(np.linalg.solve(total, truth + np.outer(offset, offset)))
    return chi2 / 20, (chi2 - 20 - np.linalg.slogdet(np.linalg.solve(total, truth))[1]) / 2


@pytest.mark.parametrize(("rho", "advised"), [(0, False), (0.8, True)])
def test_cholesky_is_honest_never_much_worse_and_advised_only_if_better(rho, advised):
    plain, whole = trained("diagonal", rho), trained("cholesky", rho)
    chi2, loss = judge(whole, rho)
    assert 0.8 < chi2 < 1.3
    assert loss < judge(plain, rho)[1] + (-3 if advised else 0.5)
    assert any("cholesky and method: full" in text for text in plain.warnings) == advised
    assert any("independent realisations for 20 bands" in text for text in whole.warnings)


def test_correlation_modes_that_run_away_are_dropped_with_a_warning():
    tables = [
        np.cumsum(table - mean(*p), axis=1) + mean(*p)
        for table, p in zip(simulate(0.9), DESIGN, strict=True)
    ]
    emulator = train(
        RANGES, DESIGN, tables, covariance_model="cholesky", correlation_modes=1, **QUICK
    )
    dropped = "dropped_correlation_modes" in emulator.record
    assert dropped == any("correlation_modes is 1" in text for text in emulator.warnings)
    assert dropped == (emulator.n_modes["correlation"] == 0)
    ratio = emulator.predict(a=0.4, b=0.6).covariance[0, 0] / covariance(0.4, 0.6, 0.9)[0, 0]
    assert 0.3 < ratio < 3


def test_correlation_modes_that_do_not_settle_give_way_to_constant_correlations(monkeypatch):
    monkeypatch.setattr(covariance_fit, "UNSETTLED", 0)
    options = {**QUICK, "covariance_model": "cholesky"}
    emulator = train(RANGES, DESIGN, simulate(0.8), correlation_modes=1, **options)
    assert emulator.record["dropped_correlation_modes"] == 1
    assert any("correlation_modes is 1" in text for text in emulator.warnings)
    constant = train(RANGES, DESIGN, simulate(0.8), correlation_modes=0, **options)
    np.testing.assert_allclose(
        emulator.predict(a=0.4, b=0.6).covariance, constant.predict(a=0.4, b=0.6).covariance
    )


def test_one_point_with_many_seeds_takes_the_shared_noise_out_of_all():
    emulator = trained("cholesky", 0.8, last=500)
    chi2, loss = judge(emulator, 0.8)
    assert chi2 == pytest.approx(1, abs=0.1) and loss < 0.4  # ten seeds' means alone would lose 1
    for point in DESIGN[:3]:
        moments = emulator.predict(a=point[0], b=point[1])
        offset = moments.mean - mean(*point)
        assert 0.3 < offset @ np.linalg.solve(moments.mean_error, offset) / 20 < 2


def test_noise_along_the_signal_that_is_not_shared_is_found():
    signal, rng = mean(1, 0) - mean(0, 0), np.random.default_rng(1)
    tables = [table + 0.3 * rng.standard_normal((10, 1)) * signal for table in simulate(0)]
    emulator = train(RANGES, DESIGN, tables, **QUICK)
    surface = emulator.surfaces["mean"]
    true = (0.3 * emulator.model.whiten(signal) @ surface.modes[0]) ** 2 / 10
    sigma = np.sqrt(surface.processes.noise[0])
    own = sigma**2 / np.linalg.inv(surface.processes.noise_correlation).diagonal()
    assert 0.7 < own.mean() / true < 2


@pytest.mark.parametrize("model", ["diagonal", "cholesky"])
@pytest.mark.slow
def test_lenstools_unseen_maps(real_data, model):
    ranges = {"Om": [0.13, 0.3], "w": [-2.8, -0.3], "sigma8": [0.09, 1.45]}
    options = {"covariance_model": model, "method": "full", "calibration": "best_fit"}
    with np.load(real_data / "lenstools_power" / "power.npz") as data:
        emulator = train(ranges, data["design"], data["simulations"], **options)
        moments = emulator.predict(**dict(zip(ranges, data["design"][-1], strict=True)))
        residuals = data["unseen"] - moments.mean
    for matrix in moments.covariance, moments.covariance + moments.mean_error:
        assert 0.8 < np.mean(residuals * np.linalg.solve(matrix, residuals.T).T) < 1.3
