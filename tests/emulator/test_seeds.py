"""Contrasts, the noise that design points share, and the folds of seeds."""

import numpy as np
from emulator.spectrum import simulate

from covlike_cobaya.emulator.seeds import find_pairing, helmert_contrasts, label_folds, seed_weights


def test_contrasts_hold_the_sample_covariance():
    table = simulate(0.5)[0]
    np.testing.assert_allclose(
        helmert_contrasts(table).T @ helmert_contrasts(table) / 9, np.cov(table.T)
    )


def test_sharing_is_measured_on_the_seeds_that_two_points_both_have():
    pairing = find_pairing([helmert_contrasts(table) for table in simulate(0.5, last=500)])
    np.testing.assert_allclose(pairing[-1, :-1], 0.9, atol=0.06)


def test_points_with_the_same_noise_share_each_seeds_weight():
    short, long = seed_weights([2, 3], pairing=np.ones((2, 2)))
    assert short.tolist() == [0.5, 0.5]
    assert long.tolist() == [0.5, 0.5, 1]


def test_few_seeds_are_held_out_together_only_if_they_are_shared():
    shared = label_folds([3, 3], pairing=np.array([[1, 0.9], [0.9, 1]]), n_folds=5)
    assert shared.aligned
    np.testing.assert_array_equal(shared.by_point, [[0, 1, 2], [0, 1, 2]])
    independent = label_folds([3, 3], pairing=np.eye(2), n_folds=5)
    assert not independent.aligned
    np.testing.assert_array_equal(independent.by_point, [[0, 1, 2], [1, 2, 3]])
