"""All the figures for one likelihood of a run."""

from functools import partial

import numpy as np

from covlike_cobaya.diagnostics.check import notes
from covlike_cobaya.diagnostics.check.calibrating import CalibrationTrial, try_calibrating
from covlike_cobaya.diagnostics.check.forms import all_agree, compare_forms
from covlike_cobaya.diagnostics.check.results import FittedBins, FormResult, LikelihoodCheck
from covlike_cobaya.diagnostics.check.simulations import SimulationFits, why_untested
from covlike_cobaya.diagnostics.check.subject import CheckSettings, Subject
from covlike_cobaya.diagnostics.check.trials import Trials, calibrated_trials, sample_trials
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats import error_bar_inflation

#: To forgive a departure from Gaussianity, coverage must be right at this level too: 2σ.
_SECOND_LEVEL = 0.9545


def check_likelihood(linear: LinearFit, settings: CheckSettings) -> LikelihoodCheck:
    """Compare the forms, test the simulations, try calibrating, and judge the fit."""
    subject = Subject(linear, settings)
    subject.notes += notes.on_simulations(linear)
    fits = _simulation_fits(subject)
    trials = _trials(subject, fits) if fits else None
    forms = compare_forms(subject, trials)
    subject.notes += notes.on_coverage(linear, forms)
    inflation = _inflation_percent(linear)
    gaussianity = halves = n_groups = None
    calibrating = CalibrationTrial()
    if fits:
        gaussianity = fits.test(_fitted_bins(linear).bins, partial(_covers, subject, trials))
        halves, n_groups = fits.halves(), len(fits.firsts)
        calibrating = try_calibrating(subject, inflation)
    quality = linear.goodness(calibrating.for_this_fit, fits.tail_width if fits else 1.0)
    subject.notes += notes.on_fit(quality)
    # Corrected shows none of what the wrapped likelihood holds.
    like = None if linear.wrapped else linear.likelihood
    calibration = linear.covariance.calibration
    return LikelihoodCheck(
        form=subject.wording.key,
        n_sims=linear.n_sims,
        n_data=linear.n_data,
        n_params=subject.own_n_params,
        n_constrained=linear.n_constrained,
        n_flat_templates=(like.n_flat or 0) if like else 0,
        region_dim=subject.region_dim,
        inflation_percent=inflation,
        condition_number=_condition_number(linear) if like else None,
        compression_uses_simulations=bool(like and like.dataset.compression_uses_simulations),
        covariance_prior=_prior(linear),
        forms=forms,
        with_calibrated=calibrating.with_class,
        held_out=_held_out_sizes(forms, trials, settings.level),
        fit=quality,
        fit_too_good=quality.too_good,
        gaussianity=gaussianity,
        halves=halves,
        forms_agree=all_agree(forms),
        calibration_gain_percent=calibrating.command_gain,
        gain_with_calibrated_percent=calibrating.class_gain,
        calibration=calibration.made_for if calibration else None,
        n_groups=n_groups,
        correlated_simulations=like.correlated_simulations if like else None,
        wrapped=linear.wrapped,
        notes=subject.notes,
        bins=_fitted_bins(linear) if like else None,
        wording=subject.wording,
        own_calibration=linear.own_calibration,
    )


def _simulation_fits(subject: Subject) -> SimulationFits | None:
    if subject.wording.if_untestable:
        return None
    if note := why_untested(subject.linear):
        subject.notes.append(note)
        return None
    return SimulationFits(subject.linear)


def _trials(subject: Subject, fits: SimulationFits) -> Trials | None:
    linear = subject.linear
    if not linear.n_constrained:
        return None
    try:
        if linear.covariance.calibration:
            key, seed = subject.wording.key, subject.settings.seed
            return calibrated_trials(linear, linear.covariance, key, seed)
        return sample_trials(subject, fits)
    except InputError as error:
        subject.notes.append(f"Coverage cannot be measured. With some held out, {error}")
        return None


def _covers(subject: Subject, trials: Trials | None, largest_error: float) -> bool:
    """Whether held-out simulations show that the run's own coverage is right."""
    if trials is None:
        return False
    covariance, tested = subject.linear.covariance, subject.wording.key
    if not (covariance.has_alternatives or covariance.calibration):
        # The trials lack this covariance, but the form that needs fewest simulations still tests
        # the simulations themselves.
        tested = "t_distribution"
    levels = subject.settings.level, _SECOND_LEVEL
    return all(trials.are_sound(tested, level, largest_error) for level in levels)


def _held_out_sizes(
    forms: dict[str, FormResult | None], trials: Trials | None, level: float
) -> dict[str, int] | None:
    if trials is None or not any(row and row.held_out for row in forms.values()):
        return None
    found = trials.measure(level)
    return {"n_sims": found.n_sims, "n_held_out": found.n_held_out, "n_splits": found.n_splits}


def _inflation_percent(linear: LinearFit) -> float | None:
    has_formula = linear.covariance.is_sample and linear.has_formulas
    if not (has_formula and linear.n_sims and linear.n_constrained):
        return None
    inflation = error_bar_inflation(
        n_sims=linear.n_sims, n_data=linear.n_data, n_params=linear.n_constrained
    )
    return 100 * (inflation - 1)


def _prior(linear: LinearFit) -> dict[str, float] | None:
    posterior = None if linear.wrapped else linear.likelihood.density.posterior
    return {"dof": posterior.dof, "share": posterior.prior_share} if posterior else None


def _fitted_bins(linear: LinearFit) -> FittedBins:
    dataset, local = linear.likelihood.dataset, linear.term.local
    variances = local.matrix.diagonal()
    if local.known is not None:
        variances = variances + local.known.diagonal()
    bins = dataset.measurement.keep if dataset.compression is None else np.arange(linear.n_data)
    return FittedBins(
        bins, dataset.x, dataset.block_sizes, dataset.data, local.residual, np.sqrt(variances)
    )


def _condition_number(linear: LinearFit) -> float:
    """Of the correlation matrix: the bins' units alone cost no digits."""
    matrix = linear.term.local.matrix
    sigma = np.sqrt(matrix.diagonal())
    values = np.linalg.eigvalsh(matrix / np.outer(sigma, sigma))
    return float(values[-1] / values[0])
