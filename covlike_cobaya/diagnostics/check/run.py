"""From a run to its verdict: fit it, check each likelihood, and recommend."""

from covlike_cobaya.core import Likelihood
from covlike_cobaya.diagnostics.check import limits, notes
from covlike_cobaya.diagnostics.check.likelihood import check_likelihood
from covlike_cobaya.diagnostics.check.results import RunCheck
from covlike_cobaya.diagnostics.check.subject import CheckSettings
from covlike_cobaya.diagnostics.check.verdict import recommend
from covlike_cobaya.diagnostics.fitting import find_best_fit
from covlike_cobaya.diagnostics.fitting.search import forecast_of_search
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.verdict import INCOMPLETE, counts_as_passed, verdict_on
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats import ONE_SIGMA


def check_run(
    run: Evaluator,
    level: float = ONE_SIGMA,
    measure_at: int | None = None,
    n_splits: int | None = None,
    seed: int = 0,
) -> RunCheck:
    """Fit a run, linearise it there, and test what its error bars assume.

    Parameters
    ----------
    run
        The run, with at least one likelihood of this package.
    level
        The probability of the regions whose coverage is tested.
    measure_at
        How many simulations give the covariance while others are held out. Default: nine in ten.
    n_splits
        How many such splits to make. Default: up to 300.
    seed
        For the starting point and the splits.
    """
    if not run.likelihoods and not run.corrected:
        raise InputError(
            f"no likelihood here ({listing(run.others)}) is one of this package's, so check knows "
            "no covariance to test. Wrap it in covlike_cobaya.Corrected, or get the coverage from "
            "theory with `covlike plan`."
        )
    if measure_at is not None:
        _check_measure_at(run, measure_at)
    run.expect(forecast_of_search(run))
    fit = find_best_fit(run, seed=seed)
    nonlinearity = fit.nonlinearity(fit.neighbours(run))
    settings = CheckSettings(level, measure_at, n_splits, seed)
    likelihoods = {name: check_likelihood(fit[name], settings) for name in fit.data_sets}
    parameters = limits.fitted_parameters(run, fit)
    others = [name for name in run.others if name not in likelihoods]
    alone = len(likelihoods) + len(others) == 1
    is_sound, recommendation, lesser_problems = recommend(likelihoods, level, fit.trouble, alone)
    not_judged = limits.not_judged(run, fit, parameters, likelihoods, nonlinearity)
    verdict = verdict_on(run.names, not is_sound, not_judged)
    if verdict == INCOMPLETE:
        recommendation = (
            f"do not rely on this check alone. {limits.next_step(run)} If the model were linear, "
            f"and these data stood alone: {recommendation}"
        )
    return RunCheck(
        passed=counts_as_passed(verdict),
        recommendation=recommendation,
        other_problems=lesser_problems,
        level=level,
        seed=seed,
        converged=fit.converged,
        nonlinearity=nonlinearity,
        n_model_calls=run.n_model_calls,
        parameters=parameters,
        likelihoods=likelihoods,
        other_likelihoods=others,
        notes=notes.on_run(others, fit.error),
        verdict=verdict,
        not_judged=not_judged,
        other_peaks=fit.other_peaks,
    )


def _check_measure_at(run: Evaluator, size: int) -> None:
    """Refuse a size that suits no likelihood; where it suits only some, the others get a note."""
    spans = {name: _sizes_to_measure_at(like) for name, like in run.likelihoods.items()}
    if any(size in span for span in spans.values()):
        return
    allowed = [f"{span[0]} to {span[-1]} for {name}" for name, span in spans.items() if span]
    remedy = (
        f"Use {listing(allowed)}." if allowed else "This run has none to hold out, so remove it."
    )
    raise InputError(
        f"--measure-at is {size}, but it needs more simulations than data points, and some "
        f"left to hold out. {remedy}"
    )


def _sizes_to_measure_at(like: Likelihood) -> range:
    dataset = like.dataset
    if dataset.simulations is None or dataset.measurement.resampling == "bootstrap":
        return range(0)
    return range(like.covariance.fewest_simulations(len(dataset.data)), dataset.n_sims or 0)
