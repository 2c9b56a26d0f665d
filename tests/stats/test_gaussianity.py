"""The tests of Gaussianity."""

import numpy as np
import pytest
from scipy import stats

from covlike_cobaya import InputError
from covlike_cobaya.stats import check_gaussianity, chi2_law, leave_one_out_chi2


def gaussian(n_sims=400, n_data=20, seed=0):
    return np.random.default_rng(seed).normal(size=(n_sims, n_data))


def test_leaving_one_out_matches_doing_so():
    pool = 1e4 + gaussian(12, 5) * np.geomspace(1e-4, 1e4, 5)
    direct = []
    for i, row in enumerate(pool):
        others = np.delete(pool, i, axis=0)
        gap = (row - others.mean(axis=0)) / others.std(axis=0, ddof=1)
        direct.append(gap @ np.linalg.solve(np.corrcoef(others.T), gap) * 11 / 12)
    assert leave_one_out_chi2(pool) == pytest.approx(direct, rel=1e-5)


def test_it_follows_hotellings_law():
    chi2 = [leave_one_out_chi2(gaussian(10, 6, seed))[0] for seed in range(600)]
    assert stats.kstest(chi2, chi2_law(n_data=6, n_sims=9).cdf).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(20, 5), (40, 38), (30, 60), (300, 24)])
def test_false_alarms_are_rare(sizes):
    assert sum(not check_gaussianity(gaussian(*sizes, seed)).passed for seed in range(100)) <= 3


def test_the_skewness_limit_is_dagostinos():
    pool = np.random.default_rng(0).gamma(2, size=(30, 400))
    found = check_gaussianity(pool)
    pool = np.delete(pool, found.outliers, axis=0)
    expected = np.flatnonzero(stats.skewtest(pool).pvalue < 0.0025 / 400)
    assert len(expected)
    assert found.skewed_bins.tolist() == expected.tolist()


def test_slight_skewness_passes_however_significant():
    found = check_gaussianity(np.random.default_rng(0).gamma(30, size=(20000, 10)))
    assert found.skewness.min() > 15 * (6 / 20000) ** 0.5
    assert found.passed


def test_bad_bins_are_flagged_and_blame_no_row():
    pool, rng = gaussian(), np.random.default_rng(1)
    pool[:, 3], pool[:, 7], pool[:, 9] = rng.lognormal(size=400), rng.poisson(0.02, 400), 5
    found = check_gaussianity(pool)
    assert 3 in found.skewed_bins
    assert found.sparse_bins.tolist() == [7, 9]
    assert (found.n_bins, len(found.outliers), found.heavy_tails) == (17, 0, False)


@pytest.mark.parametrize("n_data", [20, 500])
@pytest.mark.parametrize("where", [slice(None), 4])
@pytest.mark.parametrize("size", [12, 1e9])
def test_outliers_are_found_and_blame_no_bin(n_data, where, size):
    pool = gaussian(n_data=n_data)
    pool[77, where] += size
    found = check_gaussianity(pool)
    assert found.outliers.tolist() == [77]
    assert not len(found.skewed_bins)


def test_a_row_that_breaks_only_the_correlations_is_found():
    pool = gaussian() + 10 * gaussian(n_data=1, seed=1)
    pool[5] = 4 * gaussian(1, seed=2)
    assert check_gaussianity(pool).outliers.tolist() == [5]


def test_heavy_tails_are_found():
    scales = np.random.default_rng(1).uniform(0.7, 1.3, size=(400, 1))
    found = check_gaussianity(gaussian() * scales)
    assert found.heavy_tails
    assert not len(found.skewed_bins)


def test_too_few_simulations_are_refused():
    with pytest.raises(InputError, match="needs 20 simulations"):
        check_gaussianity(gaussian(19, 2))
    with pytest.raises(InputError, match="needs 22 simulations"):
        leave_one_out_chi2(gaussian(21, 20))


def test_an_average_of_patches_is_judged_as_real_averages_are():
    rng = np.random.default_rng(0)
    patches = np.concatenate([rng.gamma(2, size=(16, 4000, 4)), rng.poisson(1, (16, 4000, 1))], 2)
    one, real = check_gaussianity(patches[0]), check_gaussianity(patches.mean(axis=0))
    found = check_gaussianity(patches[0], n_averaged=16)
    assert (len(one.skewed_bins), one.sparse_bins.tolist()) == (5, [4])
    assert real.passed
    assert found.passed
    assert found.skewness == pytest.approx(real.skewness, abs=0.1)
    assert found.spread == pytest.approx(real.spread, abs=0.04)


def test_the_scatter_is_also_given_with_the_flagged_bins():
    pool = gaussian()
    pool[:, :8] = np.random.default_rng(1).poisson(0.05, (400, 8))
    found = check_gaussianity(pool)
    scores = stats.norm.isf(chi2_law(n_data=20, n_sims=399).sf(leave_one_out_chi2(pool)))
    assert found.spread == pytest.approx(1, abs=0.1)
    assert found.spread_all_bins == pytest.approx(scores.std(ddof=1))
    assert found.spread_all_bins > 1.4
