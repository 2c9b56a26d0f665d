"""The best fit survives walls, a noisy model, a poor ref and a seam, and finds a second peak."""

import zlib

import numpy as np
import pytest
from cobaya.likelihood import Likelihood
from runs import uniform
from toys.survey import Survey, X, constrained

from covlike_cobaya import InputError
from covlike_cobaya.diagnostics.fitting import find_best_fit
from covlike_cobaya.diagnostics.parallel import Evaluator

CUTS = {
    "half plane": "a + b < 1.85",
    "corner": "(a + b < 1.8) & (a - 2 * b < -1.2)",
    "curve": "a * b < 0.6",
    "hole": "(a - 1) ** 2 + (b - 1) ** 2 > 0.4**2",
    "disc": "(a - 0.7) ** 2 + (b - 0.7) ** 2 < 0.2**2",
}
NEAR_DISC = {"a": uniform(-3, 3, ref=0.7), "b": uniform(-3, 3, ref=0.7)}


def fit_of(info, **options):
    with Evaluator(info) as run:
        return find_best_fit(run, **options)


def line_with_cut(cut, where):
    survey = Survey(params=NEAR_DISC, n_sims=200)
    if where == "model":
        return survey, survey.info("Gaussian", model=f"lambda x, a, b: a + b * x + np.log({cut})")
    return survey, constrained(survey.info("Gaussian"), where, f"lambda a, b: np.log({cut})")


def on_a_grid(survey, cut, centre, reach):
    """The allowed points of a fine grid, and χ² at each."""
    steps = np.linspace(-reach, reach, 401)
    a, b = (values.ravel() for values in np.meshgrid(centre[0] + steps, centre[1] + steps))
    points = np.column_stack([a, b])[eval(cut)]
    return points, survey.chi2(points @ [X**0, X])


@pytest.mark.slow
@pytest.mark.parametrize("where", ["prior", "likelihood", "model"])
@pytest.mark.parametrize("shape", CUTS)
def test_no_allowed_point_is_better_than_the_best_fit_at_a_wall(shape, where):
    survey, info = line_with_cut(CUTS[shape], where)
    fit = fit_of(info)
    assert fit.converged
    for reach in 1.0, 0.02:
        _, chi2 = on_a_grid(survey, CUTS[shape], fit.point, reach)
        assert survey.chi2(fit.point @ [X**0, X]) < chi2.min() + 0.01


@pytest.mark.parametrize("cut", [CUTS["half plane"], CUTS["corner"], "abs(a + b - 1.4) < 0.02"])
def test_flat_walls_are_in_the_error_bars(cut):
    survey, info = line_with_cut(cut, "prior")
    fit = fit_of(info)
    points, chi2 = on_a_grid(survey, cut, fit.point, 8 * fit.sigma.max())
    covariance = np.cov(points.T, aweights=np.exp((chi2.min() - chi2) / 2))
    assert fit.sigma == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["prior", "likelihood"])
@pytest.mark.parametrize("drop", [1e10, 1e30])
def test_a_huge_drop_is_a_wall_too(drop, where):
    survey, info = line_with_cut("a + b < 1.85", where)
    cliff = f"lambda a, b: 0 if a + b < 1.85 else -{drop}"
    wall, fit = fit_of(info), fit_of(constrained(survey.info("Gaussian"), where, cliff))
    assert fit.converged and fit.point == pytest.approx(wall.point, abs=1e-3)
    assert fit.sigma == pytest.approx(wall.sigma, rel=0.01)


def test_weights_that_plunge_to_their_bound_from_a_poor_start_come_back():
    def weighted(**params):
        block = {"class": "covlike_cobaya.HyperparameterMatrix", "form": "gaussian"}
        block["datasets"] = {"u": "0:15", "v": "15:30"}
        info = Survey(n_sims=200).info("Gaussian", run_params=params)
        info["likelihood"]["toy"].update(block)
        return info

    near = fit_of(weighted(a=uniform(-3, 3, ref=1), b=uniform(-3, 3, ref=1)))
    far = fit_of(weighted())
    assert far.converged and far.point == pytest.approx(near.point, abs=0.01)


def test_priors_with_a_spike_at_an_edge_or_a_kink_do_not_stop_the_climb():
    spiked = {"dist": "beta", "a": 0.5, "b": 0.5, "min": -1e-3, "max": 1e-3}
    kinked = {"dist": "laplace", "loc": 0, "scale": 3e-4}
    model = "lambda x, a, b, c, d: a + b * x + c * x**3 + d * np.cos(9 * x)"
    params = {"c": {"prior": spiked}, "d": {"prior": kinked}}
    fit, plain = fit_of(Survey(model).info(run_params=params)), fit_of(Survey().info())
    assert fit.converged and fit.point[:2] == pytest.approx(plain.point, abs=3e-3)
    assert fit.sigma[:2] == pytest.approx(plain.sigma, rel=0.01)


def test_a_ref_beyond_the_wall_is_given_up():
    survey = Survey(params={"a": uniform(-3, 3, ref=2), "b": uniform(-3, 3, ref=2)})
    fit = fit_of(constrained(survey.info(), "prior", "lambda a, b: np.log(a + b < 3)"))
    assert fit.point == pytest.approx(fit_of(survey.info()).point, abs=1e-3)


def noise_at(point, size):
    """Random numbers that depend on the point alone, as a theory code's errors do."""
    seed = zlib.crc32(np.array(point, dtype=float).tobytes())
    return np.random.default_rng(seed).standard_normal(size)


