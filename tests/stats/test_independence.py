"""The test for correlated simulations, on sound and on grouped ones, and holding groups out."""

import numpy as np
import pytest
from toys.wave import JACOBIAN, X, draw, draw_groups, true_coverage

from covlike_cobaya import InputError, stats
from covlike_cobaya.stats.groups import deal_folds, group_numbers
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


def test_no_group_is_split_between_folds():
    groups = group_numbers(list("abcabdeeefgghh"), 14)
    folds = deal_folds(groups, 3, np.random.default_rng(0))
    assert sorted(np.concatenate(folds)) == list(range(14))
    assert sum(len(set(groups[fold])) for fold in folds) == 8


def test_with_groups_a_calibration_covers_and_without_it_does_not():
    found = {None: [], 4: []}
    for seed in range(12):
        rows = draw_groups(96, seed, size=4, correlation=0.9)
        for groups, trials in found.items():
            trials.append(true_coverage(stats.calibrate(rows, x=X, groups=groups).covariance))
    assert np.mean(found[4]) == pytest.approx(0.683, abs=0.03)
    assert np.mean(found[None]) < 0.62


def test_holding_groups_out_shows_what_correlated_simulations_cost():
    rows = draw_groups(120, 0, correlation=0.95)
    split, whole = (stats.held_out_coverage(rows, JACOBIAN, groups=g) for g in (None, 2))
    assert split.coverage["exact_coverage"] > 0.65
    assert whole.coverage["exact_coverage"] < 0.55
    sound = stats.held_out_coverage(draw(120, 0), JACOBIAN, groups=np.arange(120) % 17)
    assert sound.coverage["exact_coverage"] == pytest.approx(0.683, abs=0.06)


@pytest.mark.parametrize(
    ("groups", "message"), [(7, "do not divide"), (1.5, "must be the number"), ([0, 1], "each of")]
)
def test_bad_groups(groups, message):
    with pytest.raises(InputError, match=message):
        stats.calibrate(draw(60, 0), groups=groups)
