"""Calibrate a run: find its best fit, and measure the error bars there on held-out simulations."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import qr

from covlike_cobaya import core, stats
from covlike_cobaya.core.covariances.calibrated import calibration_rows, layout_of
from covlike_cobaya.core.covariances.calibration_origin import Origin, one_fit_fingerprint
from covlike_cobaya.core.covariances.sample import read_sample_covariance
from covlike_cobaya.core.dataset import read_further_covariance
from covlike_cobaya.diagnostics.calibration.blocks import Block, choose_blocks
from covlike_cobaya.diagnostics.fitting import BestFit, find_best_fit
from covlike_cobaya.diagnostics.parallel.evaluator import Evaluation, Evaluator
from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.calibrated import other_constraints, prior_widths_of
from covlike_cobaya.likelihoods.routing import sampled_parameters
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.joint import LinearData
from covlike_cobaya.stats.linear import Noise

#: A combination of parameters is calibrated if our data give this much of its precision.
_LEAST_SHARE = 0.25
#: The calibration is made again, this often at most, while it moves the best fit by over 1σ.
_MOST_ROUNDS = 3
#: Up to this `CalibratedLikelihood.nonlinearity`, coverage was measured to hold.
TOO_NONLINEAR = 1.0
#: A smaller `stats.Calibration.gain` is within its own noise.
LEAST_GAIN = 1.05


@dataclass(frozen=True, eq=False)
class CalibratedLikelihood:
    """One likelihood's part of a `CalibratedRun`.

    Attributes
    ----------
    block : Block
        Its class and options in the run as given.
    likelihood : core.Likelihood
        The calibrated likelihood.
    part : core.CalibratedCovariance
        Its covariance, for `core.save_calibration`.
    chi2, p_value : float
        The best fit's χ², and the share of held-out simulations that fit no better.
    nonlinearity : float or None
        How far the model leaves the calibrated directions when a parameter moves by its error
        bar, in σ of the data. None if no such point can be computed.
    """

    block: Block
    likelihood: core.Likelihood
    part: core.CalibratedCovariance
    chi2: float
    p_value: float
    nonlinearity: float | None


@dataclass(frozen=True, eq=False)
class CalibratedRun:
    """The result of `calibrate_run`.

    Attributes
    ----------
    likelihoods : dict of CalibratedLikelihood
        The result for each calibrated likelihood, by name.
    left_alone : dict
        For each likelihood of this package that was not calibrated, the reason.
    fit : BestFit
        The best fit under the calibrations. Its ``sigma`` holds the new error bars.
    errors_before, errors_matching_prior : array of shape (n_sampled,), or None
        The error bars with the run's own classes, and with MatchingPrior in their place. None
        where there are too few simulations for those.
    n_model_calls : int
        How often the model was evaluated.
    """

    likelihoods: dict[str, CalibratedLikelihood]
    left_alone: dict[str, str]
    fit: BestFit
    errors_before: Floats | None
    errors_matching_prior: Floats | None
    n_model_calls: int


def calibrate_run(
    info: Mapping[str, Any],
    names: Sequence[str] | None = None,
    *,
    approximate: Any = None,
    seed: int = 0,
    jobs: int | Executor = 1,
) -> CalibratedRun:
    """Calibrate the likelihoods of a Cobaya run. Nothing is written to disk.

    Parameters
    ----------
    info : mapping
        The contents of a run file. It may have fewer simulations than data points.
    names : sequence of str, optional
        The likelihoods to calibrate. Default: all that have simulations.
    approximate : source, optional
        A rough covariance to try as a target, if one likelihood is calibrated. Default: its
        option ``approximate``, or that of its ``covariance_prior``.
    seed : int
        For the folds, and the search for the best fit.
    jobs : int or Executor
        As for `Evaluator`.

    Returns
    -------
    CalibratedRun
    """
    blocks, left_alone = choose_blocks(info, names)
    if approximate is not None and len(blocks) > 1:
        raise InputError(
            f"an approximate covariance belongs to one likelihood, but {len(blocks)} are to be "
            "calibrated. Name one, or give each the class Calibrated and the option approximate."
        )
    starting = {name: block.calibrated(None) for name, block in blocks.items()}
    with Evaluator({**info, "likelihood": {**info["likelihood"], **starting}}, jobs) as run:
        likes, rough = {}, {}
        for name, block in blocks.items():
            with _naming(name):
                likes[name] = run.likelihoods[name]
                rough[name] = _approximate(approximate, block, likes[name].dataset)
        fit = find_best_fit(run, likes, seed=seed)
        for _ in range(_MOST_ROUNDS):
            fit.require_converged()
            for name in blocks:
                with _naming(name):
                    part = calibrate_term(fit, name, approximate=rough[name], seed=seed)
                    likes[name] = fit.terms[name].likelihood.replace(covariance=part)
            last, fit = fit, find_best_fit(run, likes, start=fit.point, seed=seed)
            if (np.abs(fit.point - last.point) < fit.sigma).all():
                break
        fit.require_converged()
        moves = _one_sigma_away(run, fit)
        results = {name: _finished(run, fit, name, block, moves) for name, block in blocks.items()}
        before = (_errors_under(fit, results, form) for form in (None, "matching_prior"))
        return CalibratedRun(results, left_alone, fit, next(before), next(before), run.n_calls)


def calibrate_term(
    fit: BestFit,
    name: str,
    simulations: Floats | None = None,
    *,
    approximate: Floats | None = None,
    seed: int = 0,
) -> core.CalibratedCovariance:
    """Calibrate one likelihood at a best fit, with no call of the model.

    Parameters
    ----------
    fit : BestFit
        The run's best fit, with the model's derivatives there.
    name : str
        The likelihood.
    simulations : array of shape (n_sims, n_data), optional
        In place of the likelihood's own. They are taken to be independent.
    approximate, seed
        As for `stats.calibrate`.

    Returns
    -------
    core.CalibratedCovariance
        It is not yet tied to the likelihood's files, as those of `calibrate_run` are.
    """
    dataset, rows, groups = fit.terms[name].likelihood.dataset, simulations, None
    if rows is None:
        rows, groups = calibration_rows(dataset), dataset.groups
    arguments = {**linear_model(fit, name), **layout_of(dataset)}
    arguments |= {"approximate": approximate, "seed": seed}
    best_fit = dict(zip(fit.names, fit.point.tolist(), strict=True))
    result = stats.calibrate(rows, **arguments, groups=groups)
    return core.CalibratedCovariance(result, arguments, best_fit)


def linear_model(fit: BestFit, name: str) -> dict[str, Any]:
    """The arguments of `stats.calibrate` that describe one likelihood's part in a fit."""
    combinations = fit.combinations(name)
    shares = combinations.shares
    if not len(shares):
        raise InputError(
            "no sampled parameter changes its model, so there is nothing to calibrate."
        )
    least = _least_share(fit, shares)
    terms = fit.terms[name].known, combinations.split(least)[1]
    known = [matrix for matrix in terms if matrix is not None]
    return {
        "jacobian": fit.tangent.jacobians[name] @ measured_directions(fit, name),
        "known_covariance": sum(known) if known else None,
        "n_fixed": float((1 - shares[shares >= least]).sum()),
    }


