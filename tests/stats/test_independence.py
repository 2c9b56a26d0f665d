"""The test for correlated simulations, on sound and on grouped ones."""

import numpy as np
import pytest
from toys.wave import draw_groups

from covlike_cobaya.stats.independence import find_correlated

SOUND = {
    "Gaussian": lambda rng, shape: rng.standard_normal(shape),
    "skewed": lambda rng, shape: np.exp(rng.standard_normal(shape)),
    "counts": lambda rng, shape: rng.poisson(0.5, shape).astype(float),
    "heavy tails": lambda rng, shape: rng.normal(size=shape) / rng.gamma(3, size=(shape[0], 1)),
    "one strong mode": lambda rng, shape: (
        rng.normal(size=shape) + 9 * rng.normal(size=(shape[0], 1))
    ),
    "a skewed mode": lambda rng, shape: np.exp(
        0.1 * rng.normal(size=shape) + 0.5 * rng.normal(size=(shape[0], 1))
    ),
    "smooth": lambda rng, shape: rng.standard_normal(shape).cumsum(axis=1).cumsum(axis=1),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SOUND)
def test_sound_simulations_seldom_raise_the_warning(kind):
    rng, shapes = np.random.default_rng(0), [(12, 4), (20, 60), (80, 30), (200, 6)] * 30
    assert sum(find_correlated(SOUND[kind](rng, shape)) is not None for shape in shapes) <= 1


@pytest.mark.parametrize("correlation", [0.8, -0.8, -1 + 1e-9])
def test_pairs_are_found_in_any_order_and_groups_account_for_them(correlation):
    order = np.random.default_rng(1).permutation(80)
    rows, groups = draw_groups(80, 0, correlation=correlation)[order], order // 2
    first, second = find_correlated(rows).example
    assert groups[first] == groups[second]
    assert find_correlated(rows, groups) is None
    assert find_correlated(rows, np.arange(80) // 2) is not None


def test_a_weak_correlation_is_found_in_consecutive_groups():
    rows = draw_groups(96, 0, size=8, correlation=0.25)
    assert find_correlated(rows).neighbour == "next"
    assert find_correlated(rows, np.arange(96) // 8) is None
