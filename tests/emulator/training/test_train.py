"""`train` against known moments."""

import numpy as np
import pytest
from emulated import (
    DESIGN,
    POINT,
    RANGES,
    divergence,
    exact_emulator,
    simulate,
    true_covariance,
    true_mean,
)
from emulator.training.quick import CHOLESKY, SIMS, quick

from covlike_cobaya import InputError
from covlike_cobaya.emulator import make_design, train

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("model", ["diagonal", "cholesky"])
def test_exact_moments_are_interpolated(model):
    moments = exact_emulator(model).predict(**POINT)
    np.testing.assert_allclose(moments.mean, true_mean(**POINT), atol=2e-3)
    truth = true_covariance(**POINT, correlated=model == "cholesky")
    np.testing.assert_allclose(moments.covariance, truth, atol=0.01)


@pytest.mark.parametrize("method", ["simplified", "full"])
def test_noisy_runs_beat_one_fixed_covariance_and_each_points_own(method):
    sims = simulate(DESIGN, 60)
    emulator = train(
        RANGES, DESIGN, sims, covariance_model="cholesky", method=method, calibration="best_fit"
    )
    assert emulator.n_modes["mean"] in (2, 3) and emulator.n_modes["correlation"] >= 1
    own = [np.cov(table.T) for table in sims]
    emulated = [emulator.predict(a=a, b=b).covariance for a, b in DESIGN]
    ours, fixed, theirs = (
        np.mean([divergence(c, true_covariance(*p)) for c, p in zip(found, DESIGN, strict=True)])
        for found in (emulated, [np.mean(own, axis=0)] * 16, own)
    )
    assert ours < 0.05 and ours < min(fixed, theirs) / 4


def test_full_takes_unequal_numbers_and_fewer_realisations_than_bands():
    design = make_design(RANGES, 49)
    tables = [table[: 1 + i % 5] for i, table in enumerate(simulate(design, 5))]
    emulator = quick(design, tables, **CHOLESKY, method="full")
    assert emulator.record["pooling"]["scale"] > 1  # the pooled covariance's noise is carried
    moments = emulator.predict(**POINT)
    assert emulator.record["latent_change"] < 0.05
    # About 50 numbers are fitted from 97 degrees of freedom, so 0.25 is typical.
    assert divergence(moments.covariance, true_covariance(**POINT)) < 0.5
    error = moments.mean - true_mean(**POINT)
    assert error @ np.linalg.solve(moments.mean_error, error) < 22  # χ² for 6 bands, at 0.1 %


@pytest.mark.parametrize("method", ["simplified", "full"])
def test_three_realisations_a_point_leave_the_variance_unbiased(method):
    rng = np.random.default_rng(0)
    sims = DESIGN[:, :1, None] * rng.standard_normal((16, 3, 200))
    emulator = quick(simulations=sims, method=method, mean_modes=0, variance_modes=1)
    ratio = emulator.predict(**POINT).covariance.diagonal() / POINT["a"] ** 2
    assert np.log(ratio).mean() == pytest.approx(0, abs=0.09)  # uncorrected, it would be −0.58


def test_shared_seeds_enlarge_the_stated_error_to_the_true_one():
    sims = simulate(DESIGN, 50, correlated=False, shared=0.9)
    stated = quick(simulations=sims).predict(**POINT).mean_error
    one_point = true_covariance(**POINT, correlated=False) / 50
    assert 0.4 < np.mean(stated.diagonal() / one_point.diagonal()) < 1.5  # not 1/16


def test_nothing_that_depends_on_the_parameters_needs_no_modes():
    means, variances = np.tile([1.0, 2.0], (16, 1)), np.tile([4.0, 9.0], (16, 1))
    for modes, n_found in [("auto", 0), (1, 1)]:
        options = {"mean_modes": modes, "variance_modes": modes}
        emulator = quick(simulations=None, means=means, variances=variances, **options)
        assert emulator.n_modes["mean"] == emulator.n_modes["variance"] == n_found
        np.testing.assert_allclose(emulator.predict(**POINT).covariance, np.diag([4, 9]))


@pytest.mark.parametrize("model", ["diagonal", "cholesky"])
def test_a_single_band(model):
    emulator = quick(
        select={"indices": [2]}, covariance_model=model, mean_modes=1, variance_modes=1
    )
    assert emulator.predict(**POINT).mean == pytest.approx([true_mean(**POINT)[2]], abs=0.7)


def test_units_do_not_matter():
    plain, tiny = (quick(simulations=SIMS * unit).predict(**POINT) for unit in (1, 1e-30))
    np.testing.assert_allclose(tiny.mean * 1e30, plain.mean, rtol=1e-4)
    np.testing.assert_allclose(tiny.covariance * 1e60, plain.covariance, rtol=1e-3)


REFUSALS = [
    ({"mean_modes": 2.5}, "mean_modes, unless auto, must be a whole number"),
    ({"method": "ful"}, "Did you mean 'full'"),
    ({"covariance_model": "dense"}, "covariance_model must be one of"),
]


@pytest.mark.parametrize(("options", "message"), REFUSALS, ids=[m[:30] for _, m in REFUSALS])
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        quick(**options)
