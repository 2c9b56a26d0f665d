"""`validate` passes an emulator that is right, and finds out those that are not."""

from dataclasses import replace

import numpy as np
import pytest
from emulated import QUICK, RANGES, simulate, true_covariance
from scipy import stats

from covlike_cobaya.emulator import make_design, train, validate

DESIGN = make_design(RANGES, 25)
OPTIONS = {**QUICK, "covariance_model": "cholesky", "correlation_modes": 1}


@pytest.mark.parametrize(("method", "shared"), [("simplified", 0), ("full", 0), ("full", 0.8)])
@pytest.mark.slow
def test_a_right_model_has_residuals_of_the_stated_size(method, shared):
    sims = simulate(DESIGN, 200, shared=shared)
    results = validate(train(RANGES, DESIGN, sims, method=method, **OPTIONS))
    assert list(results) == ["mean", "variance", "correlation"]
    for result in results.values():
        found = result.summary()
        assert result.honest and found["honest"]
        assert found["error"] < found["constant"]
        np.testing.assert_allclose(result.expected**2, result.noise**2 + result.stated**2)
        assert [found["z_modes"], found["z_dropped"]] == pytest.approx([1, 1], abs=0.35)
    assert results["mean"].summary()["noise"] == pytest.approx(200**-0.5, rel=0.05)
    held = results.held_out
    assert [held.chi2, held.scatter] == pytest.approx([1, 1], abs=0.1) and results.honest
    truths = [stats.multivariate_normal(cov=true_covariance(*p)).entropy() for p in DESIGN]
    assert held.log_density == pytest.approx(-np.mean(truths), abs=0.25)


@pytest.mark.filterwarnings("ignore:The bands are correlated")
@pytest.mark.slow
def test_ignored_correlations_show_in_the_held_out_scatter_alone():
    emulator = train(RANGES, DESIGN, simulate(DESIGN, 40), **QUICK)
    results = validate(replace(emulator, record={**emulator.record, "warnings": []}))
    assert all(result.honest for result in results.values())
    assert results.held_out.chi2 == pytest.approx(1, abs=0.15)
    assert 1.1 + 2 * results.held_out.scatter_noise < results.held_out.scatter < 2
    assert not results.honest and len(results.doubts) == 1
    assert results.doubts == results.held_out.doubts()


@pytest.mark.slow
def test_the_left_out_point_is_really_left_out():
    sims = simulate(DESIGN, 200, correlated=False)
    sims[7, :, 2] += 5 * sims[7, :, 2].std()
    errors = validate(train(RANGES, DESIGN, sims, **{**QUICK, "mean_modes": 3}))["mean"].error
    assert errors[7] == pytest.approx(5 / np.sqrt(6), rel=0.15)


def test_an_overconfident_emulator_is_found_out():
    means = np.outer(np.sin(5 * DESIGN.sum(axis=1)), [1, 2])
    options = {**QUICK, "mean_modes": 1, "variance_modes": 0}
    emulator = train(RANGES, DESIGN, means=means, variances=np.ones((25, 2)), **options)
    assert validate(emulator)["mean"].honest
    surface = emulator.surfaces["mean"]
    hyper = replace(surface.processes.hyper, decay=surface.processes.hyper.decay / 10)
    stiff = replace(surface, processes=replace(surface.processes, hyper=hyper))
    emulator = replace(emulator, surfaces={**emulator.surfaces, "mean": stiff})
    assert not validate(emulator)["mean"].honest
