"""Coverage by the likelihoods' own ln L, on drawn simulations and on the Patchy mocks.

No trial uses a formula for the posterior. It integrates ``Form.log_like`` numerically, and asks
whether the contour through the truth holds less than 68.27 % of it. tests/test_coverage_tables.py
runs these functions at a smaller size, and ties their trials to the Cobaya classes.
"""

import timing  # isort: skip

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from real_data import DATA, ROOT, present
from scipy.special import betainc

from covlike_cobaya import stats
from covlike_cobaya.commands.report import table
from covlike_cobaya.stats.forms import usable_forms

#: n_sims, n_data, n_params and region_dim.
SIZES = [(650, 450, 4, 4), (100, 50, 3, 3), (40, 30, 10, 1), (40, 30, 10, 10), (60, 20, 20, 20)]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)


def fit(covariance, jacobian, data, region_dim):
    """For each column of data − truth: the least χ², and its rise to the region's truth."""
    factor = stats.factorize(covariance)
    # Reversed, the last orthonormal columns are the first parameters with the rest minimised.
    axes, white = np.linalg.qr(factor.whiten(jacobian[:, ::-1]))[0], factor.whiten(data)
    along = axes.T @ white
    return ((white - axes @ along) ** 2).sum(axis=0), (along[-region_dim:] ** 2).sum(axis=0)


def mass_within(form, chi2_min, rise, n_params, region_dim):
    """The posterior mass inside the contour through the truth, from ``form.log_like``.

    The posterior is spherical in whitened parameters, so one integral over the radius is left.
    """
    edge = np.sqrt(rise)[:, None]
    drop = form.log_like(chi2_min) - n_params / 2
    width = np.sqrt(form.chi2_from(drop) - chi2_min)[:, None]  # only to place the nodes
    t = (NODES + 1) / 2
    radius = np.hstack([edge * t, edge + width * (t / (1 - t)) ** 2])
    steps = np.hstack([edge * WEIGHTS, width * WEIGHTS * 2 * t / (1 - t) ** 3])
    log_density = form.log_like(chi2_min[:, None] + radius**2) + (n_params - 1) * np.log(radius)
    mass = steps * np.exp(log_density - log_density.max(axis=1, keepdims=True))
    inside = radius < edge
    if region_dim < n_params:  # the part of each shell whose projection lies inside
        reach = np.minimum(edge / radius, 1) ** 2
        inside = betainc(region_dim / 2, (n_params - region_dim) / 2, reach)
    return (mass * inside).sum(axis=1) / mass.sum(axis=1)


def covered(forms, covariance, jacobian, data, region_dim=1):
    """For each form, the share of the columns of ``data`` whose region holds the truth."""
    chi2_min, rise = fit(covariance, jacobian, data, region_dim)
    sizes = jacobian.shape[1], region_dim
    return {
        name: np.mean(mass_within(form, chi2_min, rise, *sizes) < stats.ONE_SIGMA)
        for name, form in forms.items()
    }


def summarise(trials):
    """Each form's mean and standard error, from independent sets of simulations."""
    shares = {name: [trial[name] for trial in trials] for name in trials[0]}
    return {name: (np.mean(s), np.std(s, ddof=1) / len(s) ** 0.5) for name, s in shares.items()}


def drawn_coverage(sizes, n_sets, n_each, rng):
    """Coverage over ``n_sets`` sets of Gaussian simulations, with ``n_each`` data vectors each."""
    n_sims, n_data, n_params, region_dim = sizes
    forms = usable_forms(n_data=n_data, n_sims=n_sims, n_params=n_params, region_dim=region_dim)
    jacobian, scale = rng.normal(size=(n_data, n_params)), np.geomspace(0.1, 10, n_data)[:, None]
    trials = []
    for _ in range(n_sets):
        noise = rng.normal(size=(n_data, n_sims + n_each))
        draws = scale * (noise + 0.5 * np.roll(noise, 1, axis=0))  # neighbours are correlated
        covariance = np.cov(draws[:, :n_sims])
        trials.append(covered(forms, covariance, jacobian, draws[:, n_sims:], region_dim))
    return summarise(trials)


def read_patchy(folder):
    """P0 then P2 for k < 0.2, one row a mock, and the Jacobian of a0·P0 + c and a2·P2."""
    files = (folder / f"patchy/pk_patchy{i}_ngc_z1_fkp.txt" for i in range(1, 2049))
    tables = np.array([np.loadtxt(file) for file in files])
    low = tables[:, tables[0, :, 0] < 0.2]
    mocks = np.hstack([low[..., 1], low[..., 2]])
    monopole, mean = np.arange(mocks.shape[1]) < low.shape[1], mocks.mean(axis=0)
    return mocks, np.column_stack([mean * monopole, mean * ~monopole, monopole])


def patchy_coverage(mocks, jacobian, n_sims, n_sets, n_each, rng, prior=None):
    """Coverage of a0, with ``n_sims`` random mocks for the covariance and others as the data."""
    mocks = mocks - mocks.mean(axis=0)
    forms = usable_forms(n_data=mocks.shape[1], n_sims=n_sims, n_params=3)
    trials = []
    for _ in range(n_sets):
        chosen = rng.permutation(mocks)
        covariance = np.cov(chosen[:n_sims].T)
        if prior is not None:
            joined = stats.apply_covariance_prior(covariance, n_sims, prior)
            forms, covariance = {"covariance_prior": joined.form}, joined.covariance
        trials.append(covered(forms, covariance, jacobian, chosen[-n_each:].T))
    return summarise(trials)


