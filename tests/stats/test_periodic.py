"""Values on a circle."""

import numpy as np
import pytest
from scipy import integrate, stats

from covlike_cobaya.stats.periodic import TurnedPrior, circular_mean, nearest_to


def test_only_periodic_values_move_and_only_by_whole_periods():
    moved = nearest_to([10, 10], [[355, 355], [20, 20], [-700, -700]], [360, 0])
    assert moved.tolist() == [[-5, 355], [20, 20], [20, -700]]


def test_the_mean_of_angles_on_both_sides_of_the_seam():
    angles = np.array([350.0, 4.0, 20.0])
    expected = stats.circmean(np.repeat(angles, [2, 1, 1]), high=180, low=-180)
    assert circular_mean(angles, np.array([2.0, 1, 1]), 360) == pytest.approx(expected)


def test_a_turned_prior_is_the_same_density_in_another_window():
    turned = TurnedPrior(stats.beta(3, 3, loc=0, scale=10), centre=1.0)
    assert turned.support() == (-4, 6)
    assert turned.logpdf(np.array([-3.0, 7.0])) == pytest.approx([turned.prior.logpdf(7), -np.inf])
    assert integrate.quad(lambda x: np.exp(turned.logpdf(x)), -4, 6)[0] == pytest.approx(1)
