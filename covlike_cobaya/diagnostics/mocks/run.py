"""From a run to the fits of all its mocks: the truth, the method, and what was assumed."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from inspect import getfullargspec
from typing import Any

import numpy as np
from cobaya.tools import get_external_function

from covlike_cobaya import core
from covlike_cobaya.diagnostics.fitting import find_best_fit
from covlike_cobaya.diagnostics.mocks.fits import Fit, only
from covlike_cobaya.diagnostics.mocks.held_out import (
    DATA,
    FOLDS,
    Likelihoods,
    Mocks,
    groups_of,
    simulations,
    with_mocks,
)
from covlike_cobaya.diagnostics.mocks.methods import TOLERANCE, Fitter
from covlike_cobaya.diagnostics.parallel.evaluator import Evaluation, Evaluator
from covlike_cobaya.errors import InputError, listing, suggestion
from covlike_cobaya.options import as_choice, as_count
from covlike_cobaya.stats.arrays import Floats

METHODS = ("auto", "surrogate", "bank")
#: Fewer mocks have no scatter worth quoting.
FEWEST_MOCKS = 10
#: The share of flagged mocks that is too small to move a summary, or to be worth a bank.
FEW_FLAGGED = 0.02
#: In more dimensions than this, one bank has too few points near any mock.
_BANK_DIMENSIONS = 6


@dataclass(frozen=True, eq=False)
class MockFits:
    """The posterior of each mock and of the real data. `summarize` judges them.

    Attributes
    ----------
    names, labels : list of str
        The sampled parameters and then the derived ones, and the LaTeX of each.
    n_sampled : int
        How many of them are sampled.
    truth : ndarray
        The true value of each.
    bounds : dict
        The ends of each sampled parameter's prior.
    given : list of str
        Those whose truth was given. The rest have that of the best fit to the mocks' mean.
    mocks : list of Fit
        In the order of the simulations, flagged or not.
    data : Fit
        The same for the real data.
    n_model_calls : int
        For all of it.
    surrogate_error : float
        The largest scatter of the surrogate's ln L about the real one, over a verified posterior
        that was kept.
    covariance_scale : float
        The least of the likelihoods'. Below 1, the mocks' mean is noisier than their scatter says.
    notes : list of str
        How other likelihoods, priors and options were treated.
    group_size : float
        The mean number of mocks that share a box or phases. They count as one in every error.
    correlated : dict
        For each likelihood whose mocks are not independent: the evidence and the remedy.
    """

    names: list[str]
    labels: list[str]
    n_sampled: int
    truth: Floats
    bounds: dict[str, tuple[float, float]]
    given: list[str]
    mocks: list[Fit]
    data: Fit
    n_model_calls: int
    surrogate_error: float
    covariance_scale: float
    notes: list[str]
    group_size: float = 1.0
    correlated: dict[str, str] = field(default_factory=dict)


def fit_mocks(
    info: Mapping[str, Any],
    truth: Mapping[str, float] | None = None,
    *,
    method: str = "auto",
    max_mocks: int | None = None,
    jobs: int | Executor = 1,
    seed: int = 1,
) -> MockFits:
    """Find the posterior of each simulation of a run, with the others giving the covariance.

    Parameters
    ----------
    info
        The contents of a run file. Its sampler and output are ignored.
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

    Returns
    -------
    MockFits
    """
    method, seed = as_choice(method, "method", METHODS), as_count(seed, "seed", 0)
    most = None if max_mocks is None else as_count(max_mocks, "max_mocks", FEWEST_MOCKS)
    with Evaluator(info, jobs) as run:
        likelihoods = with_mocks(run.likelihoods)
        if not run.names:
            raise InputError("the run samples no parameter. Give at least one a prior.")
        derived = _derived_without_data(run)
        bounds = dict(zip(run.names, zip(run.lower, run.upper, strict=True), strict=True))
        given = _checked_truth(truth or {}, [*run.names, *derived], bounds)
        centre, covariance = _fit_to_mean(run, likelihoods, given, seed)
        at_centre = dict(zip(run.model.derived_params, centre.derived, strict=True))
        derived = [name for name in derived if np.isfinite(at_centre[name])]
        names = [*run.names, *derived]
        values = at_centre | dict(zip(run.names, centre.point, strict=True)) | given
        true = np.array([values[name] for name in names])
        mocks = Mocks.of(likelihoods, centre, seed)
        indices = [DATA, *range(len(mocks))[:most]]
        positions = [list(at_centre).index(name) for name in derived]
        fitter = Fitter(run, mocks, centre, covariance, true, positions, seed)
        fits = {} if method == "bank" else fitter.by_surrogate(indices)
        left = [index for index in indices if index not in fits or fits[index].flag]
        needed = DATA in left or len(left) > FEW_FLAGGED * len(indices)
        if method == "bank" or (method == "auto" and needed and len(run.names) <= _BANK_DIMENSIONS):
            fits |= fitter.by_bank(left)
        if len(fits) < len(indices):
            raise InputError(
                f"no polynomial follows this model well enough, after {run.n_calls} calls: it may "
                "jump, be noisy or reject points near the best fit. --method bank uses real calls "
                f"alone, and suits up to about {_BANK_DIMENSIONS} sampled parameters. Otherwise "
                "marginalise linear parameters as templates, or move hard cuts into the priors."
            )
        notes = _treatment(run, likelihoods, mocks, centre)
        errors = np.sqrt(
            np.mean(np.square(fitter.derived_errors or [np.zeros(len(derived))]), axis=0)
        )
        spread = np.nanmedian([fit.sigma for fit in fits.values()], axis=0)
        lost = [name for name, error in zip(derived, errors, strict=True) if not error < TOLERANCE]
        fixed = [n for n, s, t in zip(names, spread, true, strict=True) if not s > 1e-9 * abs(t)]
        if lost := [name for name in lost if name not in fixed]:
            notes.append(
                f"The polynomial that stands in for the model cannot follow {listing(lost)}. Use "
                "--method bank to get that too."
            )
        kept = [i for i, name in enumerate(names) if i < len(run.names) or name not in lost + fixed]
        labels = run.model.parameterization.labels()
        return MockFits(
            names=[names[i] for i in kept],
            labels=[labels[names[i]] for i in kept],
            n_sampled=len(run.names),
            truth=true[kept],
            bounds=bounds,
            given=list(given),
            mocks=[only(fits[index], kept) for index in indices[1:]],
            data=only(fits[DATA], kept),
            n_model_calls=run.n_calls,
            surrogate_error=fitter.surrogate_error,
            covariance_scale=min(like.dataset.scale for like in likelihoods.values()),
            notes=notes,
            group_size=max(np.bincount(groups_of(like)).mean() for like in likelihoods.values()),
            correlated={
                name: like.correlated_simulations
                for name, like in likelihoods.items()
                if like.correlated_simulations
            },
        )


def _derived_without_data(run: Evaluator) -> list[str]:
    """The derived parameters, but for each χ² and what is computed from one."""
    entries = run.model.parameterization.derived_params_info()
    stored = {getattr(like, "chi2_param", None) for like in run.model.likelihood.values()}

    def uses_data(name: str) -> bool:
        recipe = entries.get(name, {}).get("derived", True)
        arguments = [] if recipe is True else getfullargspec(get_external_function(recipe)).args
        return name in stored or name.startswith("chi2") or any(map(uses_data, arguments))

    return [name for name in run.model.derived_params if not uses_data(name)]


def _checked_truth(
    truth: Mapping[str, float], known: list[str], bounds: Mapping[str, tuple[float, float]]
) -> dict[str, float]:
    for name, value in truth.items():
        if name not in known:
            raise InputError(
                f"the truth names {name}, but the run's sampled and derived parameters are "
                f"{listing(known, 20)}.{suggestion(name, known)}"
            )
        low, high = bounds.get(name, (-np.inf, np.inf))
        if not (np.isfinite(value) and low <= value <= high):
            raise InputError(
                f"the truth {name} = {value:g} lies outside its prior, from {low:g} to {high:g}, "
                "so no fit can find it. Correct the value, or widen the prior."
            )
    return dict(truth)


def _fit_to_mean(
    run: Evaluator, likelihoods: Likelihoods, given: Mapping[str, float], seed: int
) -> tuple[Evaluation, Floats]:
    """The best fit to the mocks' mean, and roughly the covariance of one mock's posterior."""
    stand_ins, weights = {}, set()
    for name, like in likelihoods.items():
        changes: dict[str, Any] = {"data": simulations(like).mean(axis=0)}
        if _weighted(like):  # on data with no noise the weights would run off to infinity
            changes["covariance"] = core.SampleCovariance()
            weights |= set(like.covariance.parameters)
        stand_ins[name] = like.replace(**changes)
    fit = find_best_fit(run, likelihoods=stand_ins, seed=seed)
    fit.require_converged()
    point, covariance = fit.point.copy(), fit.covariance.copy()
    for i in (i for i, name in enumerate(run.names) if name in weights):
        point[i] = np.clip(1.0, run.lower[i], run.upper[i])
        covariance[i] = covariance[:, i] = 0
        covariance[i, i] = 0.3**2
    centre = run(point) or fit.at
    tied = weights - {*run.names, *run.model.parameterization.constant_params()}
    if not given and (tied := {name for name in tied if centre.params[name] != 1}):
        raise InputError(
            f"the weight {listing(sorted(tied))} is computed from other parameters, and the "
            "mocks' mean cannot tell their true values. Give those parameters a truth (--truth) "
            "at which the weight is 1."
        )
    return centre, covariance


def _weighted(like: core.Likelihood) -> bool:
    return isinstance(like.covariance, core.WeightedCovariance)


def _treatment(
    run: Evaluator, likelihoods: Likelihoods, mocks: Mocks, centre: Evaluation
) -> list[str]:
    """What a reader of the results has to be told."""

    def where(test: Any) -> list[str]:
        return [name for name, like in likelihoods.items() if test(like)]

    shaped = [n for n, p in zip(run.names, run.priors, strict=True) if p.dist.name != "uniform"]
    hint = "Where they constrain a parameter, its fits scatter less than its error bar."
    notes = {
        "Other likelihoods ({}) keep their real data in every fit. " + hint: [
            name for name in run.model.likelihood if name not in likelihoods
        ],
        "Informative priors ({}) are the same in every fit, and not redrawn. " + hint: [
            *shaped,
            *run.model.prior.external,
        ],
        "What the subclass of {} adds to ln L is the same in every fit as for the real data.": [
            name
            for name, like in likelihoods.items()
            if abs(centre.log_likes[name] - like.log_like(centre.params, centre.predictions[name]))
            > 1e-8
        ],
        "Mock i is simulation i of each of {}, as far as all have one.": (
            list(likelihoods) if len(likelihoods) > 1 else []
        ),
        f"The calibration of {{}} was redone {FOLDS} times, each time without a part of the "
        "mocks, which were then fitted.": list(mocks.calibrations),
        "The calibration file of {} is from release 0.2, and was redone by today's method. So "
        "these fits do not test that file, which is honest for its own fit alone.": (
            where(lambda like: getattr(like.covariance, "one_fit_only", False))
        ),
        "The whole group of each mock was left out of the covariance of {}.": (
            where(lambda like: like.dataset.groups is not None)
        ),
        "Simulations lack the scatter of a known covariance and of Gaussian-prior templates, so "
        "a random draw of it was added to each mock of {}.": mocks.with_noise,
        "The mocks of {} were scaled about their mean by the square root of covariance_scale.": (
            where(lambda like: like.dataset.scale != 1)
        ),
        "The weights of {} are truly 1 in the mocks, which gave the covariance.": (
            where(_weighted)
        ),
    }
    return [text.format(listing(names)) for text, names in notes.items() if names]