def measured_directions(fit: BestFit, name: str) -> Floats:
    """The moves of the parameters and amplitudes, one a column, that a calibration measures.

    A calibration gives each column its own measured error bar. So, as far as can be, each column
    moves one parameter and leaves the others still.
    """
    combinations = fit.combinations(name)
    is_measured = combinations.shares >= _least_share(fit, combinations.shares)
    directions = combinations.directions[:, is_measured]
    in_sigma = directions / np.linalg.norm(fit.posterior.root, axis=1)[:, None]
    most_moved = qr(in_sigma.T, mode="r", pivoting=True)[1][: directions.shape[1]]
    return directions @ np.linalg.inv(in_sigma[np.sort(most_moved)])


def _least_share(fit: BestFit, shares: Floats) -> float:
    # Data sets that share a parameter equally must not all leave it to the others.
    return min(_LEAST_SHARE / len(fit.terms), shares.max())


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _one_sigma_away(run: Evaluator, fit: BestFit) -> list[Evaluation]:
    """The run where each parameter is off by ±1σ, or nearly at its bound, and the others follow."""
    moves = np.vstack([fit.covariance, -fit.covariance]) / np.tile(fit.sigma, 2)[:, None]
    room = np.where(moves > 0, run.upper - fit.point, fit.point - run.lower)
    reach = (0.99 * room / np.maximum(np.abs(moves), 1e-9 * fit.sigma)).min(axis=1).clip(max=1)
    found = run.evaluate(fit.point + moves * reach[:, None], "linearity", lambda error: None)
    return [there for there in found if there]


