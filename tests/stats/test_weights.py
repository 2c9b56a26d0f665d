"""Weighted likelihoods against SciPy's densities with the rescaled covariance written out."""

import numpy as np
import pytest
from scipy import integrate, stats
from support import factor_or_exponent, random_covariance

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats import WeightedLikelihood

N_SIMS = 200
LAYOUTS = {
    "unequal": np.repeat([0, 1, 2], [3, 11, 6]),
    "interleaved": np.arange(20) % 3,
    "shuffled": np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [1, 70, 29])),
}
FORMS = ("gaussian", "hartlap", "t_distribution")


def log_density(form, residual, covariance):
    size = len(residual)
    if form == "t_distribution":
        dof = N_SIMS - size
        return stats.multivariate_t(shape=covariance * (N_SIMS - 1) / dof, df=dof).logpdf(residual)
    factor = factor_or_exponent(form, N_SIMS, size, 0)
    return stats.multivariate_normal(cov=factor * covariance).logpdf(residual)


def problem(layout, independent=False):
    rng, owner = np.random.default_rng(1), LAYOUTS[layout]
    covariance = random_covariance(rng, len(owner))
    if independent:
        covariance *= owner[:, None] == owner
    return covariance, [np.flatnonzero(owner == i) for i in range(3)], rng.normal(size=len(owner))


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", FORMS)
def test_equals_the_density_with_the_rescaled_covariance(form, layout, independent):
    covariance, sets, residual = problem(layout, independent)
    like = WeightedLikelihood(covariance, sets, form=form, n_sims=N_SIMS, normalized=True)
    for alpha in [1, 1, 1], [0.04, 1.3, 7], [9.5, 1e-3, 0.5]:
        scale = np.array(alpha, dtype=float)[LAYOUTS[layout]] ** -0.5
        expected = log_density(form, residual, covariance * np.outer(scale, scale))
        assert like.log_like(like.products(residual), alpha) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_ignoring_the_cross_covariance_gives_a_product_over_sets(form):
    covariance, sets, residual = problem("interleaved")
    before, alpha = covariance.copy(), [0.3, 1.0, 2.5]
    like = WeightedLikelihood(
        covariance, sets, form=form, n_sims=N_SIMS, normalized=True, ignore_cross_covariance=True
    )
    expected = sum(
        log_density(form, residual[s], covariance[np.ix_(s, s)] / a)
        for s, a in zip(sets, alpha, strict=True)
    )
    assert like.log_like(like.products(residual), alpha) == pytest.approx(expected, abs=1e-9)
    assert np.array_equal(covariance, before)


@pytest.mark.parametrize("ignore", [False, True])
@pytest.mark.parametrize("form", ["gaussian", "hartlap"])
def test_the_marginal_equals_quadrature(form, ignore):
    covariance, sets, residual = problem("unequal", independent=not ignore)
    like = WeightedLikelihood(
        covariance, sets, form=form, n_sims=N_SIMS, normalized=True, ignore_cross_covariance=ignore
    )
    expected, alpha = 0.0, np.geomspace(1e-7, 60, 400)
    for s in sets:
        f = factor_or_exponent(form, N_SIMS, len(s) if ignore else len(residual), 0)
        normal = stats.multivariate_normal(cov=f * covariance[np.ix_(s, s)])
        density = normal.pdf(np.sqrt(alpha)[:, None] * residual[s]) * alpha ** (len(s) / 2)
        expected += np.log(integrate.trapezoid(alpha * np.exp(-alpha) * density, np.log(alpha)))
    assert like.marginal_log_like(like.products(residual)) == pytest.approx(expected, abs=1e-8)


def test_sets_of_several_strips():
    rng = np.random.default_rng(3)
    covariance, residual = random_covariance(rng, 600), rng.normal(size=600)
    owner = rng.random(600) < 0.1
    parts = np.array([residual * ~owner, residual * owner])
    like = WeightedLikelihood(covariance, [np.flatnonzero(~owner), np.flatnonzero(owner)])
    expected = parts @ np.linalg.solve(covariance, parts.T)
    assert like.products(residual) == pytest.approx(expected, abs=1e-9)


def test_units_of_very_different_size_lose_no_digits():
    covariance, sets, residual = problem("interleaved")
    units = np.geomspace(1e-12, 1e8, len(residual))
    plain = WeightedLikelihood(covariance, sets).products(residual)
    scaled = WeightedLikelihood(covariance * np.outer(units, units), sets)
    assert scaled.products(residual * units) == pytest.approx(plain, abs=1e-10)


@pytest.mark.parametrize("bad", [0, -1, np.inf, np.nan])
def test_a_weight_out_of_range_has_no_likelihood(bad):
    covariance, sets, residual = problem("unequal")
    like = WeightedLikelihood(covariance, sets)
    assert like.log_like(like.products(residual), [1, bad, 1]) == -np.inf


@pytest.mark.parametrize("sets", [[[0, 1], [1, 2]], [[0], [2]], [[0, 1, 2], []], []])
def test_sets_must_partition_the_points(sets):
    with pytest.raises(InputError, match="each of the 3 rows once"):
        WeightedLikelihood(np.eye(3), sets)


def test_nothing_is_broadcast():
    like = WeightedLikelihood(np.eye(3), [[0], [1, 2]])
    with pytest.raises(InputError, match="residual has the shape"):
        like.products(np.ones(4))
    with pytest.raises(InputError, match="alpha has the shape"):
        like.log_like(np.eye(2), [1.0])
