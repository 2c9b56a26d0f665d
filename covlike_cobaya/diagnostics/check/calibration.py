"""The tests of a calibrated covariance: a likelihood's own, or the one that it could have."""

import math
from typing import Any

import numpy as np
from scipy import stats

from covlike_cobaya.core import CalibratedCovariance, Covariance, WeightedCovariance
from covlike_cobaya.core.covariances.calibrated import calibrate_for_any_model, calibration_rows
from covlike_cobaya.diagnostics.calibration.run import (
    calibrate_term,
    linear_model,
    measured_directions,
    unpulled_residual,
)
from covlike_cobaya.diagnostics.check.results import CALIBRATED, FitQuality
from covlike_cobaya.diagnostics.check.simulations import Trials
from covlike_cobaya.diagnostics.fitting import BestFit
from covlike_cobaya.diagnostics.fitting.terms import BAD_FIT
from covlike_cobaya.diagnostics.parallel.evaluator import progress
from covlike_cobaya.stats import HeldOutCoverage, factorize, make_form
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.groups import count_groups, deal_folds, group_numbers
from covlike_cobaya.stats.held_out import covariance_root
from covlike_cobaya.stats.joint import LinearData
from covlike_cobaya.stats.linear import Noise

_FOLDS = 10


def calibrate_afresh(fit: BestFit, name: str, own: CalibratedCovariance) -> CalibratedCovariance:
    """A calibration at this best fit, with the choices of the likelihood's ``own``."""
    approximate, seed = own.arguments.get("approximate"), own.arguments.get("seed", 0)
    return calibrate_term(fit, name, approximate=approximate, seed=seed)


def calibrate_instead(fit: BestFit, name: str) -> CalibratedCovariance:
    """What the class Calibrated would make. A covariance_prior becomes its ``approximate``."""
    like = fit.terms[name].likelihood
    return calibrate_for_any_model(like.dataset, like.covariance.arrays.get("covariance_prior"))


def kind_of(covariance: Covariance) -> str | None:
    """The value of `LikelihoodCheck.calibration`."""
    part = covariance.calibration
    if part is None:
        return None
    if part.one_fit_only:
        return "one_fit_only"
    return "any_model" if part.for_any_model else "one_fit"


def error_bars_under(fit: BestFit, name: str, part: CalibratedCovariance) -> Floats:
    """The sampled parameters' error bars if the likelihood ``name`` had this calibration."""
    term = fit.terms[name]
    noise = Noise(part.result.covariance, term.known)
    white = noise.whiten(term.residual), noise.whiten(fit.tangent.jacobians[name])
    data = LinearData(make_form("gaussian", n_data=len(term.residual)), noise, *white)
    return fit.tangent.joint.posterior(fit.data_sets.index(name), data).sigma[: len(fit.names)]


def gain_percent(before: Floats, after: Floats) -> float:
    """How much smaller the error bars that change have become."""
    changes = np.log(after / before)
    return -100 * math.expm1(changes[np.abs(changes) >= 0.1 * np.abs(changes).max()].mean())


def calibrated_trials(fit: BestFit, name: str, part: CalibratedCovariance, seed: int) -> Trials:
    """Coverage on simulations that had no part in the calibration.

    ``part`` is made again without each tenth of the simulations, which are then fitted with the
    model's derivatives at this best fit.
    """
    dataset, rng = fit.terms[name].likelihood.dataset, np.random.default_rng(seed)
    rows, model = calibration_rows(dataset), linear_model(fit, name)
    groups, known = group_numbers(dataset.groups, len(rows)), model["known_covariance"]
    n_groups = count_groups(groups)
    data = (rows - rows.mean(axis=0)) * math.sqrt(n_groups / (n_groups - 1))
    if known is not None:
        data += rng.standard_normal(data.shape) @ covariance_root(known).T
    measured = _measured_parameters(fit, name, model["jacobian"].shape[1])
    directions = measured_directions(fit, name)[measured]
    folds, pulls = deal_folds(groups, _FOLDS, rng), []
    for fold in progress("held-out calibrations", _FOLDS, " folds", folds):
        others = part.recalibrated(np.delete(rows, fold, axis=0), np.delete(groups, fold))
        factor = factorize(others.result.covariance + (0 if known is None else known))
        weights = directions @ np.linalg.pinv(factor.whiten(model["jacobian"]))
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        pulls.append(weights @ factor.whiten(data[fold].T))
        if _has_free_weights(fit, name):  # they rescale the errors until χ² is 1 for each bin
            pulls[-1] /= math.sqrt(others.chi2_per_bin)
    table, size = np.abs(np.hstack(pulls)), len(folds[0])

    def measure(level: float) -> HeldOutCoverage:
        each = (table < stats.norm.isf((1 - level) / 2)).mean(axis=1)
        error = math.sqrt(level * (1 - level) / n_groups)
        figures = float(each.mean()), error, None, each, np.full_like(each, error)
        by_form: list[Any] = [{CALIBRATED: figure} for figure in figures]
        return HeldOutCoverage(len(rows) - size, size, _FOLDS, *by_form)

    return Trials(measure, [fit.names[i] for i in measured])


def _has_free_weights(fit: BestFit, name: str) -> bool:
    part = fit.terms[name].likelihood.covariance
    return isinstance(part, WeightedCovariance) and part.adapts(fit.names)


def _measured_parameters(fit: BestFit, name: str, n_combinations: int) -> Indices:
    """The sampled parameters that owe much of their variance to the best-measured combinations."""
    directions = fit.combinations(name).directions[: len(fit.names), :n_combinations]
    shares = (directions**2).sum(axis=1) / fit.sigma**2
    return np.flatnonzero(shares >= min(0.25, shares.max()))


def calibrated_fit(
    fit: BestFit, name: str, part: CalibratedCovariance
) -> tuple[FitQuality, bool, Any]:
    """The fit against the held-out simulations' χ², whether it is too good, and their law.

    Beyond the last simulation, the cube root of χ² is taken as Gaussian (Wilson & Hilferty 1931).
    """
    others, (n_data, count) = part.result.held_out_chi2, part.jacobian.shape
    chi2, p_value = part.fit_quality(unpulled_residual(fit, name))
    if n_data == count:
        return FitQuality(chi2, 0, None, False), False, None
    roots = np.cbrt(others)
    tails = stats.t(len(roots) - 1, roots.mean(), roots.std(ddof=1) * math.sqrt(1 + 1 / len(roots)))
    if chi2 > others.max():
        p_value = min(p_value, float(tails.sf(np.cbrt(chi2))))
    too_good = chi2 < min(others.min(), 0.9 * np.median(others), max(tails.ppf(BAD_FIT), 0.01) ** 3)
    law = stats.gamma(others.mean() ** 2 / others.var(), scale=others.var() / others.mean())
    return FitQuality(chi2, n_data - count, p_value, p_value < BAD_FIT), bool(too_good), law
