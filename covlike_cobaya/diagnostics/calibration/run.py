"""From a run to its calibrations: fit, calibrate at the best fit, and fit again."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from covlike_cobaya import core
from covlike_cobaya.core.covariances.calibrated import calibrate_for_any_model
from covlike_cobaya.core.covariances.calibration_origin import Origin, one_fit_fingerprint
from covlike_cobaya.core.covariances.sample import read_sample_covariance
from covlike_cobaya.core.dataset import read_further_covariance
from covlike_cobaya.diagnostics.calibration import before, gain
from covlike_cobaya.diagnostics.calibration.blocks import Block, choose_blocks
from covlike_cobaya.diagnostics.calibration.one_fit import calibrate_term
from covlike_cobaya.diagnostics.calibration.probes import take_probes
from covlike_cobaya.diagnostics.calibration.results import CalibratedLikelihood, CalibratedRun
from covlike_cobaya.diagnostics.calibration.start import parameter_order, start_near
from covlike_cobaya.diagnostics.fitting import BestFit, find_best_fit
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.diagnostics.fitting.search import forecast_of_search
from covlike_cobaya.diagnostics.parallel.evaluator import Evaluator, evaluator_of
from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.calibrated import other_constraints, prior_widths_of
from covlike_cobaya.likelihoods.routing import sampled_parameters
from covlike_cobaya.stats.arrays import Floats

#: The calibration is made again, this often at most, while it moves the best fit by over 1σ.
_MOST_ROUNDS = 3


def calibrate_run(
    info: Mapping[str, Any] | Evaluator,
    names: Sequence[str] | None = None,
    *,
    approximate: Any = None,
    seed: int = 0,
    jobs: int | Executor = 1,
    cache: str | Path | None = None,
) -> CalibratedRun:
    """Calibrate the likelihoods of a Cobaya run. Nothing is written to disk.

    Parameters
    ----------
    info : mapping or Evaluator
        The contents of a run file, which may have fewer simulations than bins; or a run that is
        set up already.
    names : sequence of str, optional
        The likelihoods to calibrate. Default: all that have simulations.
    approximate : source, optional
        A rough covariance to try as a target, if one likelihood is calibrated. Default: its
        option ``approximate``, or that of its ``covariance_prior``.
    seed : int
        For the folds, and the search for the best fit.
    jobs, cache
        As for `Evaluator`. A run that is set up has its own.
    """
    blocks, left_alone = choose_blocks(info.info if isinstance(info, Evaluator) else info, names)
    if approximate is not None and len(blocks) > 1:
        raise InputError(
            f"an approximate covariance belongs to one likelihood, but {len(blocks)} are to be "
            "calibrated. Name one, or give each the class Calibrated and the option approximate."
        )
    if not isinstance(info, Evaluator):
        # The run's own classes may refuse so few simulations, or a calibration that is out of date.
        calibrated = {name: block.calibrated(None) for name, block in blocks.items()}
        info = {**info, "likelihood": {**info["likelihood"], **calibrated}}
    with evaluator_of(info, jobs, cache) as run:
        starting = {}
        for name, block in blocks.items():
            with _naming(name):
                like = run.likelihoods[name]
                starting[name] = _for_any_model(
                    like, _approximate(approximate, block, like.dataset)
                )
        fit = _calibrate_until_settled(run, starting, seed)
        return _results(run, fit, blocks, starting, left_alone)


def _approximate(source: Any, block: Block, dataset: core.Dataset) -> Floats | None:
    if source is not None:
        return read_further_covariance(source, "the approximate covariance", dataset, None)
    if (own := block.options.get("approximate")) is not None:
        return read_further_covariance(own, "approximate", dataset, block.options.get("path"))
    return read_sample_covariance(block.options, dataset).approximate


def _for_any_model(like: core.Likelihood, approximate: Floats | None) -> core.Likelihood:
    """The likelihood as the class Calibrated makes it with no file. Calibrating starts from it."""
    own = like.covariance.calibration
    if own and own.for_any_model and own.approximate is None and approximate is None:
        return like
    part = calibrate_for_any_model(like.dataset, approximate)
    return like.replace(covariance=part, form="gaussian")


def _calibrate_until_settled(
    run: Evaluator, starting: Mapping[str, core.Likelihood], seed: int
) -> BestFit:
    """The best fit under calibrations that were made near that same fit."""
    run.expect(forecast_of_search(run) + forecast_of_search(run, has_start=True))
    fit = find_best_fit(run, starting, seed=seed)
    fit.require_converged()
    other_peaks = fit.other_peaks
    for number in range(1, _MOST_ROUNDS + 1):
        calibrated = {}
        for name, like in starting.items():
            if fit[name].fits_nothing:
                calibrated[name] = like  # Nothing is fitted to it, so there is no more to measure.
                continue
            with _naming(name):
                part = calibrate_term(fit, name, approximate=like.covariance.approximate, seed=seed)
                calibrated[name] = fit[name].likelihood.replace(covariance=part)
        last_point = fit.point
        label = f"fitting with calibration {number}"
        fit = find_best_fit(run, calibrated, start=last_point, seed=seed, label=label)
        fit.require_converged()
        if (np.abs(fit.point - last_point) < fit.sigma).all():
            break
    # The later searches start at the peak, and may not look further.
    return replace(fit, other_peaks=fit.other_peaks or other_peaks)


def _results(
    run: Evaluator,
    fit: BestFit,
    blocks: Mapping[str, Block],
    starting: Mapping[str, core.Likelihood],
    left_alone: dict[str, str],
) -> CalibratedRun:
    neighbours = fit.neighbours(run)
    given = {name: before.as_given(fit[name], blocks[name], starting[name]) for name in blocks}
    fit_as_given = before.fit_with(fit, given)
    results = {}
    for name, block in blocks.items():
        linear = fit[name]
        part = _tied_to_run(run, linear)
        quality = linear.goodness(part)
        results[name] = CalibratedLikelihood(
            block=block,
            likelihood=linear.likelihood.replace(covariance=part),
            part=part,
            chi2=quality.chi2,
            p_value=1.0 if quality.p_value is None else quality.p_value,
            nonlinearity=linear.nonlinearity(neighbours),
            fit=quality,
            gain_percent=_gain_percent(fit_as_given[name], given[name], part),
        )
    had_forms = all(block.form for block in blocks.values())
    matching = {
        name: before.with_sample_covariance(fit[name], "matching_prior", {}) for name in blocks
    }
    return CalibratedRun(
        likelihoods=results,
        left_alone=left_alone,
        fit=fit,
        errors_before=before.error_bars_of(fit_as_given, given) if had_forms else None,
        errors_matching_prior=before.error_bars_of(before.fit_with(fit, matching), matching),
        n_model_calls=run.n_model_calls,
        start=start_near(fit, run),
        parameter_order=parameter_order(run.model.info().get("params") or {}),
    )


def _gain_percent(
    linear: LinearFit, given: core.Likelihood | None, part: core.CalibratedCovariance
) -> float | None:
    if given is None or part.for_any_model:
        return None
    honest = gain.honest_error_bars(linear, given.covariance.is_sample)
    return gain.gain_percent(honest, gain.calibrated_error_bars(linear, part))


def _tied_to_run(run: Evaluator, linear: LinearFit) -> core.CalibratedCovariance:
    """The likelihood's calibration, with the record by which a later change is noticed."""
    fit, model, part = linear.best_fit, run.model, linear.own_calibration
    assert part is not None
    if part.for_any_model:
        return part
    inputs = {key: float(value) for key, value in fit.at.params.items() if isinstance(value, Real)}
    widths = prior_widths_of(model)
    errors = dict(zip(fit.names, fit.sigma.tolist(), strict=True))
    free = sampled_parameters(model, model.likelihood[linear.name])
    origin = Origin(
        fingerprint=one_fit_fingerprint(linear.likelihood, inputs),
        inputs=inputs,
        free={name: (widths[name], errors[name]) for name in free},
        others=other_constraints(model, linear.name),
        probes=take_probes(run, linear, free) if free else (),
    )
    return replace(part, origin=origin)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
