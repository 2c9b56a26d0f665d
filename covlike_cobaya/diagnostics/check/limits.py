"""Where the figures of `covlike check` do not hold, so that it cannot judge a parameter."""

import numpy as np

from covlike_cobaya.diagnostics.check.results import FittedParameter, LikelihoodCheck
from covlike_cobaya.diagnostics.fitting import BestFit
from covlike_cobaya.diagnostics.fitting.linear_fit import TOO_NONLINEAR
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.verdict import NotJudged

#: A best fit this many error bars from a bound is on it, and a bound within this many cuts in.
_ON_BOUND, _NEAR_BOUND = 1e-3, 2.5
#: A bound within this many also shapes the parameters that are closely tied to the one it is on.
_VERY_NEAR = 1.0
#: Priors and other constraints shape a posterior if they set more than this share of its variance.
_PRIOR_SHARE = 0.25


def fitted_parameters(run: Evaluator, fit: BestFit) -> dict[str, FittedParameter]:
    """Each parameter's best value, and what limits it."""
    room = np.full(len(run.names), np.inf)
    is_tied = np.zeros(len(run.names), dtype=bool)
    for edge in fit.edges(run):
        with_edge = fit.covariance @ edge.normal
        edge_sigma = np.sqrt(edge.normal @ with_edge)
        distance = edge.room(fit.point) / edge_sigma
        room[edge.normal != 0] = room[edge.normal != 0].clip(max=distance)
        if distance < _VERY_NEAR:
            is_tied |= (with_edge / edge_sigma / fit.sigma) ** 2 > _PRIOR_SHARE
    from_priors = fit.posterior.from_priors
    return {
        name: FittedParameter(
            best_fit=float(fit.point[i]),
            on_bound=bool(room[i] < _ON_BOUND),
            prior_limited=bool(
                room[i] < _NEAR_BOUND or is_tied[i] or from_priors[i] > _PRIOR_SHARE
            ),
        )
        for i, name in enumerate(run.names)
    }


def next_step(run: Evaluator) -> str:
    """What can judge the error bars where a linear fit cannot."""
    datasets = [like.dataset for like in run.likelihoods.values()]
    with_rows = [dataset for dataset in datasets if dataset.simulations is not None]
    if with_rows and not any(dataset.measurement.resampling for dataset in with_rows):
        return "Run `covlike mocks` on this file, which uses your real model and priors."
    return (
        "Take the error bars from a chain. To test them, give a likelihood independent mocks as "
        "simulations, and run `covlike mocks`."
    )


def not_judged(
    run: Evaluator,
    fit: BestFit,
    parameters: dict[str, FittedParameter],
    likelihoods: dict[str, LikelihoodCheck],
    nonlinearity: float | None,
) -> list[NotJudged]:
    """All that the verdict does not cover, with the reason and the next step."""
    measured, found = fit.measured, []
    if fit.other_peaks:
        peak = fit.other_peaks[0]
        reason = (
            f"{peak} The figures here are for the highest alone. Narrow the priors to one peak, or "
            "sample them all with `covlike evidence`."
        )
        found.append(NotJudged(peak.differs_in, reason))
    if measured and nonlinearity is not None and nonlinearity > TOO_NONLINEAR:
        reason = (
            "The model is not linear: within the error bars it bends away from a straight line by "
            f"{nonlinearity:.2g} sigma of the data, and the figures here treat it as linear."
        )
        found.append(NotJudged(measured, f"{reason} {next_step(run)}"))
    elif limited := [name for name in measured if parameters[name].prior_limited]:
        reason = (
            "A prior, a cut or another package's likelihood shapes the posterior, and the coverage "
            "here is that of the data alone. Where an edge cuts in, the error bars are approximate."
        )
        found.append(NotJudged(limited, f"{reason} {next_step(run)}"))
    if set_by_others := [name for name in fit.names if name not in measured]:
        reason = "Priors or other likelihoods set the error bar, so the covariance hardly matters."
        found.append(NotJudged(set_by_others, reason, in_doubt=False))
    for name, check in likelihoods.items():
        is_estimated = check.n_sims or check.wording.if_untestable
        if is_estimated and check.n_constrained and not check.own.has_coverage:
            reason = "No formula gives it, and it cannot be measured here. The notes say why."
            found.append(NotJudged([f"the coverage of {name}"], reason))
    return found
