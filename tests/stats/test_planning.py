"""Planning and the F test, against fits to drawn simulations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats as scipy_stats

from covlike_cobaya import InputError, stats

SIZES = {"n_sims": 25, "n_data": 12, "n_params": 2}


@pytest.fixture(scope="module")
def fits():
    """The first parameter's best fit and its unscaled variance, and χ²; ideally 1 is its σ."""
    rng, count = np.random.default_rng(0), 20000
    sims, data = rng.normal(size=(count, 24, 12)), rng.normal(size=(count, 12, 1))
    precision = np.linalg.inv(sims.transpose(0, 2, 1) @ sims / 24)
    spread = np.linalg.inv(precision[:, :2, :2])
    best = spread @ precision[:, :2] @ data
    data[:, :2] -= best
    return best[:, 0, 0], spread[:, 0, 0], (data * (precision @ data)).sum(axis=(1, 2))


@pytest.mark.slow
def test_inflation_is_the_scatter_of_best_fits(fits):
    assert stats.error_bar_inflation(**SIZES) == pytest.approx(fits[0].std(), rel=0.015)


def test_noise_is_the_scatter_of_error_bars(fits):
    log_sigma = np.log(fits[1] * (24 + fits[2])) / 2
    assert stats.error_bar_noise(**SIZES) == pytest.approx(log_sigma.std(), rel=0.015)


def test_the_f_test_is_uniform(fits):
    assert scipy_stats.kstest(stats.goodness_of_fit(fits[2], **SIZES), "uniform").pvalue > 0.01


@given(st.integers(1, 3000), st.integers(0, 3000), st.floats(0.01, 300))
def test_the_number_needed_is_the_least(n_params, spare, percent):
    sizes = {"n_data": n_params + spare, "n_params": n_params}
    needed = stats.simulations_needed(**sizes, percent=percent)
    assert stats.error_bar_inflation(n_sims=needed, **sizes) <= 1 + percent / 100 + 1e-12
    if needed > sizes["n_data"] + 5:
        assert stats.error_bar_inflation(n_sims=needed - 1, **sizes) > 1 + percent / 100


@pytest.mark.parametrize(
    "call",
    [
        lambda: stats.error_bar_inflation(n_sims=9, n_data=9, n_params=1),
        lambda: stats.simulations_needed(n_data=3, n_params=1, percent=-1),
    ],
)
def test_refusals(call):
    with pytest.raises(InputError):
        call()
