"""Every class with every option, through Cobaya and without it, against SciPy and quadrature."""

import pickle
from functools import cache

import numpy as np
import pytest
from cobaya import LoggedError, get_model
from emulated import (
    DESIGN,
    POINT,
    QUICK,
    RANGES,
    X,
    exact_emulator,
    simulate,
    true_covariance,
    true_mean,
)
from runs import Run
from scipy import special, stats
from support import CLASSES, ROOT, STUDENT_FORMS, factor_or_exponent, random_covariance

from covlike_cobaya import InputError, core
from covlike_cobaya.emulator import train
from covlike_cobaya.stats import calibrate

DATA, *SIMS = simulate([list(POINT.values())], 61, seed=3)[0]
SIMS = np.array(SIMS)
KNOWN, WAVE = random_covariance(np.random.default_rng(1), 6), np.cos(5 * X)
MATRIX = np.random.default_rng(2).normal(size=(4, 6))
ALPHA = {"alpha_p": 0.4, "alpha_q": 2.5}
WEIGHTED = {f"HyperparameterMatrix, {form}": form for form in ("hartlap", "t_distribution")}
WEIGHTED["HyperparameterMatrix, calibrated"] = "calibrated"
WITH_NO_FILE = ("Calibrated, no file", "HyperparameterMatrix, calibrated")
FORM_OF = (
    {name: form for form, name in CLASSES.items()}
    | WEIGHTED
    | {"EmulatedCovariance": None, "Calibrated": "gaussian"}
    | dict.fromkeys(WITH_NO_FILE, "gaussian")
)


def waves(a):
    return [a * WAVE, X**2]


@cache
def rough_emulator():
    """So few simulations that the error of its mean matters."""
    return train(RANGES, DESIGN[:7], simulate(DESIGN[:7], 4, correlated=False), **QUICK)


CASES = {
    "plain": {},
    "select": {"select": {"indices": [0, "2:6"]}},
    "covariance_scale": {"covariance_scale": 1.7},
    "resampling": {"resampling": "jackknife", "simulations": DATA + (SIMS - DATA) / 60**0.5},
    "groups": {"groups": 2},
    "templates, flat": {"templates": {"vectors": [WAVE]}},
    "templates, Gaussian": {"templates": {"vectors": [WAVE, X**2], "sigma": [0.7, 2]}},
    "templates, from a model": {"templates": {"model": waves, "sigma": [np.inf, 2]}},
    "known_covariance": {"known_covariance": KNOWN},
    "covariance_prior": {"covariance_prior": {"covariance": KNOWN, "dof": 12}},
    "compression": {"compression": MATRIX},
    "model: emulator": {"model": "emulator"},
    "known_covariance, templates and cuts": {
        "known_covariance": KNOWN,
        "templates": {"model": waves, "sigma": [np.inf, 2]},
        "select": {"indices": [0, "2:6"]},
    },
    "compression, known_covariance, templates and an emulated model": {
        "compression": MATRIX,
        "known_covariance": KNOWN,
        "templates": {"vectors": [WAVE]},
        "model": "emulator",
    },
}


def reason_for_refusal(name, option):
    """Words of the message, or None if the class takes the option."""
    if name == "EmulatedCovariance":
        simulated = option in ("covariance_scale", "resampling", "groups", "covariance_prior")
        return "the emulator gives the covariance" if simulated else None
    if name in WEIGHTED:
        return {"compression": "mixes points", "covariance_prior": "changes the form"}.get(option)
    if name.startswith("Calibrated"):
        return "covariance_prior cannot be used" if option == "covariance_prior" else None
    if option == "covariance_prior" and name != "TDistribution":
        return "correction of its own"
    return None


def fit_matrix(options):
    """From the uncut vector to the space of the fit."""
    if "select" in options:
        return np.delete(np.eye(6), 1, axis=0)
    return options.get("compression", np.eye(6))


def calibration_for(options):
    """How good its matrix is, is tested elsewhere. Here it must be used as it is."""
    fit = fit_matrix(options)
    arguments = {"jacobian": fit @ np.vander(X, 2)}
    return core.CalibratedCovariance(calibrate(SIMS @ fit.T, **arguments), arguments)


