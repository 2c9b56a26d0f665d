"""Coverage on held-out simulations, against theory and against posteriors on a grid."""

import numpy as np
import pytest
from support import CLASSES

from covlike_cobaya import InputError
from covlike_cobaya.stats import (
    ONE_SIGMA,
    ResidualLikelihood,
    held_out_coverage,
    make_form,
)

POOL = np.random.default_rng(0).normal(size=(3000, 12)) * np.geomspace(1e-6, 1e6, 12)
SLOPES = np.vander(np.linspace(0, 1, 12), 3) * np.geomspace(1e-6, 1e6, 12)[:, None]


@pytest.mark.parametrize(
    "options", [{}, {"region_dim": 2, "level": 0.95}, {"n_params": 6, "parameters": [1]}]
)
def test_held_out_agrees_with_theory(options):
    found = held_out_coverage(POOL, SLOPES * [1e9, 1, 1e-9], n_sims=20, **options)
    assert list(found.coverage) == list(CLASSES)
    for name, value in found.coverage.items():
        assert found.error[name] < 0.012
        assert value == pytest.approx(found.expected[name], abs=3 * found.error[name])


@pytest.mark.slow
def test_the_error_is_no_smaller_than_the_scatter_between_pools():
    rng = np.random.default_rng(1)
    results = [
        held_out_coverage(rng.normal(size=(50, 6)), np.ones(6), n_splits=40) for _ in range(30)
    ]
    values = [found.coverage["exact_coverage"] for found in results]
    error = np.mean([found.error["exact_coverage"] for found in results])
    assert 1 < error / np.std(values) < 2.2
    assert np.mean(values) == pytest.approx(ONE_SIGMA, abs=0.03)
    assert (results[0].n_sims, results[0].n_held_out) == (45, 5)


def test_held_out_notices_what_theory_cannot():
    rng = np.random.default_rng(2)
    pool = rng.normal(size=(2000, 4)) * np.exp(rng.normal(size=(2000, 1)))
    found = held_out_coverage(pool, np.ones(4), n_splits=50)
    assert found.coverage["hartlap"] - found.expected["hartlap"] > 8 * found.error["hartlap"]


@pytest.mark.slow
def test_a_known_covariance_is_measured_by_the_exact_posterior():
    rng = np.random.default_rng(3)
    known, grid = np.diag(np.linspace(0, 3, 6)), np.linspace(-4.9, 4.9, 50)
    pool = rng.normal(size=(3000, 6))
    found = held_out_coverage(pool, np.ones(6), n_sims=11, known_covariance=known, n_splits=150)
    form = make_form("t_distribution", n_data=6, n_sims=11)
    hits = []
    for _ in range(400):
        like = ResidualLikelihood(form, np.cov(rng.normal(size=(6, 11))), known_covariance=known)
        data = rng.normal(size=6) * np.sqrt(1 + known.diagonal())
        mass = np.exp([like.log_like(data - value) for value in grid])
        hits.append(abs(2 * mass[grid < 0].sum() / mass.sum() - 1) < ONE_SIGMA)
    assert found.coverage["t_distribution"] == pytest.approx(np.mean(hits), abs=0.07)
    assert set(found.expected.values()) == {None}


def test_a_known_covariance_that_dominates_still_widens_the_matching_prior():
    known = 1e4 * np.diag(POOL.var(axis=0))
    found = held_out_coverage(POOL, SLOPES, n_sims=17, known_covariance=known, n_splits=20)
    for name in "gaussian", "hartlap", "t_distribution":
        assert found.coverage[name] == pytest.approx(ONE_SIGMA, abs=0.02)
    # With m below n_data the form has no finite mass, and its tails outweigh any Gaussian.
    assert make_form("matching_prior", n_data=12, n_sims=17, n_params=3).exponent < 12
    assert found.coverage["matching_prior"] > 0.75


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_sims": 3000}, "leaves none to hold out"),
        ({"n_sims": 12}, "needs at least 13"),
        ({"jacobian": SLOPES.T}, "one row for each of the 12"),
        ({"jacobian": SLOPES[:, [0, 0]]}, "a combination of the others"),
        ({"parameters": [3]}, "from 0 to 2"),
        ({"region_dim": 4}, "more than n_params"),
        ({"simulations": np.full((9, 12), np.nan)}, "NaN"),
    ],
)
def test_held_out_refusals(options, words):
    with pytest.raises(InputError, match=words):
        held_out_coverage(**{"simulations": POOL, "jacobian": SLOPES, **options})
