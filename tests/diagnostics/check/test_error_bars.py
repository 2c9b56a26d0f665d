"""The best fit and error bars of `check_run`, against Cobaya's own posterior summed on a grid."""

from pathlib import Path

import numpy as np
import pytest
from cobaya import get_model
from runs import check, normal, uniform
from scipy import optimize, stats
from support import CLASSES, random_covariance
from toys.line import Line

from covlike_cobaya import InputError
from covlike_cobaya.stats import ONE_SIGMA

LINE = Line.draw(8, 30)
X = "np.linspace(0, 1, 8)"


def best_fit(found):
    return np.array([parameter.best_fit for parameter in found.parameters.values()])


def sigmas(found):
    return list(found.likelihoods["line"].own.sigma.values())


def summed_sigmas(info, size=32):
    """Standard deviations of Cobaya's posterior, on a grid that is fitted to it as it goes."""
    model = get_model(info)
    nodes, weights = np.polynomial.legendre.leggauss(size)
    mean, covariance = np.ones(2), np.array([[1, -0.4], [-0.4, 0.5]])
    for _ in range(3):
        lower = np.linalg.cholesky(covariance)
        ends = np.arcsinh(((model.prior.bounds()[0] - mean[0]) / lower[0, 0]).clip(-12, 12))
        t = np.array(np.meshgrid(ends[0] + np.ptp(ends) * (nodes + 1) / 2, 3 * nodes))
        points = mean + np.sinh(t).reshape(2, -1).T @ lower.T
        log_post = np.array([model.logpost(point) for point in points])
        mass = (np.outer(weights, weights) * np.cosh(t).prod(axis=0)).ravel()
        mass *= np.exp(log_post - log_post.max())
        mean, covariance = mass @ points / mass.sum(), np.cov(points.T, aweights=mass, ddof=0)
    return np.sqrt(covariance.diagonal())


def test_every_form_has_the_error_bars_of_its_own_class():
    found = check(LINE.info())
    for form, row in found.likelihoods["line"].forms.items():
        assert list(row.sigma.values()) == pytest.approx(summed_sigmas(LINE.info(form)), rel=1e-3)
    assert found.converged
    assert found.nonlinearity < 1e-6
    assert found.n_model_calls < 60


