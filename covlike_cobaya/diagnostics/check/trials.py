"""Coverage, measured by fitting simulations that had no part in the covariance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats

from covlike_cobaya.core import Covariance
from covlike_cobaya.core.covariances.calibrated import calibration_rows
from covlike_cobaya.core.density import add_covariances
from covlike_cobaya.diagnostics.calibration.one_fit import MeasuredDirections
from covlike_cobaya.diagnostics.check.results import MeasuredCoverage
from covlike_cobaya.diagnostics.check.simulations import SimulationFits
from covlike_cobaya.diagnostics.check.subject import Subject
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.diagnostics.held_out import N_FOLDS, calibrate_without_each_fold, groups_of
from covlike_cobaya.stats import HeldOutCoverage, factorize, held_out_coverage
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.factor import covariance_root
from covlike_cobaya.stats.groups import count_groups
from covlike_cobaya.stats.joint import LEAST_SHARE
from covlike_cobaya.stats.least_squares import LeastSquares

#: Coverage is sound if it is within this of theory, beyond twice its error.
_SOUND_WITHIN = 0.016


@dataclass(frozen=True)
class Trials:
    """Fits to held-out simulations: their coverage at any level, and the parameters' names."""

    measure: Callable[[float], HeldOutCoverage]
    names: list[str]

    def summary(self, form: str, level: float) -> MeasuredCoverage | None:
        """One form's figures; None if that form was not tried."""
        found = self.measure(level)
        if form not in found.coverage:
            return None
        each, errors = found.by_parameter[form], found.error_by_parameter[form]
        # Error bars that are too wide do less harm, so covering too often counts a third as much.
        worst = int(np.maximum(level - each, (each - level) / 3).argmax())
        return MeasuredCoverage(
            coverage=found.coverage[form],
            error=found.error[form],
            expected=found.expected[form],
            worst_parameter=self.names[worst],
            worst_coverage=float(each[worst]),
            worst_error=float(errors[worst]),
        )

    def are_sound(self, form: str, level: float, largest_error: float) -> bool:
        """Whether each parameter covers as it would with Gaussian simulations."""
        found = self.measure(level)
        if form not in found.coverage:
            return False
        # The measured error is too small if a few simulations all happen to be covered.
        least_error = math.sqrt(level * (1 - level) / (found.n_sims + found.n_held_out))
        errors = found.error_by_parameter[form].clip(min=least_error)
        gaps = np.abs(found.by_parameter[form] - (found.expected[form] or level))
        return bool(((gaps < _SOUND_WITHIN + 2 * errors) & (errors < largest_error)).all())


def sample_trials(subject: Subject, fits: SimulationFits) -> Trials:
    """Every form's coverage, with some simulations for the covariance and the others as data."""
    linear, settings = subject.linear, subject.settings
    dataset = linear.likelihood.dataset

    @cache
    def measure(level: float) -> HeldOutCoverage:
        return held_out_coverage(
            np.asarray(dataset.simulations),
            linear.jacobian @ linear.constrained,
            n_sims=settings.measure_at,
            n_params=subject.n_params,
            region_dim=subject.region_dim,
            level=level,
            parameters=fits.columns,
            known_covariance=linear.term.local.known if linear.has_known else None,
            n_splits=settings.n_splits,
            seed=settings.seed,
            n_averaged=fits.n_averaged,
            groups=dataset.groups,
            **linear.covariance.held_out_options,
        )

    measure(settings.level)  # so that any refusal comes now
    return Trials(measure, fits.names)


def calibrated_trials(linear: LinearFit, covariance: Covariance, key: str, seed: int) -> Trials:
    """The coverage of a calibrated covariance, under the name ``key``.

    It is made again without each tenth of the simulations, which are then fitted with the model's
    derivatives at this best fit.
    """
    dataset, rng = linear.likelihood.dataset, np.random.default_rng(seed)
    measured, simulations = MeasuredDirections.of(linear), calibration_rows(dataset)
    n_groups = count_groups(groups_of(dataset))
    # Data scatter about the truth, a little more than a simulation does about the mean.
    data = (simulations - simulations.mean(axis=0)) * math.sqrt(n_groups / (n_groups - 1))
    if measured.known is not None:
        data += rng.standard_normal(data.shape) @ covariance_root(measured.known).T
    parameters = _measured_parameters(linear, measured.jacobian.shape[1])
    to_parameters = measured.directions[parameters]
    pulls = []
    for fold in calibrate_without_each_fold(covariance, dataset, rng):
        calibration = fold.covariance.calibration
        assert calibration is not None
        total = add_covariances(calibration.result.covariance, measured.known)
        factor = factorize(np.asarray(total))
        fit = LeastSquares(factor.whiten(measured.jacobian))
        sigma = np.linalg.norm(to_parameters @ fit.root, axis=1, keepdims=True)
        if covariance.adapts(linear.best_fit.names):
            sigma *= math.sqrt(calibration.chi2_per_bin)  # free weights make χ² 1 for each bin
        pulls.append(to_parameters @ fit.best(factor.whiten(data[fold.rows].T)) / sigma)
    sampled = linear.best_fit.names
    names = [sampled[i] if i < len(sampled) else "a template" for i in parameters]
    return Trials(lambda level: _coverage_of(pulls, key, level, n_groups), names)


def _coverage_of(pulls: list[Floats], key: str, level: float, n_groups: int) -> HeldOutCoverage:
    """From each fold's best fits in error bars, of shape (n_parameters, n_held_out)."""
    table, n_held_out = np.abs(np.hstack(pulls)), pulls[0].shape[1]
    each = (table < stats.norm.isf((1 - level) / 2)).mean(axis=1)
    error = math.sqrt(level * (1 - level) / n_groups)
    return HeldOutCoverage(
        n_sims=table.shape[1] - n_held_out,
        n_held_out=n_held_out,
        n_splits=N_FOLDS,
        coverage={key: float(each.mean())},
        error={key: error},
        expected={key: None},
        by_parameter={key: each},
        error_by_parameter={key: np.full_like(each, error)},
    )


def _measured_parameters(linear: LinearFit, n_combinations: int) -> Indices:
    """The sampled parameters that owe much of their variance to the best-measured combinations.

    If these data measure templates alone, it is the positions of their amplitudes.
    """
    fit = linear.best_fit
    directions = linear.combinations.directions[:, :n_combinations]
    shares = (directions**2).sum(axis=1) / (fit.posterior.root**2).sum(axis=1)
    if linear.jacobian[:, : len(fit.names)].any():
        shares = shares[: len(fit.names)]
    return np.flatnonzero(shares >= min(LEAST_SHARE, shares.max()))
