"""model: {emulator: FILE} in each class, against SciPy with the emulator's own moments."""

import pickle
from functools import cache

import numpy as np
import pytest
from cobaya.log import LoggedError
from emulated import DESIGN, POINT, RANGES, X, exact_emulator, simulate
from runs import Run
from scipy import stats
from scipy.integrate import quad
from support import CLASSES, STUDENT_FORMS, factor_or_exponent

from covlike_cobaya.emulator import train

FIDUCIAL = simulate([[1.5, 0]], 30, seed=3)[0]
DATA, KEPT = simulate([list(POINT.values())], 1, seed=5)[0, 0], [1, 2, 4, 5]
SAMPLE = np.cov(FIDUCIAL[:, KEPT].T)


@cache
def emulator():
    """Of bands 1 to 5, from so few runs that its error matters."""
    options = {"calibration": "best_fit", "mean_modes": 2, "select": {"indices": ["1:6"]}}
    sims = simulate(DESIGN, 1)
    return train(RANGES, DESIGN, sims, fiducial=FIDUCIAL, covariance_model="none", **options)


def moments(point=POINT):
    found, rows = emulator().predict(**point), np.array(KEPT) - 1
    return DATA[KEPT] - found.mean[rows], found.mean_error[np.ix_(rows, rows)]


def peaks():
    """The run. Its priors are wider than the emulator's ranges."""
    return Run(
        "peaks",
        "Gaussian",
        {name: [low - 1, high + 1] for name, (low, high) in RANGES.items()},
        point=POINT,
        data=DATA,
        simulations=FIDUCIAL,
        select={"indices": KEPT},
        model={"emulator": emulator()},
        n_params=2,
        normalized=True,
    )


def covariance_alone(emulator):
    """A run that has no other source than the emulator of its covariance."""
    return Run("peaks", "EmulatedCovariance", RANGES, point=POINT, emulator=emulator, data=DATA)


def gauss(residual, covariance):
    return stats.multivariate_normal.logpdf(residual, cov=covariance)


def expected(form, residual, known):
    """The correction acts on the sample covariance alone."""
    value = factor_or_exponent(form, 30, 4, 2)
    if form not in STUDENT_FORMS:
        return gauss(residual, value * SAMPLE + known)
    scales = stats.gamma((value - 4) / 2, scale=2 / 29)
    return np.log(
        quad(
            lambda w: scales.pdf(w) * np.exp(gauss(residual, SAMPLE / w + known)), 0.02, 5, epsabs=0
        )[0]
    )


@pytest.mark.parametrize("form", CLASSES)
def test_the_error_is_a_known_covariance_with_its_determinant(form):
    model = peaks().model(form)
    for point in POINT, {"a": 1.05, "b": 0.9}:
        assert model.loglike(point)[0] == pytest.approx(expected(form, *moments(point)), abs=1e-5)
    assert model.loglike({"a": 2.1, "b": 0})[0] == -np.inf


def test_the_error_can_be_switched_off(tmp_path):
    emulator().save(tmp_path / "e.npz")
    off = {"emulator": "e.npz", "emulator_error": False}
    found = peaks().log_like("Hartlap", path=str(tmp_path), model=off)
    residual, error = moments()
    assert found == pytest.approx(expected("hartlap", residual, 0))
    assert abs(expected("hartlap", residual, error) - expected("hartlap", residual, 0)) > 0.005


@pytest.mark.parametrize("form", ["hartlap", "t_distribution"])
def test_with_templates_and_a_known_covariance(form):
    options = {"templates": {"vectors": [X], "sigma": [2]}, "known_covariance": 0.3 * np.eye(6)}
    residual, error = moments()
    known = error + 4 * np.outer(X[KEPT], X[KEPT]) + 0.3 * np.eye(4)
    found = peaks().log_like(form, **options)
    assert found == pytest.approx(expected(form, residual, known), abs=1e-5)


def test_with_compression_after_pickling():
    matrix = np.array([[1.0, 1, 1, 1], [-1, 0, 1, 2]])
    like = pickle.loads(pickle.dumps(peaks().load(compression=matrix)))
    residual, error = moments()
    total = matrix @ (SAMPLE + error) @ matrix.T
    assert like.log_like(POINT) == pytest.approx(gauss(matrix @ residual, total))


def test_weights_scale_the_simulated_covariance_alone():
    sets, weights = {"low": "0:3", "high": "3:6"}, {"alpha_low": 2.0, "alpha_high": 0.5}
    residual, error = moments()
    sigma = np.repeat([2.0, 0.5], 2) ** -0.5
    found = peaks().log_like("HyperparameterMatrix", datasets=sets, run_params=weights)
    assert found == pytest.approx(gauss(residual, SAMPLE * np.outer(sigma, sigma) + error))


def test_beside_another_emulators_covariance():
    options = {"emulator": exact_emulator(), "simulations": None, "n_params": None}
    residual, error = moments()
    covariance = exact_emulator().predict(**POINT).covariance[np.ix_(KEPT, KEPT)]
    found = peaks().log_like("EmulatedCovariance", **options)
    assert found == pytest.approx(gauss(residual, covariance + error), abs=0.01)


@pytest.mark.parametrize("name", ["diagonal", "cholesky"])
def test_an_emulated_covariance_with_templates_and_a_known_one(name):
    found = covariance_alone(exact_emulator(name)).log_like(
        normalized=True, known_covariance=0.3 * np.eye(6), templates={"vectors": [X], "sigma": [2]}
    )
    truth = exact_emulator(name).predict(**POINT)
    total = truth.covariance + 4 * np.outer(X, X) + 0.3 * np.eye(6)
    assert found == pytest.approx(gauss(DATA - truth.mean, total), abs=0.01)


def test_refusals():
    with pytest.raises(LoggedError, match=r"not trained on the points 0.*select"):
        peaks().model("Hartlap", select=None)
    with pytest.raises(LoggedError, match=r"has no covariance.*model: \{emulator: FILE\}"):
        covariance_alone(emulator()).model()
