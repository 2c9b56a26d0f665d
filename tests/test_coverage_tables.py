"""The coverage tables of docs/reference/measured/coverage.md, at a smaller size."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from cobaya import get_model, run
from runs import Run, uniform
from support import CLASSES, ROOT

from covlike_cobaya import stats

FORMS = ("gaussian", "hartlap", "t_distribution", "matching_prior", "exact_coverage")
# Independent Monte Carlo results, good to 0.005; and on the Patchy mocks, good to 0.01.
DRAWN = {
    (650, 450, 4, 4): (0.174, 0.168, 0.678, 0.683),
    (100, 50, 3, 3): (0.411, 0.391, 0.665, 0.683),
    (40, 30, 10, 1): (0.706, 0.570, 0.786, 0.683),
    (40, 30, 10, 10): (0.305, 0.086, 0.528, 0.683),
    (60, 20, 20, 20): (0.682, 0.683, 0.260, 0.683),
}
PATCHY = {100: (0.21, 0.42, 0.40, 0.69, 0.68), 200: (0.47, 0.57, 0.57, 0.67, 0.67)}


@pytest.fixture(scope="module")
def bench():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "benchmarks")
        return SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks/bench_coverage.py")))


@pytest.fixture(scope="module")
def patchy(bench, real_data):
    return bench.read_patchy(real_data / "boss_pk")


def linear_run(form, simulations, data, jacobian, **options):
    """A run whose parameters p0, p1, ... multiply the columns of ``jacobian``."""
    names = [f"p{i}" for i in range(jacobian.shape[1])]
    return Run(
        "fit",
        form,
        {name: uniform(-1e5, 1e5) for name in names},
        data=data,
        simulations=simulations,
        model=lambda **values: jacobian @ [values[name] for name in names],
        input_params=names,
        n_params=len(names),
    ).info(**options)


def least_squares(covariance, data, jacobian):
    weighted = np.linalg.solve(covariance, jacobian)
    spread = np.linalg.inv(jacobian.T @ weighted)
    return spread @ weighted.T @ data, np.linalg.cholesky(spread)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", DRAWN)
def test_drawn_simulations(bench, sizes):
    n_sims, n_data, n_params, k = sizes
    counts = (30, 60) if n_data > 100 else (400, 10)
    found = bench.drawn_coverage(sizes, *counts, np.random.default_rng(0))
    named_sizes = {"n_sims": n_sims, "n_data": n_data, "n_params": n_params, "region_dim": k}
    forms = {name: stats.make_form(name, **named_sizes) for name in found}
    for name, reference in zip(FORMS[1:], DRAWN[sizes], strict=True):
        value, error = found[name]
        assert error < 0.02
        assert value == pytest.approx(reference, abs=3 * np.hypot(error, 0.005))
        assert stats.expected_coverage(forms[name]) == pytest.approx(reference, abs=0.005)
    for name, (value, error) in found.items():
        assert value == pytest.approx(stats.expected_coverage(forms[name]), abs=3.5 * error)


@pytest.mark.slow
@pytest.mark.parametrize("n_sims", PATCHY)
def test_patchy_mocks(bench, patchy, n_sims):
    found = bench.patchy_coverage(*patchy, n_sims, 150, 40, np.random.default_rng(0))
    held_out = stats.held_out_coverage(*patchy, n_sims=n_sims, parameters=[0], n_splits=100)
    for name, reference in zip(FORMS, PATCHY[n_sims], strict=True):
        for value, error in found[name], (held_out.coverage[name], held_out.error[name]):
            assert error < 0.012
            assert value == pytest.approx(reference, abs=2.5 * np.hypot(error, 0.01))


@pytest.mark.parametrize("name", CLASSES)
def test_a_patchy_trial_is_the_cobaya_classs_own(bench, patchy, name):
    """The mass that decides a trial, summed over all three parameters of the class's logp."""
    mocks, jacobian = patchy
    chosen = np.random.default_rng(len(name)).permutation(mocks - mocks.mean(axis=0))
    simulations, data = chosen[:100], chosen[100]
    like = get_model(linear_run(name, simulations, data, jacobian)).likelihood["fit"]
    covariance = np.cov(simulations.T)
    best, lower = least_squares(covariance, data, jacobian)
    chi2, rise = bench.fit(covariance, jacobian, data[:, None], 1)
    form = stats.make_form(name, n_data=76, n_sims=100, n_params=3)
    lower *= np.sqrt(form.variance_factor(chi2[0], 3))  # only to place the grid
    others = np.linspace(-6, 6, 13)

    def mass(nodes, weights):
        grid = np.array(np.meshgrid(nodes, others, others, indexing="ij")).reshape(3, -1).T
        logp = np.array([like.logp(p0=a, p1=b, p2=c) for a, b, c in best + grid @ lower.T])
        return weights @ np.exp(logp - form.log_like(chi2[0])).reshape(len(nodes), -1).sum(axis=1)

    nodes, weights = np.polynomial.legendre.leggauss(12)
    edge = abs(best[0]) / lower[0, 0]
    summed = mass(edge * nodes, edge * weights) / mass(others, np.ones(13))
    assert summed == pytest.approx(bench.mass_within(form, chi2, rise, 3, 1)[0], abs=1e-3)


