"""Jackknives, bootstraps and covariance_scale, and the warning for data too near the mean."""

import numpy as np
import pytest
from inputs.examples import log_like
from scipy.stats import multivariate_t, t

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement

RNG = np.random.default_rng(0)
PATCHES = RNG.normal(10, 1, (60, 40))
DATA = PATCHES.mean(axis=0)
JACKKNIFE = (PATCHES.sum(axis=0) - PATCHES) / 59
BOOTSTRAP = PATCHES[RNG.integers(60, size=(1000, 60))].mean(axis=1)


def load(data=DATA, **options):
    return load_measurement(data=data, **options)


def too_near(data, rows, **options):
    source = {"values": rows, "realizations": "rows"}
    return any("far nearer" in text for text in load(data, simulations=source, **options).warnings)


def test_a_jackknife_of_a_mean_gives_the_covariance_of_that_mean():
    found = load(simulations=JACKKNIFE, resampling="jackknife")
    assert (found.n_sims, found.resampling, found.warnings) == (60, "jackknife", ())
    assert np.allclose(found.covariance, np.cov(PATCHES.T) / 60, rtol=1e-9, atol=0)
    assert np.allclose(found.simulations.values() - DATA, (DATA - PATCHES) / np.sqrt(60))
    some = load(simulations=JACKKNIFE, resampling="jackknife", n_sims=50)
    assert some.n_sims == 50 and np.allclose(some.covariance, np.cov(PATCHES[:50].T) / 60)


def test_a_bootstrap_knows_no_more_than_its_patches():
    rows = load(simulations=BOOTSTRAP, resampling="bootstrap", n_patches=60)
    ready = load(covariance=np.cov(BOOTSTRAP.T), n_sims=1000, resampling="bootstrap", n_patches=60)
    for found in rows, ready:
        assert found.n_sims == 56  # 1 + 1/(1/59 + 1/999) = 56.7
        assert np.allclose(found.covariance, np.cov(BOOTSTRAP.T) * 60 / 59)
        assert len(found.notes) == 1
    assert np.allclose(np.cov(rows.simulations.values().T), rows.covariance)
    twice = load(simulations=BOOTSTRAP[[0, *range(99)]], resampling="bootstrap", n_patches=60)
    assert twice.simulations.n_sims == 100


@pytest.mark.parametrize("count", ["n_sims", "n_patches"])
def test_a_ready_jackknife_covariance_is_not_rescaled(count):
    matrix = np.cov(PATCHES.T) / 60
    found = load(covariance=matrix, resampling="jackknife", **{count: 60})
    assert found.n_sims == 60 and np.array_equal(found.covariance, matrix)
    assert len(found.notes) == 1


def test_covariance_scale_applies_to_the_matrix_and_the_rows_alike():
    found = load(simulations=PATCHES, covariance_scale=0.25)
    assert np.allclose(found.simulations.values(), DATA + (PATCHES - DATA) / 2)
    for one in found, load(covariance=np.cov(PATCHES.T), covariance_scale=0.25):
        assert np.allclose(one.covariance, np.cov(PATCHES.T) / 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resampling": "jacknife"}, "Did you mean 'jackknife'"),
        ({"resampling": "bootstrap"}, "needs n_patches"),
        ({"n_patches": 60}, "Add resampling"),
        ({"resampling": "jackknife", "n_patches": 59}, "has 59 resamplings.*there are 60"),
        ({"resampling": "jackknife", "covariance": np.eye(40)}, "needs n_sims.*patches"),
        ({"resampling": "bootstrap", "n_patches": 9, "covariance": np.eye(40)}, "needs n_sims"),
        ({"covariance_scale": 0}, "covariance_scale must be a positive"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        load(simulations=None if "covariance" in options else JACKKNIFE, **options)


def test_resamplings_taken_for_simulations_get_a_warning():
    assert too_near(DATA, JACKKNIFE) and too_near(DATA, BOOTSTRAP)
    assert too_near(DATA**2, JACKKNIFE**2)  # not linear, so the rows' mean is not the data
    assert too_near(DATA, BOOTSTRAP[:30])  # fewer than the bins
    assert not too_near(DATA, BOOTSTRAP, resampling="bootstrap", n_patches=60)


def test_a_mean_of_mocks_gets_a_warning_unless_the_covariance_is_scaled():
    mocks = np.random.default_rng(1).standard_normal((1100, 40))
    for mean, count in (mocks[:100], 100), (mocks[1000:], 100), (mocks[:1000], 1000):
        assert too_near(mean.mean(axis=0), mocks[:1000])
        assert not too_near(mean.mean(axis=0), mocks[:1000], covariance_scale=1 / count)
    assert too_near(mocks[-1], mocks[:1000], covariance_scale=30)


@pytest.mark.parametrize("n_sims", [10, 200])
def test_data_like_the_simulations_get_no_warning(n_sims):
    rng = np.random.default_rng(2)
    for _ in range(40):
        rows = rng.standard_normal((n_sims + 1, 20))
        for one in rows, np.exp(2 * rows):
            assert not too_near(one[0], one[1:])


@pytest.mark.parametrize(
    ("rows", "options", "n_sims", "matrix"),
    [
        (JACKKNIFE, {"resampling": "jackknife"}, 60, np.cov(PATCHES.T) / 60),
        (
            BOOTSTRAP,
            {"resampling": "bootstrap", "n_patches": 60},
            56,
            np.cov(BOOTSTRAP.T) * 60 / 59,
        ),
    ],
    ids=["jackknife", "bootstrap"],
)
def test_through_cobaya(rows, options, n_sims, matrix):
    options = {"data": DATA, "simulations": rows, "covariance_scale": 2, **options}
    found = log_like(np.full(40, 10.0), "TDistribution", normalized=True, **options)
    dof = n_sims - 40
    expected = multivariate_t(np.full(40, 10), 2 * matrix * (n_sims - 1) / dof, df=dof)
    assert found == pytest.approx(expected.logpdf(DATA), abs=1e-8)


@pytest.mark.slow
def test_coverage_over_whole_surveys():
    """ExactCoverage's interval on a constant is a t with n_sims − n_data degrees of freedom."""
    rng, hits = np.random.default_rng(3), []
    for _ in range(300):
        patches = rng.standard_normal((60, 40))
        data, draws = patches.mean(axis=0), rng.multinomial(60, [1 / 60] * 60, 300) @ patches / 60
        cases = [
            load(data, simulations=(60 * data - patches) / 59, resampling="jackknife"),
            load(data, simulations=draws, resampling="bootstrap", n_patches=60),
            load(data, covariance=np.cov(draws.T), n_sims=300),
        ]
        for found in cases:
            weights, pulled = np.linalg.solve(found.covariance, np.c_[np.ones(40), data]).T
            best, dof = weights @ data / weights.sum(), found.n_sims - 40
            spread = found.n_sims - 1 + data @ pulled - best**2 * weights.sum()
            hits.append(abs(best) < t.ppf(0.84135, dof) * np.sqrt(spread / weights.sum() / dof))
    jackknife, bootstrap, unmarked = np.reshape(hits, (-1, 3)).mean(axis=0)
    assert abs(jackknife - 0.683) < 0.08 and 0.62 < bootstrap < 0.88 and unmarked < 0.48