KNOWN = 0.5 * random_covariance(np.random.default_rng(1), 8)
BEND = (LINE.x**2).tolist()
OTHER = Line.draw(6, 40, seed=3)
FOREIGN = "lambda m, c: -0.5 * ((m + c - 1.4) / 0.2) ** 2"
# Options of the likelihood, further blocks of the run, and how close the error bars must be.
CASES = {
    "gaussian prior": ({}, {"params": {"m": normal(2, 0.4)}}, 1e-3),
    "known covariance": ({"known_covariance": KNOWN}, {}, 1e-3),
    "flat template": ({"templates": {"vectors": [BEND]}}, {}, 1e-3),
    "gaussian template": ({"templates": {"vectors": [BEND], "sigma": 2}}, {}, 1e-3),
    "template model": ({"templates": {"model": f"lambda m: [{X} ** 2 + 0 * m]"}}, {}, 1e-3),
    "compression": ({"compression": np.random.default_rng(2).normal(size=(4, 8))}, {}, 1e-3),
    "scaled": ({"covariance_scale": 0.25}, {}, 1e-3),
    "foreign": ({}, {"likelihood": {"other": FOREIGN}}, 1e-3),
    "external prior": ({}, {"prior": {"extra": FOREIGN}}, 1e-3),
    "two of ours": ({}, {"likelihood": {"second": OTHER.block("TDistribution")}}, 0.03),
    "on a bound": ({}, {"params": {"m": uniform(2.5, 9)}}, 0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_error_bars_are_the_posteriors(case):
    options, blocks, tolerance = CASES[case]
    info = LINE.info(**options)
    for key, block in blocks.items():
        info[key] = info.get(key, {}) | block
    found = check(info)
    assert found.converged
    assert sigmas(found) == pytest.approx(summed_sigmas(info), rel=tolerance)
    model = get_model(info)
    start = best_fit(found) + 0.01
    peak = optimize.minimize(lambda p: -model.logpost(p), start, method="Nelder-Mead")
    assert model.logpost(best_fit(found)) > -peak.fun - 1e-3
    assert found.other_likelihoods == (["other"] if case == "foreign" else [])
    assert found.parameters["m"].on_bound == (case == "on a bound")
    line = found.likelihoods["line"]
    if case in ("foreign", "external prior", "two of ours"):  # They share the fit.
        assert line.n_constrained == 1
    elif "gaussian" not in case:
        assert line.n_constrained == 2 + line.n_flat_templates
    assert (line.fit.p_value is None) == (case == "known covariance")
    assert (line.own.coverage is None) == (case == "known covariance")


def test_f_test_counts_flat_templates():
    line = check(LINE.info(templates={"vectors": [BEND]})).likelihoods["line"]
    lower = np.linalg.cholesky(LINE.cov)
    design = np.linalg.solve(lower, np.vander(LINE.x, 3))
    chi2 = np.linalg.lstsq(design, np.linalg.solve(lower, LINE.data), rcond=None)[1][0]
    assert (line.n_params, line.n_constrained, line.fit.dof) == (3, 3, 5)
    assert line.fit.p_value == pytest.approx(stats.f.sf(chi2 * 25 / (5 * 29), 5, 25))


@pytest.mark.slow
@pytest.mark.parametrize("width", [1e2, 1e9])
def test_scales_and_prior_widths_do_not_matter(width):
    plain = check(LINE.info())
    params = {"m": uniform(-1e-12 * width, 1e-12 * width), "c": uniform(-1e9 * width, 1e9 * width)}
    found = check(LINE.info(model=f"lambda m, c: 1e12 * m * {X} + 1e-9 * c", run_params=params))
    assert best_fit(found) * [1e12, 1e-9] == pytest.approx(best_fit(plain), abs=1e-3)
    assert np.multiply(sigmas(found), [1e12, 1e-9]) == pytest.approx(sigmas(plain), rel=1e-4)


@pytest.mark.parametrize("slope", ["(m + b)", "m * b", "np.exp(m / 9 + b)"])
def test_degenerate_and_idle_parameters_are_not_counted(slope):
    model = f"lambda m, b, c, idle: {slope} * {X} + c"
    info = Line.draw(8, 20).info(
        model=model, n_params=4, covariance_scale=0.01, data=1.2 * LINE.x + 0.4
    )
    info["params"] = {
        "m": uniform(-5, 5),
        "b": uniform(-3, 3),
        "c": uniform(-5, 5),
        "idle": uniform(0, 12**0.5),
    }
    found = check(info)
    line = found.likelihoods["line"]
    assert (line.n_params, line.n_constrained) == (4, 2)
    assert line.fit.chi2 < 1e-3
    assert line.own.sigma["idle"] == pytest.approx(1, rel=1e-3)
    assert [p.prior_limited for p in found.parameters.values()] == [True, True, False, True]
    assert found.recommendation.startswith("line: set n_params: 2.")


def test_a_non_linear_fit_from_far_away():
    x = np.linspace(0, 3, 8)
    data = 3 * np.exp(-1.3 * x) + 0.02 * LINE.residual(1, 0.5)
    model = "lambda m, c: m * np.exp(-c * np.linspace(0, 3, 8))"
    info = LINE.info(data=data, model=model, covariance_scale=4e-4)
    info["params"] = {
        "m": {"prior": {"dist": "loguniform", "a": 1e-2, "b": 1e4, "loc": 0, "scale": 1}},
        "c": uniform(-8, 14),
    }
    found = check(info)
    cobaya = get_model(info)
    peak = optimize.minimize(lambda p: -cobaya.logpost(p), [3, 1.3], method="Nelder-Mead")
    assert best_fit(found) == pytest.approx(peak.x, abs=1e-3)
    assert found.n_model_calls < 1800  # A plateau at large c calls for the many climbs.
    assert not found.notes and not found.not_judged


@pytest.mark.slow
def test_a_plateau_is_left_by_starting_again():
    model = f"lambda m, c: np.exp(m) * {X} + c"
    noise = 0.01 * LINE.residual(*best_fit(check(LINE.info())))  # which does not move the best fit
    info = LINE.info(model=model, data=2 * LINE.x + noise, covariance_scale=1e-4)
    info["params"]["m"] = uniform(-60, 20)
    for seed in range(4):
        assert best_fit(check(info, seed=seed)) == pytest.approx([np.log(2), 0], abs=1e-3)


def test_a_curved_model_is_called_so():
    info = LINE.info(model=f"lambda m, c: np.exp(3 * m) * {X} + c", covariance_scale=9)
    found = check(info)
    assert found.verdict == "incomplete" and "not linear" in found.not_judged[0].reason


def test_an_edge_that_is_no_bound_is_noted():
    found = check(LINE.info() | {"prior": {"edge": "lambda m: 0 if m < 1.5 else -np.inf"}})
    assert found.parameters["m"].prior_limited and "m" in found.not_judged[0].what
    assert found.n_model_calls < 200


def test_the_model_is_called_once_a_point():
    Path("counted.py").write_text(
        "import numpy as np\n"
        "def line(m, c):\n"
        "    with open('calls', 'a') as log:\n"
        "        log.write('.')\n"
        f"    return m * {X} + c\n"
    )
    found = check(LINE.info(model={"file": "counted.py", "function": "line"}))
    assert 0 < len(Path("calls").read_text()) <= found.n_model_calls


def test_a_covariance_alone_gives_theory_alone():
    info = LINE.info("ExactCoverage", simulations=None, covariance=LINE.cov, n_sims=11)
    line = check(info).likelihoods["line"]
    assert line.held_out is line.gaussianity is line.forms["matching_prior"] is None
    assert line.forms["exact_coverage"].coverage == pytest.approx(ONE_SIGMA)
    assert line.forms["gaussian"].coverage < 0.4


def test_an_exact_covariance_has_one_form():
    line = check(LINE.info("Gaussian", simulations=None, covariance=LINE.cov)).likelihoods["line"]
    assert list(line.rows) == ["gaussian"]
    assert line.fit.p_value == pytest.approx(stats.chi2.sf(line.fit.chi2, 6))


@pytest.mark.slow
@pytest.mark.parametrize("n_sims", [22, 60])
def test_a_covariance_prior_is_measured_and_has_no_theory(n_sims):
    run = Line.draw(30, n_sims)
    info = run.info("TDistribution", covariance_prior={"covariance": np.eye(30)})
    found = check(info)
    line = found.likelihoods["line"]
    assert line.form == "covariance_prior"
    assert sigmas(found) == pytest.approx(summed_sigmas(info), rel=1e-3)
    assert line.own.coverage is line.own.held_out.expected is line.fit.p_value is None
    assert 0 < line.own.held_out.coverage <= 1
    if n_sims > 30:
        plain = check(run.info("Hartlap")).likelihoods["line"].own
        assert line.forms["hartlap"].sigma == pytest.approx(plain.sigma, rel=1e-5)
    else:
        assert not any(line.forms[name] for name in CLASSES)


@pytest.mark.parametrize(
    ("info", "message"),
    [
        (LINE.info() | {"likelihood": {"other": FOREIGN}}, "covlike plan"),
        (LINE.info(model="lambda m, c: [m, c][7]"), "raised IndexError"),
        (LINE.info(model=f"lambda m, c: np.nan * {X}"), "starting points"),
    ],
)
def test_refusals(info, message):
    with pytest.raises(InputError, match=message):
        check(info)
