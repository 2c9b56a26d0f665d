"""Holding groups of simulations out together."""

import numpy as np
import pytest
from toys.wave import JACOBIAN, X, draw, draw_groups, true_coverage

from covlike_cobaya import InputError, stats
from covlike_cobaya.stats.groups import deal_folds, group_numbers


def test_no_group_is_split_between_folds():
    groups = group_numbers(list("abcabdeeefgghh"), 14)
    folds = deal_folds(groups, 3, np.random.default_rng(0))
    assert sorted(np.concatenate(folds)) == list(range(14))
    assert sum(len(set(groups[fold])) for fold in folds) == 8


@pytest.mark.slow
def test_with_groups_a_calibration_covers_and_without_it_does_not():
    found = {None: [], 4: []}
    for seed in range(12):
        rows = draw_groups(96, seed, size=4, correlation=0.9)
        for groups, trials in found.items():
            trials.append(true_coverage(stats.calibrate(rows, x=X, groups=groups).covariance))
    assert np.mean(found[4]) == pytest.approx(0.683, abs=0.03)
    assert np.mean(found[None]) < 0.62


@pytest.mark.slow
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