RUN = Run("it", "Gaussian", RANGES, data=DATA, normalized=True)


def block_of(name, options):
    if name == "EmulatedCovariance":
        changes = {"emulator": exact_emulator(), **options, "simulations": None}
    else:
        changes = {"simulations": SIMS, "model": true_mean, "n_params": 2, **options}
    if name in WEIGHTED:
        changes |= {"form": WEIGHTED[name], "datasets": {"p": [0, 1, 4], "q": [2, 3, 5]}}
    if name == "Calibrated":
        changes["calibration"] = calibration_for(options)
    if options.get("model"):
        changes["model"] = {"emulator": rough_emulator()}
    return RUN.block(name.split(",")[0], **changes)


def expected(name, options):
    """ln L and χ², from the definitions: a normalised Gaussian or t, and the integrals over it."""
    form, known = FORM_OF[name], options.get("known_covariance", 0 * KNOWN)
    mean, sims = true_mean(**POINT), options.get("simulations", SIMS)
    sample = (
        np.cov(sims.T) * options.get("covariance_scale", 1) if form else true_covariance(**POINT)
    )
    if "resampling" in options:
        sample = sample * 59**2 / 60
    if options.get("model"):
        moments = rough_emulator().predict(**POINT)
        mean, known = moments.mean, known + moments.mean_error
    templates = options.get("templates", {})
    rows = np.array(waves(POINT["a"]) if "model" in templates else templates.get("vectors", []))
    rows, sigma = rows.reshape(-1, 6), np.broadcast_to(templates.get("sigma", np.inf), len(rows))
    gaussian = rows[np.isfinite(sigma)].T * sigma[np.isfinite(sigma)]
    fit = fit_matrix(options)
    if name == "Calibrated":
        back = np.linalg.pinv(fit)
        sample = back @ calibration_for(options).result.covariance @ back.T
    if name in WITH_NO_FILE:
        # Rows with the same mean and the right scatter; a jackknife's mean is not used.
        stretch = np.sqrt(sample[0, 0] / np.var(sims[:, 0], ddof=1))
        rows_used = (sims - sims.mean(axis=0)) * stretch
        if "resampling" not in options:
            rows_used += sims.mean(axis=0)
        back = np.linalg.pinv(fit)
        sample = (
            back @ calibrate(rows_used @ fit.T, groups=options.get("groups")).covariance @ back.T
        )
    residual, flat, size = fit @ (DATA - mean), rows[np.isinf(sigma)] @ fit.T, len(fit)
    known = fit @ (known + gaussian @ gaussian.T) @ fit.T
    value, n = factor_or_exponent(form or "gaussian", 60, size, 2 + len(flat)), 59
    if "covariance_prior" in options:
        sample, value, n = (5 * KNOWN + 59 * sample) / 71, 72, 71
    white = np.linalg.inv(np.linalg.cholesky(fit @ sample @ fit.T))
    best = np.linalg.lstsq(white @ flat.T, white @ residual, rcond=None)[0]
    chi2 = np.sum((white @ (residual - best @ flat)) ** 2)
    if name in WEIGHTED:
        alpha = np.array(list(ALPHA.values()))[[0, 0, 1, 1, 0, 1]]
        sample = sample / np.sqrt(np.outer(alpha, alpha))
    sample = fit @ sample @ fit.T
    amplitudes, step = np.linspace(-60, 60, 801, retstep=True)
    shifted = residual - np.outer(amplitudes, flat[0]) if len(flat) else residual

    def gaussian_log_like(factor):
        logs = stats.multivariate_normal.logpdf(shifted, cov=factor * sample + known)
        return special.logsumexp(logs) + np.log(step) if len(flat) else logs

    if form not in STUDENT_FORMS:
        return gaussian_log_like(value), chi2
    log_w, spacing = np.linspace(2, 5.3, 60, retstep=True)
    weights = stats.chi2(value - size).logpdf(np.exp(log_w)) + log_w + np.log(spacing)
    return special.logsumexp(weights + [gaussian_log_like(n / w) for w in np.exp(log_w)]), chi2


