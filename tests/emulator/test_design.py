import itertools

import numpy as np
import pytest
from scipy.stats import qmc

from covlike_cobaya import InputError
from covlike_cobaya.emulator import make_design


def unit_ranges(n_params):
    return {f"p{i}": [0, 1] for i in range(n_params)}


@pytest.mark.parametrize(("n_points", "n_params"), [(7, 2), (25, 3), (16, 2), (9, 5), (9, 1)])
def test_a_design_is_a_latin_hypercube(n_points, n_params):
    cells = np.floor(make_design(unit_ranges(n_params), n_points) * n_points)
    assert (np.sort(cells, axis=0) == np.arange(n_points)[:, None]).all()


def test_the_square_of_a_prime_fills_every_cell_of_every_pair_of_axes():
    cells = np.floor(make_design(unit_ranges(4), 25) * 5)
    for pair in itertools.combinations(range(4), 2):
        assert len(np.unique(cells[:, pair], axis=0)) == 25


def test_other_sizes_are_more_even_than_random_hypercubes():
    plain = [qmc.discrepancy(qmc.LatinHypercube(3, seed=seed).random(30)) for seed in range(20)]
    assert qmc.discrepancy(make_design(unit_ranges(3), 30)) < min(plain)


def test_the_seed_decides_the_points_and_the_ranges_scale_them():
    first, other = (make_design(unit_ranges(2), 9, seed) for seed in (1, 2))
    scaled = make_design({"A": [120, 280], "s": ["-1e-1", 0.9]}, 9, seed=1)
    np.testing.assert_allclose(scaled, first * [160, 1] + [120, -0.1], atol=1e-12)
    assert not np.allclose(first, other)


@pytest.mark.parametrize(
    ("parameters", "n_points", "message"),
    [
        ({}, 9, "parameters must map"),
        (["A"], 9, "parameters must map"),
        ({"A": 3}, 9, r"parameters.A must be \[low, high\]"),
        ({"A": {"min": 0, "max": 1}}, 9, r"parameters.A must be \[low, high\]"),
        ({"A": [[0, 1], 2]}, 9, "each end of parameters.A"),
        ({"A": [2, 1]}, 9, "low < high"),
        ({"A": [0, np.inf]}, 9, "finite number"),
        ({"A": [0, 1]}, 3, "at least 4"),
    ],
)
def test_refusals(parameters, n_points, message):
    with pytest.raises(InputError, match=message):
        make_design(parameters, n_points)
