"""ln Z of a Cobaya model, by importance nested sampling with nautilus (Lange 2023)."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.model import Model
from scipy.stats import qmc

from covlike_cobaya.diagnostics.parallel.evaluator import Evaluator, progress
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count
from covlike_cobaya.stats.arrays import Floats

#: The effective sample size at which sampling stops, for each live point.
_SAMPLES_PER_LIVE_POINT = 5
#: How many draws from the prior may all be rejected, for each live point, before giving up.
_PATIENCE = 40
#: Up to so many parameters, one small network bounds the live points well and trains quickly.
_FEW_PARAMETERS = 6


@dataclass(frozen=True, eq=False)
class _Integral:
    """The integral of a function over the unit cube, and weighted points that sample it."""

    log_value: float
    log_error: float
    n_calls: int
    #: The share of the cube in which the function is zero.
    rejected: float
    weights: Floats
    #: What the function returned at each point; the first column is its logarithm.
    rows: Floats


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


def import_sampler() -> Any:
    """nautilus's sampler, or the advice to install it."""
    try:
        from nautilus import Sampler
    except ImportError as error:
        raise InputError(
            "the nested sampler nautilus is not installed. Run: "
            'pip install "covlike-cobaya[evidence]"'
        ) from error
    return Sampler


def check_run(run: Evaluator, n_live: int | None = None) -> int:
    """Refuse a run that has no evidence, with one call. Returns the live points to use."""
    model, n_dim = run.model, len(run.names)
    for name, pdf in zip(model.prior.params, model.prior.pdf, strict=True):
        with np.errstate(all="ignore"):
            quantiles = pdf.ppf([0.01, 0.99])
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
    _rows(model, np.random.default_rng(0).random((1, n_dim)))  # which also counts any templates
    n_live = max(500, 100 * n_dim) if n_live is None else n_live
    return as_count(n_live, "--live-points", 100 + 2 * n_dim)


def compute_evidence(
    run: Evaluator, seed: int = 1, n_live: int | None = None, label: str = "evidence"
) -> Evidence:
    """Z = ∫ L π dθ / ∫ π dθ, where π is the parameters' priors times the external ones.

    Parameters
    ----------
    run
        The run, whose workers share the model calls. The result does not depend on their number.
    seed
        Fixes the random numbers.
    n_live
        More live points find smaller modes. The default is 100 a parameter, and at least 500.
    label
        What the progress bar says.

    Returns
    -------
    Evidence
    """
    n_live, model = check_run(run, n_live), run.model
    log_volume = volume_error = 0.0
    if model.prior.external:
        log_volume, volume_error = _prior_volume(model, seed, n_live, f"{label}, prior")

    def rows(cube: Floats) -> Floats:
        parts = np.array_split(cube, min(run.workers, len(cube)))
        return np.concatenate(run.map_with_model(_rows, parts, None))

    found = _integrate(rows, len(run.names), seed, n_live, label)
    log_likes, values = np.hsplit(found.rows[:, 1:], [len(model.likelihood)])
    own = sum(pdf.logpdf(values[:, i]) for i, pdf in enumerate(run.priors))
    return Evidence(
        log_z=found.log_value - log_volume,
        log_z_error=math.hypot(found.log_error, volume_error),
        log_prior_volume=log_volume,
        n_calls=found.n_calls,
        n_live=n_live,
        rejected=found.rejected,
        weights=found.weights,
        log_posts=found.rows[:, 0] + own,
        log_likes=log_likes,
        values=values,
    )


def _rows(model: Model, cube: Floats, priors_only: bool = False) -> Floats:
    """For each point of the unit cube: ln (L × external priors), each ln L, and the parameters."""
    inside = np.clip(cube, 1e-300, 1 - 1e-16)  # an unbounded prior maps 0 and 1 to infinity
    columns = [pdf.ppf(inside[:, i]) for i, pdf in enumerate(model.prior.pdf)]
    points = np.reshape(columns, (len(columns), len(cube))).T
    width = len(model.likelihood) + len(columns) + len(model.derived_params)
    rows = np.zeros((len(cube), 1 if priors_only else 1 + width))
    for row, point in zip(rows, points, strict=True):
        try:
            if model.prior.external:
                row[0] = sum(model.prior.logps_external(model.parameterization.to_input(point)))
            if row[0] > -math.inf and not priors_only:
                log_likes, derived = model.loglikes(point)
                row[:] = [row[0] + sum(log_likes), *log_likes, *point, *derived]
            if row[0] < math.inf:
                continue
            what = f"is {row[0]}"
        except LoggedError as error:  # which a worker could not send back
            raise InputError(str(error)) from error
        except Exception as error:
            what = f"raised {type(error).__name__}: {error}"
        at = ", ".join(f"{p} = {v:.6g}" for p, v in zip(model.prior.params, point, strict=True))
        raise InputError(
            f"at {at}, a likelihood or prior {what}. An evidence needs them over the whole prior: "
            "narrow the priors, or return -inf there."
        )
    return rows


