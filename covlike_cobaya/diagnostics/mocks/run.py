"""From a run to the fits of all its mocks: the truth, the method, and what was assumed."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from covlike_cobaya.core import Dataset
from covlike_cobaya.diagnostics.calibration.one_fit import calibrate_afresh
from covlike_cobaya.diagnostics.check.simulations import SimulationFits, why_untested
from covlike_cobaya.diagnostics.fitting import find_best_fit
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.diagnostics.fitting.search import forecast_of_search
from covlike_cobaya.diagnostics.held_out import groups_of
from covlike_cobaya.diagnostics.mocks import advice, notes
from covlike_cobaya.diagnostics.mocks.bank import BANK_DIMENSIONS
from covlike_cobaya.diagnostics.mocks.constraints import effects_of_constraints
from covlike_cobaya.diagnostics.mocks.fits import REJECTS, Fit, fit_with_no_parameter, only
from covlike_cobaya.diagnostics.mocks.methods import Fitter, forecast
from covlike_cobaya.diagnostics.mocks.mock_data import DATA, Likelihoods, MockData
from covlike_cobaya.diagnostics.mocks.reading import FEWEST_MOCKS, read_mocks
from covlike_cobaya.diagnostics.mocks.results import FEW_FLAGGED, MockFits
from covlike_cobaya.diagnostics.mocks.surrogate.verification import TOLERANCE
from covlike_cobaya.diagnostics.mocks.truth import (
    Truth,
    bounds_of,
    check_names,
    find_truth,
    weights_of,
)
from covlike_cobaya.diagnostics.parallel.evaluator import Evaluator, evaluator_of
from covlike_cobaya.diagnostics.parallel.forecast import Forecast
from covlike_cobaya.diagnostics.parallel.progress import say
from covlike_cobaya.diagnostics.verdict import NotJudged
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_choice, as_count
from covlike_cobaya.stats.goodness import FitQuality

METHODS = ("auto", "surrogate", "bank")


def fit_mocks(
    info: Mapping[str, Any] | Evaluator,
    truth: Mapping[str, float] | None = None,
    *,
    method: str = "auto",
    max_mocks: int | None = None,
    jobs: int | Executor = 1,
    seed: int = 1,
    judge: Sequence[str] | None = None,
    cache: str | Path | None = None,
) -> MockFits:
    """Find the posterior of each mock of a run, under a covariance in which it had no part.

    Parameters
    ----------
    info
        The contents of a run file, whose sampler and output are ignored; or an `Evaluator`.
    truth
        The values that the simulations were made with, by name. A parameter that is not named
        takes its value at the best fit to the mocks' mean.
    method
        ``surrogate`` samples each mock on a polynomial that fresh model calls verify. ``bank``
        reweights up to 30,000 real calls. ``auto`` turns to the bank where the surrogate fails.
    max_mocks
        Fit only the first so many. All of them still give the covariance.
    jobs
        The number of processes, or an executor. The result does not depend on it.
    seed
        Fixes the random numbers.
    judge
        The parameters on which the verdict of `summarize` is to rest. Default: all.
    cache
        A file that keeps the model's calls, as for `Evaluator`.
    """
    method, seed = as_choice(method, "method", METHODS), as_count(seed, "seed", 0)
    if max_mocks is not None:
        max_mocks = as_count(max_mocks, "max_mocks", FEWEST_MOCKS)
    with evaluator_of(info, jobs, cache) as run:
        check_names(run, judge or (), "--judge")
        to_fit = read_mocks(run)
        indices = list(range(min(len(each.rows) for each in to_fit.values())))[:max_mocks]
        run.expect(forecast(run, method, len(indices)) + _forecast_of_searches(run))
        given = dict(truth or {})
        true = find_truth(run, to_fit, given, seed)
        likelihoods = {name: run.likelihoods[name] for name in to_fit}
        mocks = MockData.of(likelihoods, to_fit, true.centre, seed)
        if run.names:
            fitter = Fitter(run, mocks, true, seed)
            fits = _fit_all(run, fitter, [DATA, *indices], method)
            kept, lost = _parameters_to_keep(true, fitter, fits)
            surrogate_error = fitter.verifier.largest_error
        else:
            fits = {
                index: fit_with_no_parameter(mocks.as_data(index, likelihoods), true.centre)
                for index in (DATA, *indices)
            }
            kept, lost, surrogate_error = [], [], 0.0
        trusted = [fits[index] for index in indices if not fits[index].flag]
        goodness, nonlinearity = _judge_real_data(run, likelihoods, fits[DATA], seed)
        labels = run.model.parameterization.labels()
        datasets = [like.dataset for like in likelihoods.values()]
        return MockFits(
            names=[true.names[i] for i in kept],
            labels=[labels[true.names[i]] for i in kept],
            n_sampled=len(run.names),
            truth=true.values[kept],
            bounds=bounds_of(run),
            given=list(given),
            mocks=[only(fits[index], kept) for index in indices],
            data=only(fits[DATA], kept),
            n_model_calls=run.n_model_calls,
            surrogate_error=surrogate_error,
            covariance_scale=min(dataset.scale for dataset in datasets),
            notes=[
                *notes.on_the_rest_of_the_run(run, likelihoods, true.centre),
                *notes.on_holding_out(likelihoods, mocks),
                *notes.on_the_mocks(likelihoods, mocks),
            ],
            group_size=max(_group_size(dataset) for dataset in datasets),
            correlated={
                name: like.correlated_simulations
                for name, like in likelihoods.items()
                if like.correlated_simulations
            },
            goodness=goodness,
            nonlinearity=nonlinearity,
            constraints=effects_of_constraints(true, trusted, likelihoods, given),
            not_judged=lost + _with_other_peaks(true, kept),
            weights=sorted(weights_of(likelihoods)),
            peak=true.best_values[kept],
            judged=list(dict.fromkeys(judge)) if judge else None,
            n_slow_calls=run.n_slow_calls,
            n_cached_calls=run.n_cached_calls,
            shared=mocks.shared,
        )


def _forecast_of_searches(run: Evaluator) -> Forecast:
    """For the mocks' mean and for the real data."""
    return forecast_of_search(run) + forecast_of_search(run, has_start=True)


