"""Tail probabilities. test_planning.py tests the F test, on its fits to drawn simulations."""

import numpy as np
import pytest

from covlike_cobaya import InputError, stats


def test_five_sigma_under_the_t():
    chance = stats.tail_probability(5)
    assert chance == pytest.approx(5.733e-7, rel=1e-3)
    assert stats.sigma_for_tail(chance, 100) == pytest.approx(5.29, abs=0.005)  # Percival, App. D


def test_tails_count_standard_deviations():
    draws = np.random.default_rng(0).standard_t(8, 400000)
    share = np.mean(np.abs(draws) > 2.5 * draws.std())
    assert stats.tail_probability(2.5, 8) == pytest.approx(share, rel=0.04)
    assert stats.sigma_for_tail(stats.tail_probability([1, 9], 8), 8) == pytest.approx([1, 9])


@pytest.mark.parametrize(
    "call",
    [
        lambda: stats.tail_probability(1, 2),
        lambda: stats.sigma_for_tail(5),
        lambda: stats.goodness_of_fit(-1, n_sims=25, n_data=12, n_params=2),
        lambda: stats.goodness_of_fit(1, n_data=3, n_sims=9, n_params=3),
        lambda: stats.goodness_of_fit(1, n_data=9, n_sims=9),
    ],
)
def test_refusals(call):
    with pytest.raises(InputError):
        call()