def false_alarms(n_sims, n_data, n_sets, rng):
    """How many of ``n_sets`` Gaussian sets `check_gaussianity` fails."""
    sets = (rng.normal(size=(n_sims, n_data)) for _ in range(n_sets))
    return sum(not stats.check_gaussianity(simulations).passed for simulations in sets)


def error_ratio(size, n_data, n_sims, n_pools, n_splits, rng):
    """`held_out_coverage`'s stated error over its true scatter between Gaussian pools."""
    options = {"n_sims": n_sims, "n_splits": n_splits, "parameters": [0]}
    results = [
        stats.held_out_coverage(rng.normal(size=(size, n_data)), np.eye(n_data, 2), **options)
        for _ in range(n_pools)
    ]
    values, errors = zip(
        *((r.coverage["exact_coverage"], r.error["exact_coverage"]) for r in results), strict=True
    )
    return np.mean(errors) / np.std(values, ddof=1)


def show(title, rows):
    names = list(next(iter(rows.values())))
    cells = (
        [key, *("{:.3f} +- {:.3f}".format(*row[name]) for name in names)]
        for key, row in rows.items()
    )
    print(f"\n{title}\n{table(['', *names], cells)}", flush=True)


def on_boss(data):
    mocks, jacobian = read_patchy(data / "boss_pk")
    rng = np.random.default_rng(2)
    rows = {n: patchy_coverage(mocks, jacobian, n, 1000, 40, rng) for n in (100, 200)}
    show("Patchy mocks: n_sims (errors leave out the finite pool's)", rows)
    for n_sims in 100, 200:
        found = stats.held_out_coverage(mocks, jacobian, n_sims=n_sims, parameters=[0])
        print(f"the largest error with the pool's, at {n_sims}: {max(found.error.values()):.3f}")
    # The prior comes from half of the mocks, which take no other part.
    variances, pool = mocks[1024:].var(axis=0, ddof=1), mocks[:1024]
    rows = {}
    for scale in 1, 0.5, 2:
        prior = np.diag(scale * variances)
        rows[scale] = patchy_coverage(pool, jacobian, 60, 500, 40, rng, prior)
    show("60 Patchy mocks and a diagonal covariance_prior: the factor on the prior", rows)
    for column, name in enumerate(["a0", "a2", "c"]):
        found = stats.held_out_coverage(
            pool, jacobian, n_sims=60, parameters=[column], prior_covariance=np.diag(variances)
        )
        value, error = found.coverage["covariance_prior"], found.error["covariance_prior"]
        print(f"held_out_coverage of {name} with that prior: {value:.3f} +- {error:.3f}")
    rows = {}
    for scale in 1, 100:
        known = np.diag(scale * variances)
        found = stats.held_out_coverage(
            pool, jacobian, n_sims=100, parameters=[0], known_covariance=known
        )
        rows[scale] = {name: (value, found.error[name]) for name, value in found.coverage.items()}
    show("100 Patchy mocks and a diagonal known_covariance: its size over their variances", rows)


def gaussianity_of(data):
    with np.load(data / "massivenus_peaks/test.npz") as archive:
        sets = {"Patchy": read_patchy(data / "boss_pk")[0], "MassiveNuS": archive["fiducial"]}
    for name, simulations in sets.items():
        found = stats.check_gaussianity(simulations)
        bins, most = np.union1d(found.skewed_bins, found.sparse_bins), found.skewness.max()
        print(f"{name}: passed {found.passed}, largest skewness {most:.2f}, flagged bins {bins}")


def time_check(data):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "covlike_cobaya", "check"]
        command += ["yaml_examples/boss/linear_fit.yaml", "--plot", f"{folder}/check.png"]
        environment = os.environ | {"COVLIKE_DATA": str(data)}
        start = time.perf_counter()
        subprocess.run(command, cwd=ROOT, env=environment, check=True, capture_output=True)
        timing.report("covlike check on BOSS, seconds", time.perf_counter() - start)
        timing.report("  of which on a processor", sum(os.times()[2:4]))


def main():
    rng = np.random.default_rng(1)
    rows = {
        s: drawn_coverage(s, 500 if s[1] > 100 else 4000, 40 if s[1] > 100 else 10, rng)
        for s in SIZES
    }
    show("Drawn simulations: n_sims, n_data, n_params, region_dim", rows)
    print()
    for sizes in (20, 5), (60, 76), (100, 76), (300, 24), (2048, 76):
        print(f"false alarms at n_sims, n_data = {sizes}: {false_alarms(*sizes, 1000, rng)}/1000")
    for sizes in (60, 10, None), (200, 10, 30), (200, 50, None):
        ratio = error_ratio(*sizes, 100, 60, rng)
        print(f"stated over true error at pool, n_data, n_sims = {sizes}: {ratio:.2f}")
    if present("boss_pk", "massivenus_peaks"):
        on_boss(DATA)
        gaussianity_of(DATA)
        time_check(DATA)


if __name__ == "__main__":
    main()
