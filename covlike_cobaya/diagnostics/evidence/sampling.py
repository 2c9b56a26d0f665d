"""ln Z of a Cobaya model, and samples of its posterior."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from cobaya.log import LoggedError
from cobaya.model import Model
from scipy.stats import qmc

from covlike_cobaya.diagnostics.evidence.nested import integrate
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import log_external_prior
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count
from covlike_cobaya.stats.arrays import Floats

#: The external priors are first averaged over 2¹⁵ plain draws from the parameters' own priors.
_LOG2_PRIOR_DRAWS = 15
#: If that average has a larger relative error than this, nested sampling computes it instead.
_PRIOR_ERROR_LIMIT = 0.02


@dataclass(frozen=True, eq=False)
class Evidence:
    """ln Z, and weighted samples of the posterior.

    Attributes
    ----------
    log_z, log_z_error : float
        The logarithm of the evidence, and its standard error.
    log_prior_volume : float
        ln of the external priors' mean over the parameters' own priors, which Z is divided by.
    n_calls, n_live : int
        The model calls made, and the sampler's live points.
    rejected : float
        The share of the parameters' own priors in which the posterior is zero.
    weights, log_posts : array of shape (n_samples,)
        Each sample's weight, and the logarithm of its posterior.
    log_likes : array of shape (n_samples, n_likelihoods)
        Each likelihood's ln L at each sample.
    values : array of shape (n_samples, n_parameters)
        The sampled parameters, then the derived ones, in Cobaya's order.
    """

    log_z: float
    log_z_error: float
    log_prior_volume: float
    n_calls: int
    n_live: int
    rejected: float
    weights: Floats
    log_posts: Floats
    log_likes: Floats
    values: Floats


def compute_evidence(
    run: Evaluator, seed: int = 1, n_live: int | None = None, label: str = "evidence"
) -> Evidence:
    """Z = ∫ L π dθ / ∫ π dθ, where π is the parameters' priors times the external ones.

    Parameters
    ----------
    run : Evaluator
        The run, whose workers share the model calls. The result does not depend on their number.
    seed : int
        Fixes the random numbers.
    n_live : int, optional
        More live points find smaller modes. The default is 100 a parameter, and at least 500.
    label : str
        What the progress bar says.
    """
    check_integrable(run, n_live)
    model = run.model
    n_live = _count_live_points(n_live, len(run.names))
    log_volume, volume_error = _prior_volume(model, seed, n_live, f"{label}, prior")

    def posterior_rows(cube: Floats) -> Floats:
        shares = np.array_split(cube, min(run.workers, len(cube)))
        return np.concatenate(run.map_with_model(_evaluate_cube, shares, None))

    integral = integrate(posterior_rows, len(run.names), seed, n_live, label)
    log_integrand = integral.rows[:, 0]
    log_likes, values = np.hsplit(integral.rows[:, 1:], [len(model.likelihood)])
    log_own_priors = sum(prior.logpdf(values[:, i]) for i, prior in enumerate(run.priors))
    return Evidence(
        log_z=integral.log_value - log_volume,
        log_z_error=math.hypot(integral.log_error, volume_error),
        log_prior_volume=log_volume,
        n_calls=integral.n_calls,
        n_live=n_live,
        rejected=integral.rejected,
        weights=integral.weights,
        log_posts=log_integrand + log_own_priors,
        log_likes=log_likes,
        values=values,
    )


def check_integrable(run: Evaluator, n_live: int | None = None) -> None:
    """Refuse a run that has no evidence, or too few live points. This costs one model call."""
    model, n_dim = run.model, len(run.names)
    for name, prior in zip(model.prior.params, model.prior.pdf, strict=True):
        with np.errstate(all="ignore"):
            quantiles = prior.ppf([0.01, 0.99])
        if not np.isfinite(quantiles).all():
            raise InputError(
                f"the prior of {name} is improper (its integral is infinite), so there is no "
                "evidence. Give it a finite min and max, or a distribution."
            )
    for name, like in run.likelihoods.items():
        if like.n_flat != 0:
            raise InputError(
                f"{name} has templates with flat priors, which are improper, so there is no "
                "evidence. Give each a finite width with templates.sigma."
            )
    # A trial call shows a broken model now. It also lets each likelihood count its templates.
    _evaluate_cube(model, np.random.default_rng(0).random((1, n_dim)))
    _count_live_points(n_live, n_dim)


def _count_live_points(given: int | None, n_dim: int) -> int:
    n_live = max(500, 100 * n_dim) if given is None else given
    return as_count(n_live, "--live-points", minimum=100 + 2 * n_dim)


def _prior_volume(model: Model, seed: int, n_live: int, label: str) -> tuple[float, float]:
    """ln of the external priors' mean over the parameters' own priors, and its error."""
    if not model.prior.external:
        return 0.0, 0.0
    n_dim = model.prior.d()
    prior_rows = partial(_evaluate_cube, model, priors_only=True)
    draws = qmc.Sobol(max(n_dim, 1), seed=seed).random_base2(_LOG2_PRIOR_DRAWS)
    log_priors = prior_rows(draws)[:, 0]
    highest = log_priors.max()
    if highest > -math.inf:
        scaled = np.exp(log_priors - highest)
        error = scaled.std() / scaled.mean() / math.sqrt(len(scaled))
        if error < _PRIOR_ERROR_LIMIT:
            return float(highest + math.log(scaled.mean())), float(error)
    integral = integrate(prior_rows, n_dim, seed + 1, n_live, label)
    return integral.log_value, integral.log_error


def _evaluate_cube(model: Model, cube: Floats, priors_only: bool = False) -> Floats:
    """One row for each point of the unit cube, which the parameters' own priors map to theirs.

    A row holds ln (L × external priors), each ln L, the sampled parameters and the derived ones.
    With ``priors_only``, it holds just the logarithm of the external priors.
    """
    inside = np.clip(cube, 1e-300, 1 - 1e-16)  # an unbounded prior maps 0 and 1 to infinity
    points = np.empty((len(cube), model.prior.d()))
    for i, prior in enumerate(model.prior.pdf):
        points[:, i] = prior.ppf(inside[:, i])
    n_columns = 1
    if not priors_only:
        n_columns += len(model.likelihood) + model.prior.d() + len(model.derived_params)
    rows = np.zeros((len(cube), n_columns))
    for row, point in zip(rows, points, strict=True):
        try:
            _fill_row(row, model, point, priors_only)
        except LoggedError as error:  # a worker could not send this kind of error back
            raise InputError(str(error)) from error
        except Exception as error:  # the user's own code can raise anything
            raise _failure_at(model, point, f"raised {type(error).__name__}: {error}") from None
        if math.isnan(row[0]) or row[0] == math.inf:
            raise _failure_at(model, point, f"is {row[0]}")
    return rows


def _fill_row(row: Floats, model: Model, point: Floats, priors_only: bool) -> None:
    if model.prior.external:
        with np.errstate(divide="ignore"):  # A hard cut is often written as np.log(a < b).
            row[0] = log_external_prior(model, point)
    if row[0] > -math.inf and not priors_only:
        log_likes, derived = model.loglikes(point)
        row[:] = [row[0] + sum(log_likes), *log_likes, *point, *derived]


def _failure_at(model: Model, point: Floats, failure: str) -> InputError:
    values = zip(model.prior.params, point, strict=True)
    where = ", ".join(f"{name} = {value:.6g}" for name, value in values)
    return InputError(
        f"at {where}, a likelihood or prior {failure}. An evidence needs them over the whole "
        "prior: narrow the priors, or return -inf there."
    )