@pytest.mark.parametrize("name", CLASSES)
def test_a_drawn_trial_integrates_the_cobaya_classs_own_logp(bench, name):
    rng = np.random.default_rng(1)
    draws, jacobian = rng.normal(size=(41, 30)), rng.normal(size=(30, 10))
    model = get_model(linear_run(name, draws[1:], draws[0], jacobian, region_dim=10))
    best, lower = least_squares(np.cov(draws[1:].T), draws[0], jacobian)
    chi2, rise = bench.fit(np.cov(draws[1:].T), jacobian, draws[:1].T, 10)
    form = stats.make_form(name, n_data=30, n_sims=40, n_params=10, region_dim=10)
    steps = np.vstack([rng.normal(size=(5, 10)), np.linalg.solve(lower, -best)])
    logp = [model.loglike(best + lower @ step, return_derived=False) for step in steps]
    assert logp == pytest.approx(form.log_like(chi2 + (steps**2).sum(axis=1)))
    assert steps[-1] @ steps[-1] == pytest.approx(rise[0])


@pytest.mark.slow
def test_sixty_mocks_and_a_diagonal_prior(bench, patchy, real_data):
    mocks, jacobian = patchy
    pool, prior = mocks[:1024], np.diag(mocks[1024:].var(axis=0, ddof=1))
    found = bench.patchy_coverage(pool, jacobian, 60, 60, 60, np.random.default_rng(0), prior)
    held_out = stats.held_out_coverage(
        pool, jacobian, n_sims=60, parameters=[0], prior_covariance=prior, n_splits=60
    )
    value, error = found["covariance_prior"]
    assert value == pytest.approx(held_out.coverage["covariance_prior"], abs=4 * error)
    assert value == pytest.approx(0.75, abs=0.04)

    table = np.loadtxt(real_data / "boss_pk/boss/pk_boss_ngc_z1_fkp.txt")
    data = table[table[:, 0] < 0.2, 1:3].T.ravel()
    info = linear_run(
        "t_distribution", pool[:60], data, jacobian, covariance_prior={"covariance": prior}
    )
    for entry, ref, step in zip(info["params"].values(), (1, 1, 0), (0.01, 0.05, 100), strict=True):
        entry.update(ref=ref, proposal=step)
    info["sampler"] = {"mcmc": {"max_samples": 1500, "Rminus1_stop": 0, "seed": 1}}
    chain = run(info)[1].samples(skip_samples=0.3)
    # With all 2048 mocks, a0 = 0.980 +- 0.014.
    assert chain.mean()[0] == pytest.approx(0.980, abs=0.02)
    assert 0.01 < chain.cov()[0, 0] ** 0.5 < 0.022