def _approximate(source: Any, block: Block, dataset: core.Dataset) -> Floats | None:
    if source is not None:
        return read_further_covariance(source, "the approximate covariance", dataset, None)
    if (own := block.options.get("approximate")) is not None:
        return read_further_covariance(own, "approximate", dataset, block.options.get("path"))
    return getattr(read_sample_covariance(block.options, dataset), "mean", None)


def _finished(
    run: Evaluator, fit: BestFit, name: str, block: Block, moves: Sequence[Evaluation]
) -> CalibratedLikelihood:
    """Tie a calibration to its run, and judge the fit and the model's linearity."""
    term, model = fit.terms[name], run.model
    like = term.likelihood
    assert isinstance(like.covariance, core.CalibratedCovariance)
    inputs = {key: float(value) for key, value in fit.at.params.items() if isinstance(value, Real)}
    widths, errors = prior_widths_of(model), dict(zip(fit.names, fit.sigma.tolist(), strict=True))
    free = {p: (widths[p], errors[p]) for p in sampled_parameters(model, model.likelihood[name])}
    fingerprint = one_fit_fingerprint(like, inputs)
    origin = Origin(fingerprint, inputs, free, other_constraints(model, name))
    part = replace(like.covariance, origin=origin)
    gaps = [
        term.residual_at(e) - term.residual + term.jacobian @ (e.point - fit.point) for e in moves
    ]
    bends = [part.fit_quality(gap)[0] ** 0.5 for gap in gaps]
    chi2, p_value = part.fit_quality(unpulled_residual(fit, name))
    like = like.replace(covariance=part)
    return CalibratedLikelihood(block, like, part, chi2, p_value, max(bends, default=None))


def unpulled_residual(fit: BestFit, name: str) -> Floats:
    """A likelihood's residual, with the parameters where priors and other data alone put them.

    The combinations that this likelihood mostly sets stay as they are. This is the residual whose
    `core.CalibratedCovariance.fit_quality` compares with the held-out simulations'.
    """
    combinations = fit.combinations(name)
    pull = fit.tangent.joint.data[fit.data_sets.index(name)].pull @ combinations.directions
    shares = combinations.shares
    back = np.where(shares < _LEAST_SHARE, pull / np.maximum(1 - shares, _LEAST_SHARE), 0)
    return fit.terms[name].residual + combinations.slopes @ back


def _errors_under(
    fit: BestFit, results: Mapping[str, CalibratedLikelihood], form: str | None
) -> Floats | None:
    """The error bars with the sample covariances, under ``form`` or else each block's own."""
    joint, data = fit.tangent.joint, list(fit.tangent.joint.data)
    with suppress(InputError):  # too few simulations
        for name, result in results.items():
            term, block, like = fit.terms[name], result.block, result.likelihood
            if (own := form or block.form) is None:
                return None
            options = {} if form else block.options
            constrained = round(fit.combinations(name).shares.sum()) - (like.n_flat or 0)
            given = options.get("n_params")
            density = like.replace(
                covariance=read_sample_covariance(options, like.dataset),
                form=own,
                n_params=given if isinstance(given, int) else max(constrained, 1),
                normalized=False,
            ).density
            noise = Noise(density.matrix(), term.known)
            white = noise.whiten(term.residual), noise.whiten(fit.tangent.jacobians[name])
            data[index := fit.data_sets.index(name)] = LinearData(density.form, noise, *white)
        return replace(joint, data=data).posterior(index).sigma[: len(fit.names)]
    return None
