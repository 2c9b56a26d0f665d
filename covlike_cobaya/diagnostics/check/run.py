"""Whether the error bars of a run can be trusted."""

import numpy as np

from covlike_cobaya.diagnostics.check.likelihood import check_likelihood
from covlike_cobaya.diagnostics.check.results import FittedParameter, RunCheck
from covlike_cobaya.diagnostics.check.simulations import Settings
from covlike_cobaya.diagnostics.check.verdict import recommend
from covlike_cobaya.diagnostics.fitting import BestFit, find_best_fit
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats import ONE_SIGMA

#: A model that leaves its tangent by this many σ of the data, within 1σ, is called non-linear.
_NONLINEAR = 0.5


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

    Returns
    -------
    RunCheck
    """
    if not run.likelihoods and not run.corrected:
        raise InputError(
            f"no likelihood here ({listing(run.others)}) is one of this package's, so check knows "
            "no covariance to test. Wrap it in covlike_cobaya.Corrected, or get the coverage from "
            "theory with `covlike plan`."
        )
    _check_measure_at(run, measure_at)
    fit, settings = find_best_fit(run, seed=seed), Settings(level, measure_at, n_splits, seed)
    departures = fit.departures(run)
    nonlinearity = max((d for d in departures if d is not None and fit.terms), default=None)
    likelihoods = {name: check_likelihood(fit, name, settings) for name in fit.data_sets}
    parameters, others = _parameters(run, fit), [n for n in run.others if n not in likelihoods]
    notes = []
    if others:
        notes.append(
            f"Not checked, as they come from other packages: {listing(others)}. The best fit and "
            "the error bars include them, as Gaussians about the best fit."
        )
    if limited := [name for name, parameter in parameters.items() if parameter.prior_limited]:
        notes.append(
            f"Priors shape the posterior of {listing(limited)}. The coverage figures do not "
            "hold for such a parameter, and where a bound cuts in, error bars are approximate."
        )
    if (nonlinearity or 0) > _NONLINEAR:
        notes.append(
            "The model is not linear: within the error bars it bends away from a straight line by "
            f"{nonlinearity:.2g} sigma of the data. The figures here treat it as linear, so take "
            "the error bars from a chain and the coverage from `covlike mocks`."
        )
    if None in departures:
        notes.append(
            "An external prior or the model rejects points within the error bars. The figures "
            "here ignore that edge, so take the error bars from a chain."
        )
    if fit.error:
        notes.append(f"The search met an error that would stop a chain: {fit.error}")
    alone = len(likelihoods) + len(others) == 1
    passed, recommendation, lesser = recommend(likelihoods, level, fit.converged, alone)
    return RunCheck(
        passed=passed,
        recommendation=recommendation,
        other_problems=lesser,
        level=level,
        seed=seed,
        converged=fit.converged,
        nonlinearity=nonlinearity,
        n_model_calls=run.n_calls,
        parameters=parameters,
        likelihoods=likelihoods,
        other_likelihoods=others,
        notes=notes,
    )


def _check_measure_at(run: Evaluator, size: int | None) -> None:
    """Refuse a size that suits no likelihood; where it suits only some, the others get a note."""
    spans = {
        name: range(
            2 if like.density.posterior else len(like.dataset.data) + 1, like.dataset.n_sims
        )
        for name, like in run.likelihoods.items()
        if like.dataset.simulations is not None and like.dataset.n_sims
        if like.dataset.measurement.resampling != "bootstrap"
    }
    if size is not None and not any(size in span for span in spans.values()):
        allowed = listing(f"{s.start} to {s.stop - 1} for {name}" for name, s in spans.items())
        remedy = f"Use {allowed}." if spans else "This run has none to hold out, so remove it."
        raise InputError(
            f"--measure-at is {size}, but it needs more simulations than data points, and some "
            f"left to hold out. {remedy}"
        )


def _parameters(run: Evaluator, fit: BestFit) -> dict[str, FittedParameter]:
    room = np.minimum(fit.point - run.lower, run.upper - fit.point) / fit.sigma
    limited = (room < 2.5) | (fit.posterior.from_priors[: len(room)] > 0.25)
    columns = fit.point.tolist(), (room < 1e-3).tolist(), limited.tolist()
    return dict(zip(run.names, map(FittedParameter, *columns), strict=True))