def _prior_volume(model: Model, seed: int, n_live: int, label: str) -> tuple[float, float]:
    """ln of the external priors' mean and its error, from plain draws if those suffice."""
    n_dim, external = model.prior.d(), partial(_rows, model, priors_only=True)
    logs = external(qmc.Sobol(max(n_dim, 1), seed=seed).random_base2(15))[:, 0]
    if (top := logs.max()) > -math.inf:
        values = np.exp(logs - top)
        if (error := values.std() / values.mean() / math.sqrt(len(values))) < 0.02:
            return float(top + math.log(values.mean())), float(error)
    found = _integrate(external, n_dim, seed + 1, n_live, label)
    return found.log_value, found.log_error


def _integrate(
    function: Callable[[Floats], Floats], n_dim: int, seed: int, n_live: int, label: str
) -> _Integral:
    """Integrate exp of the first column of ``function(points)`` over the unit cube."""
    if n_dim == 0:
        rows = function(np.empty((1, 0)))
        if rows[0, 0] == -math.inf:
            raise InputError("no parameter is sampled, and the fixed values have no likelihood.")
        return _Integral(float(rows[0, 0]), 0.0, 1, 0.0, np.ones(1), rows)
    batches: list[Floats] = []

    def evaluate(cube: Floats) -> tuple[Floats, Any]:
        numbers = sum(map(len, batches)) + np.arange(len(cube))
        batches.append(function(cube))
        # How long exploring takes is not known, so until then the time left is a lower limit.
        left = np.fmax(n_eff - sampler.n_eff, 0) if sampler.explored else n_eff + n_live
        bar.total = int(numbers[-1]) + round(1.3 * left)
        bar.set_postfix_str("" if sampler.explored else "or more: still exploring", refresh=False)
        bar.update(len(cube))
        if numbers[0] <= _PATIENCE * n_live <= numbers[-1]:
            _check_not_all_rejected(batches)
        return batches[-1][:, 0].copy(), numbers

    few = n_dim <= _FEW_PARAMETERS
    n_eff = _SAMPLES_PER_LIVE_POINT * n_live
    sampler = import_sampler()(
        lambda cube: cube,
        evaluate,
        n_dim=max(n_dim, 2),  # nautilus needs two; the function ignores a spare one
        n_live=n_live,
        n_networks=1 if few else 4,
        neural_network_kwargs={"hidden_layer_sizes": (32, 32)} if few else {},
        vectorized=True,
        seed=seed,
    )
    with progress(label) as bar:
        _run(sampler, n_eff)
        bar.total = bar.n
    _, log_weights, _, numbers = sampler.posterior(return_blobs=True)
    weights = np.exp(log_weights - log_weights.max())
    kept, rows = weights > 1e-12, np.concatenate(batches)
    return _Integral(
        log_value=float(sampler.log_z),
        log_error=float(sampler.n_eff**-0.5),
        n_calls=len(rows),
        rejected=float(np.mean(rows[:n_live, 0] == -math.inf)),  # the first fill the whole cube
        weights=weights[kept],
        rows=rows[numbers[kept]],
    )


def _run(sampler: Any, n_eff: int) -> None:
    with warnings.catch_warnings():
        # nautilus subtracts infinities where points are rejected.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="nautilus")
        # While it trains a network, scikit-learn answers Ctrl-C with a warning, and goes on.
        warnings.filterwarnings("error", "Training interrupted")
        try:
            # The points that shaped the bounds would bias ln Z, so the estimate uses fresh ones.
            sampler.run(f_live=0.05, n_eff=n_eff, discard_exploration=True)
        except UserWarning as warning:
            if isinstance(warning.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


def _check_not_all_rejected(batches: list[Floats]) -> None:
    logs = np.concatenate([batch[:, 0] for batch in batches])
    if np.all(logs == -math.inf):
        raise InputError(
            f"all of the first {len(logs)} points drawn from the prior were rejected. Narrow the "
            "priors to where the model is defined; stop_at_error: true shows hidden exceptions."
        )
