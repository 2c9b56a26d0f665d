"""The search for a run's best fit: one climb from its ``ref``, and more from across its priors."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from covlike_cobaya.core import Likelihood
from covlike_cobaya.diagnostics.fitting.best_fit import MOST_BLUR, BestFit
from covlike_cobaya.diagnostics.fitting.climb import Climb
from covlike_cobaya.diagnostics.fitting.peaks import Peaks
from covlike_cobaya.diagnostics.fitting.quadratic import Quadratic
from covlike_cobaya.diagnostics.fitting.walls import Walls
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.forecast import Forecast
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats

#: So many further climbs are made in any run, and so many where there seem to be several peaks.
_FEW_CLIMBS, _MANY_CLIMBS = 4, 32
#: The few may take so many calls together, or as many as the first climb did if that is more. The
#: many may take so many times that.
_FEW_CALLS, _MANY_OVER_FEW = 400, 4
#: In a run with fast parameters only the slow calls count. The few may take so many for each slow
#: parameter, and at least so many.
_FEW_A_SLOW_PARAMETER, _FEW_SLOW_CALLS = 20, 60
#: A first climb takes about so many steps.
_USUAL_STEPS = 9
#: The topic of the note that lists the peaks of a search across the priors.
_TOPIC = "peaks"
#: So many points are tried as the first start, and 2 to this power as later ones.
_REF_TRIES, _LOG2_PRIOR_TRIES = 200, 8
#: How far from the middle quantile of each ref the first start lies.
_NEAR = 0.05


def find_best_fit(
    run: Evaluator,
    likelihoods: Mapping[str, Likelihood] | None = None,
    start: ArrayLike | None = None,
    seed: int = 0,
    *,
    label: str = "finding the best fit",
    find_walls: bool = True,
) -> BestFit:
    """Climb to a maximum of a run's posterior, and look across its priors for higher ones.

    Parameters
    ----------
    run
        The run, with at least one likelihood of this package.
    likelihoods
        Core likelihoods to fit in place of the run's own of these names, such as
        ``run.likelihoods[name].replace(data=mock)``. They share the run's model calls.
    start
        The sampled parameters to start from. Other peaks are then looked for only if the fit is
        poor. Default: near the middle of each ``ref``.
    seed
        For the starting points.
    label
        What the progress bar says.
    find_walls
        False spares the calls that look for hard cuts near the peak. Its error bars then ignore
        any such cut.

    Returns
    -------
    BestFit
        See its ``converged``. If no point at all can be computed, `InputError` says why.
    """
    chosen = run.likelihoods | dict(likelihoods or {})
    with run.stage(label, forecast_of_search(run, has_start=start is not None).n_calls):
        effort_before = run.effort
        given = None if start is None else run(run.wrap(start))
        known = [] if given else _peaks_of_earlier_run(run)
        fit = Climb(run, chosen).to_peak(given or (known[0] if known else _first_start(run, seed)))
        if not run.names or fit.blur >= MOST_BLUR:
            return fit
        is_poor = not fit.converged or any(term.grossly_misfits for term in fit.terms.values())
        if is_poor or not given:
            effort = _few_calls(run, of_first_climb=run.effort - effort_before)
            fit = _highest_peak(
                run, Peaks(run, chosen, fit), [] if is_poor else known, seed, effort
            )
        if not find_walls:
            return fit
        cuts = Walls(run, Quadratic(run, fit.tangent), fit.at).cuts()
    joint = replace(fit.tangent.joint, cuts=cuts)
    return replace(fit, tangent=replace(fit.tangent, joint=joint))


def forecast_of_search(run: Evaluator, has_start: bool = False) -> Forecast:
    """The calls that `find_best_fit` and its `BestFit.neighbours` usually make."""
    n_sampled, n_slow = len(run.names), int(run.is_slow.sum())
    calls_a_step, slow_a_step = 2 * n_sampled + 1, 2 * n_slow + 1
    n_steps = 4.0
    if not has_start:
        n_steps = _USUAL_STEPS + min(_FEW_CLIMBS * _USUAL_STEPS / 2, _few_calls(run) / slow_a_step)
    around_peak = 4 * n_sampled + 8  # for walls, noise and the neighbours
    return Forecast(
        round(n_steps * calls_a_step) + around_peak, round(n_steps * slow_a_step) + around_peak
    )


def _few_calls(run: Evaluator, of_first_climb: int = 0) -> int:
    if run.is_slow.all():
        return max(_FEW_CALLS, of_first_climb)
    return max(_FEW_SLOW_CALLS, _FEW_A_SLOW_PARAMETER * int(run.is_slow.sum()))


def _peaks_of_earlier_run(run: Evaluator) -> list[Evaluation]:
    """Those that the cache knows from the last search across these priors, the highest first."""
    earlier = run.earlier_notes(_TOPIC)
    return list(filter(None, run.evaluate(earlier[-1]))) if earlier else []


def _highest_peak(
    run: Evaluator, peaks: Peaks, known: list[Evaluation], seed: int, effort: int
) -> BestFit:
    """The best of several climbs, with its ``other_peaks``. A few may take this ``effort``."""
    # If the best fit has hardly moved since the run that found the ``known`` peaks, nor have they.
    is_as_before = bool(known) and peaks.is_at_highest(known[0])
    starts = known[1:] if is_as_before else _starts_in_priors(run, seed)
    effort_before = run.effort
    for count, start in enumerate(starts):
        most_climbs, most_effort = _FEW_CLIMBS, effort_before + effort
        if peaks.may_be_many:
            most_climbs, most_effort = _MANY_CLIMBS, effort_before + _MANY_OVER_FEW * effort
        if count >= most_climbs or run.effort > most_effort:
            break
        peaks.climb_from(start, most_effort)
    if peaks.highest.converged and not is_as_before:
        run.leave_note(_TOPIC, peaks.points)
    return replace(peaks.highest, other_peaks=peaks.others())


def _starts_in_priors(run: Evaluator, seed: int) -> Iterator[Evaluation]:
    """Points that can be computed, spread evenly over the central 90 % of each prior."""
    for levels in qmc.Sobol(len(run.names), seed=seed).random_base2(_LOG2_PRIOR_TRIES):
        point = [prior.ppf(0.05 + 0.9 * x) for prior, x in zip(run.priors, levels, strict=True)]
        # The user did not choose this point, so an error there is no reason to stop.
        yield from filter(None, run.evaluate([point], on_error=lambda error: None))


def _first_start(run: Evaluator, seed: int) -> Evaluation:
    """A point near the middle of each ref or prior. If the run rejects it, one further out."""
    rng = np.random.default_rng(seed)
    tried: list[list[float]] = []
    for attempt in range(_REF_TRIES):
        # Never the very middle, which is a saddle for a model such as a·b.
        reach = min(_NEAR * (attempt + 1), 0.4999)
        point = _at_levels_of_refs(run, 0.5 + reach * rng.uniform(-1, 1, len(run.names))).tolist()
        if point in tried:  # as happens if every ref is a number
            continue
        tried.append(point)
        if found := run(point):
            return found
    if run.names and (found := next(_starts_in_priors(run, seed), None)):
        return found
    if why := run.why_rejected(tried[0]):
        where = dict(zip(run.names, tried[0], strict=True))
        raise InputError(f"no point can be computed. At {where} the error is {why}")
    raise InputError(
        "the posterior is zero or the model not finite at all starting points. Give each "
        "parameter a ref near the best fit."
    )


def _at_levels_of_refs(run: Evaluator, levels: Floats) -> Floats:
    values = list(map(_quantile, run.model.prior.ref_pdf, run.priors, levels))
    return np.clip(run.wrap(values), run.lower, run.upper)


def _quantile(ref: Any, prior: Any, level: float) -> float:
    """Cobaya holds a ref as a distribution, as a number, or as NaN if there is none."""
    if isinstance(ref, Real):
        return float(prior.ppf(level) if math.isnan(ref) else ref)
    return float(ref.ppf(level))