def polynomial(seed, noise=0.0, other_noise=None):
    """Five nearly degenerate parameters. ``noise`` is the model's, in σ of a bin."""

    def model(x, p, q, r, s, t):
        point = [p, q, r, s, t]
        return np.exp(np.polyval(point, x) / 5) + 0.1 * noise * noise_at(point, len(x))

    def other(p, q, r):
        return -0.5 * ((p + 2 * q - 3 * r) / 0.1) ** 2 + other_noise * noise_at([p, q, r], 1)[0]

    params = {name: uniform(-900, 900, ref=0.5) for name in "pqrst"}
    survey = Survey(model, params, np.exp(np.polyval([1] * 5, X) / 5), n_sims=100, seed=seed)
    info = survey.info(n_params=5)
    return info if other_noise is None else constrained(info, "likelihood", other)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_slightly_noisy_model_gives_the_smooth_ones_fit(seed):
    smooth, noisy = fit_of(polynomial(seed)), fit_of(polynomial(seed, noise=0.003))
    assert noisy.converged and not noisy.other_peaks
    assert (noisy.point - smooth.point) / smooth.sigma == pytest.approx(0, abs=0.15)
    assert noisy.sigma == pytest.approx(smooth.sigma, rel=0.03)


@pytest.mark.slow
def test_so_does_a_noisy_likelihood_of_another_package():
    smooth, noisy = (fit_of(polynomial(0, other_noise=noise)) for noise in (0.0, 0.003))
    assert noisy.converged
    assert noisy.sigma == pytest.approx(smooth.sigma, rel=0.03)


class RoundedLine(Likelihood):
    """A Gaussian likelihood of another package, whose theory is kept to four decimals."""

    survey = Survey(n_sims=200)

    def get_requirements(self):
        return ["a", "b"]

    def logp(self, **_):
        a, b = self.provider.get_param(["a", "b"])
        return -self.survey.chi2(np.round(a + b * X, 4)) / 2


@pytest.mark.slow
def test_so_does_a_noisy_likelihood_that_is_corrected():
    survey = RoundedLine.survey
    block = {"class": "covlike_cobaya.Corrected", "wraps": RoundedLine, "form": "matching_prior"}
    block |= {"n_params": 2, "n_sims": 200, "n_data": 30}
    fit = fit_of({"likelihood": {"toy": block}, "params": survey.params})
    smooth = fit_of(survey.info())
    assert fit.converged
    assert (fit.point - smooth.point) / smooth.sigma == pytest.approx(0, abs=0.15)
    assert fit.sigma == pytest.approx(smooth.sigma, rel=0.05)


def test_a_model_that_is_too_noisy_is_refused():
    def model(x, a, b):
        return a + b * x + 0.05 * noise_at([a, b], len(x))

    with pytest.raises(InputError, match="too noisy"):
        fit_of(Survey(model).info("Gaussian")).require_converged()


HIDDEN = {
    "wiggles": (
        "lambda x, a, b: a * np.sin(30 * x / b) * np.exp(-2 * x**2)",
        {"a": uniform(0, 1, ref=0.05), "b": uniform(0.5, 1.5, ref=0.6)},
        [0.4, 1.0],
    ),
    "line": (
        "lambda x, a, b: a * np.exp(-(((x - b) / 0.04) ** 2) / 2)",
        {"a": uniform(0, 5, ref=1), "b": uniform(0, 1, ref=0.2)},
        [1.0, 0.8],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", HIDDEN)
def test_a_ref_on_the_wrong_peak_does_not_decide(case, seed):
    model, params, truth = HIDDEN[case]
    predict = eval(model)
    survey = Survey(model, params, predict(X, *truth), n_sims=150, seed=seed)
    fit = fit_of(survey.info(), seed=seed)
    assert fit.converged and not fit.other_peaks
    assert survey.chi2(predict(X, *fit.point)) < survey.chi2(predict(X, *truth))


@pytest.mark.parametrize("sign", [1, -1])
def test_of_twin_peaks_the_refs_is_the_best_fit_and_the_other_is_reported(sign):
    params = {"a": uniform(-3, 3), "b": uniform(-3, 3, ref=0.8 * sign)}
    fit = fit_of(Survey("lambda x, a, b: a + b**2 * x", params, n_sims=200).info())
    (other,) = fit.other_peaks
    assert np.sign(fit.point[1]) == sign and other.differs_in == ["b"]
    assert other.point["b"] == pytest.approx(-fit.point[1], abs=1e-3)
    assert other.lower_by == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("model", ["1 + a * b * x", "a + x + 0 * b"])
def test_a_ridge_is_no_second_peak(model, seed):
    params = {"a": uniform(0.1, 5), "b": uniform(0.1, 5)}
    fit = fit_of(Survey(f"lambda x, a, b: {model}", params, n_sims=200).info(), seed=seed)
    assert fit.converged and not fit.other_peaks


def test_a_seam_is_crossed_and_leaves_the_error_bars_alone():
    if "periodic" not in pytest.importorskip("cobaya.typing").partags:
        pytest.skip("this Cobaya has no periodic parameters")
    model, mean = "lambda x, a, b: a * np.sin(6 * x + b)", np.sin(6 * X - 0.02)
    on_circle = {"a": uniform(0, 2), "b": uniform(0, 2 * np.pi, ref=0.5, periodic=True)}
    fit = fit_of(Survey(model, on_circle, mean).info())
    plain = fit_of(Survey(model, on_circle | {"b": uniform(-np.pi, np.pi)}, mean).info())
    assert fit.point == pytest.approx(plain.point % (2 * np.pi), abs=1e-3)
    assert fit.sigma == pytest.approx(plain.sigma, rel=1e-3)