def _group_size(dataset: Dataset) -> float:
    """Test mocks are taken to stand in groups as large as the simulations'."""
    return 1.0 if dataset.groups is None else np.bincount(groups_of(dataset)).mean()


def _fit_all(run: Evaluator, fitter: Fitter, indices: list[int], method: str) -> dict[int, Fit]:
    if method == "bank":
        return fitter.by_bank(indices)
    fits = fitter.by_surrogate(indices)
    failed = [index for index in indices if index not in fits or fits[index].flag]
    needs_bank = DATA in failed or len(failed) > FEW_FLAGGED * len(indices)
    if method == "auto" and needs_bank and len(run.names) <= BANK_DIMENSIONS:
        say("The surrogate could not fit every mock, so a bank of real calls is filled.")
        run.expect(forecast(run, "bank", len(failed)))
        fits |= fitter.by_bank(failed)
    if len(fits) < len(indices):
        flags = [fit.flag for fit in fits.values() if fit.flag] or [REJECTS]
        raise InputError(
            f"most of the first mocks could not be fitted, after {run.n_calls} calls, so the rest "
            f"were not tried. {' '.join(advice.on_flags(flags))}"
        )
    return fits


def _parameters_to_keep(
    truth: Truth, fitter: Fitter, fits: dict[int, Fit]
) -> tuple[list[int], list[NotJudged]]:
    """The positions of the parameters to report, and any that had to be dropped.

    A derived parameter is dropped if it never changes, or if the surrogate cannot follow it.
    """
    n_sampled = len(truth.centre.point)
    spreads = np.nanmedian([fit.sigma for fit in fits.values()], axis=0)
    kept, lost = list(range(n_sampled)), []
    for i, error in enumerate(fitter.verifier.derived_errors(), start=n_sampled):
        changes = spreads[i] > 1e-9 * abs(truth.values[i])
        if changes and error < TOLERANCE:
            kept.append(i)
        elif changes:
            lost.append(truth.names[i])
    if not lost:
        return kept, []
    reason = (
        "The polynomial that stands in for the model cannot follow it. If it is an angle, give it "
        "min, max and periodic: true. Otherwise use --method bank."
    )
    return kept, [NotJudged(lost, reason)]


def _with_other_peaks(truth: Truth, kept: list[int]) -> list[NotJudged]:
    """The parameters that have another value at a second peak, as each derived one may."""
    if not truth.fit.other_peaks:
        return []
    peak = truth.fit.other_peaks[0]
    derived = [truth.names[i] for i in kept if i >= len(truth.fit.names)]
    reason = (
        f"{peak} That is for the mocks' mean, and each mock's fit may miss it. Narrow the priors "
        "to one peak, and run this again."
    )
    return [NotJudged(peak.differs_in + derived, reason)]


def _judge_real_data(
    run: Evaluator, likelihoods: Likelihoods, posterior: Fit, seed: int
) -> tuple[dict[str, FitQuality], float | None]:
    """The goodness of fit and the non-linearity at the real data's best fit.

    Sampling can succeed where the search for a peak fails, as on a noisy model. The mocks' results
    then stand without these two.
    """
    if posterior.flag:
        return {}, None
    try:
        label = "fitting the real data"
        fit = find_best_fit(run, start=posterior.peak, seed=seed, label=label, find_walls=False)
        fit.require_converged()
    except InputError:
        return {}, None
    goodness = {name: _goodness(fit[name]) for name in likelihoods}
    return goodness, fit.nonlinearity(fit.neighbours(run))


def _goodness(linear: LinearFit) -> FitQuality:
    if linear.own_calibration:
        with suppress(InputError):  # too few simulations for so many parameters
            return linear.goodness(calibrate_afresh(linear))
    quality = linear.goodness()
    if quality.rejected and why_untested(linear) is None:  # heavy tails may excuse it
        return linear.goodness(tail_width=SimulationFits(linear).tail_width)
    return quality