# These forms take the same way through the code as Hartlap or TDistribution, which stay quick.
ALIKE = ("Gaussian", "Percival2014", "MatchingGaussian", "MatchingPrior", "ExactCoverage")
NAMES = [pytest.param(name, marks=pytest.mark.slow) if name in ALIKE else name for name in FORM_OF]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", NAMES)
def test_cell(name, case):
    options, point = CASES[case], POINT | (ALPHA if name in WEIGHTED else {})
    block = block_of(name, options)
    info = RUN.info() | {"likelihood": {"it": {**block, "chi2_param": "q"}}}
    reasons = list(filter(None, (reason_for_refusal(name, option) for option in options)))
    if reasons:
        with pytest.raises(LoggedError, match=f"it: .*{reasons[0]}"):
            get_model(info)
        with pytest.raises(InputError, match=reasons[0]):
            core.load_likelihood(block)
        return
    # An emulator has learnt the true covariance only so well.
    tolerance = 0.02 if name == "EmulatedCovariance" else 1e-7
    log_like, chi2 = expected(name, options)
    value, derived = get_model(info).loglike(point)
    assert (value, *derived) == pytest.approx((log_like, chi2), abs=tolerance)
    like = pickle.loads(pickle.dumps(core.load_likelihood(block)))
    assert like.log_like(point) == pytest.approx(value, abs=1e-10)
    other = like.replace(data=like.dataset.data + 1)
    assert abs(other.log_like(point) - value) > 1e-3
    again = other.replace(data=like.dataset.data)
    assert again.log_like(point, other.predict(point)) == pytest.approx(value, abs=1e-10)


def test_the_manuals_table_says_the_same():
    page = (ROOT / "docs/reference/options.md").read_text(encoding="utf-8")
    rows = [line.strip("|").split("|") for line in page.splitlines() if line.startswith("| ")]
    heads, *rows = [[cell.strip().strip("`") for cell in row] for row in rows]
    shown = {(name, row[0]): cell for row in rows for name, cell in zip(heads, row, strict=True)}
    options = {option for case in CASES.values() for option in case} - {"simulations"}
    assert {row[0] for row in rows} == options
    for name in FORM_OF:
        column = name.split(",")[0] if name.split(",")[0] in heads else "The other forms"
        for option in options:
            assert shown[column, option] == ("no" if reason_for_refusal(name, option) else "yes")


@pytest.mark.parametrize("form", ["gaussian", "hartlap", "t_distribution"])
@pytest.mark.parametrize("case", ["templates, flat", "known_covariance, templates and cuts"])
def test_weights_of_one_give_the_forms_own_class_even_unnormalised(form, case):
    options = {**CASES[case], "normalized": False}
    plain = core.load_likelihood(block_of(CLASSES[form], options))
    block = block_of("HyperparameterMatrix, hartlap", options)
    value = core.load_likelihood(block, form=form).log_like(POINT | dict.fromkeys(ALPHA, 1))
    assert value == pytest.approx(plain.log_like(POINT), abs=1e-9)


def test_sets_taken_as_independent_each_get_their_own_hartlap_factor():
    block = block_of("HyperparameterMatrix, hartlap", {"known_covariance": KNOWN})
    block |= {"ignore_cross_covariance": True, "datasets": {"p": "0:2", "q": "2:6"}}
    owner = np.repeat([0, 1], [2, 4])
    factors = np.array([59 / 56 / ALPHA["alpha_p"], 59 / 54 / ALPHA["alpha_q"]])[owner]
    total = np.cov(SIMS.T) * (owner[:, None] == owner) * factors + KNOWN
    expected = stats.multivariate_normal.logpdf(DATA, true_mean(**POINT), total)
    assert core.load_likelihood(block).log_like(POINT | ALPHA) == pytest.approx(expected, abs=1e-9)
    with pytest.raises(InputError, match="would tie them together"):
        core.load_likelihood(block, form="t_distribution")
