"""The true parameter values of the mocks: as given, or from the best fit to their mean."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from covlike_cobaya.diagnostics.fitting import BestFit, find_best_fit
from covlike_cobaya.diagnostics.mocks.mock_data import Likelihoods
from covlike_cobaya.diagnostics.mocks.posterior import Prior
from covlike_cobaya.diagnostics.mocks.reading import Mocks
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation, derived_without_data
from covlike_cobaya.errors import InputError, listing, suggestion
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.joint import Cut
from covlike_cobaya.stats.periodic import nearest_to

#: A rough error bar for a weight, from which the sampling of each mock starts.
_WEIGHT_SIGMA = 0.3


@dataclass(frozen=True, eq=False)
class Truth:
    """What the mocks' fits are compared with, and where to look for them."""

    #: The sampled parameters and then the derived ones that are followed, and their true values.
    names: list[str]
    values: Floats
    #: The same at the best fit to the mocks' mean, and the period of each, or 0.
    best_values: Floats
    periods: Floats
    #: The positions of those derived parameters among the model's.
    derived: list[int]
    #: That best fit, the run there, and roughly the covariance of one mock's posterior.
    fit: BestFit
    centre: Evaluation
    covariance: Floats
    prior: Prior
    #: The bounds and walls on the parameters that the data measure.
    edges: list[Cut]

    @property
    def spread_of_fits(self) -> Floats:
        """A covariance that spans the mocks' posteriors, even if their error bars are too small."""
        return 4 * self.covariance

    def derived_at(self, calls: Sequence[Evaluation]) -> Floats:
        """The derived parameters that are followed, one row a call, with no jump at a seam."""
        values = np.array([call.derived[self.derived] for call in calls])
        n_sampled = len(self.fit.names)
        return nearest_to(self.values[n_sampled:], values, self.periods[n_sampled:])


def find_truth(
    run: Evaluator, mocks: Mapping[str, Mocks], given: Mapping[str, float], seed: int
) -> Truth:
    """Fit the mocks' mean. The values that are ``given`` then take the place of that fit's."""
    derived = derived_without_data(run.model)
    _check_given(run, given)
    fit, centre, covariance = _fit_to_mean(run, mocks, given, seed)
    of_derived = dict(zip(run.model.derived_params, centre.derived, strict=True))
    derived = [name for name in derived if np.isfinite(of_derived[name])]
    names, n_sampled = [*run.names, *derived], len(run.names)
    best = np.array([*centre.point, *(of_derived[name] for name in derived)])
    values = np.array([given.get(name, value) for name, value in zip(names, best, strict=True)])
    periods = np.array([*run.periods, *(_period_of_derived(run, name) for name in derived)])
    # The best fit and the truth may lie on opposite sides of a seam.
    best = nearest_to(values, best, periods)
    is_measured = fit.tangent.joint.is_measured[:n_sampled]
    return Truth(
        names=names,
        values=values,
        best_values=best,
        periods=periods,
        derived=[list(of_derived).index(name) for name in derived],
        fit=fit,
        centre=replace(centre, point=best[:n_sampled]),
        covariance=covariance,
        prior=Prior.about(run, values[:n_sampled], centre),
        edges=[
            edge.moved(best[:n_sampled] - centre.point)
            for edge in fit.edges(run)
            if edge.normal[is_measured].any()
        ],
    )


def _period_of_derived(run: Evaluator, name: str) -> float:
    entry = run.model.parameterization.derived_params_info().get(name, {})
    return entry["max"] - entry["min"] if entry.get("periodic") else 0.0


def bounds_of(run: Evaluator) -> dict[str, tuple[float, float]]:
    """The ends of each sampled parameter's prior."""
    return {name: (run.lower[i], run.upper[i]) for i, name in enumerate(run.names)}


def weights_of(likelihoods: Likelihoods) -> set[str]:
    """The names of the parameters that weigh a covariance."""
    weights = set()
    for like in likelihoods.values():
        weights |= set(like.covariance.parameters) - set(like.covariance.unweighted().parameters)
    return weights


def check_names(run: Evaluator, names: Iterable[str], what: str) -> None:
    """Refuse any that is not a parameter which the mocks' fits can follow."""
    known = [*run.names, *derived_without_data(run.model)]
    for name in names:
        if name not in known:
            raise InputError(
                f"{what} names {name}, but the run's sampled and derived parameters are "
                f"{listing(known, 20)}.{suggestion(name, known)}"
            )


def _check_given(run: Evaluator, given: Mapping[str, float]) -> None:
    check_names(run, given, "the truth")
    periods = dict(zip(run.names, run.periods, strict=True))
    for name, value in given.items():
        low, high = bounds_of(run).get(name, (-np.inf, np.inf))
        if not (np.isfinite(value) and (low <= value <= high or periods[name])):
            raise InputError(
                f"the truth {name} = {value:g} lies outside its prior, from {low:g} to {high:g}, "
                "so no fit can find it. Correct the value, or widen the prior."
            )


def _fit_to_mean(
    run: Evaluator, mocks: Mapping[str, Mocks], given: Mapping[str, float], seed: int
) -> tuple[BestFit, Evaluation, Floats]:
    # On data with no noise any weights would run off to infinity. So they are left out of this
    # fit, and then set to 1, which is true of the mocks that gave the covariance.
    likelihoods = {name: run.likelihoods[name] for name in mocks}
    stand_ins, weights = {}, weights_of(likelihoods)
    for name, like in likelihoods.items():
        mean = mocks[name].rows.mean(axis=0)
        stand_ins[name] = like.replace(data=mean, covariance=like.covariance.unweighted())
    fit = find_best_fit(run, likelihoods=stand_ins, seed=seed, label="fitting the mocks' mean")
    fit.require_converged()
    point, covariance = fit.point.copy(), fit.covariance.copy()
    for i, name in enumerate(run.names):
        if name in weights:
            point[i] = np.clip(1.0, run.lower[i], run.upper[i])
            covariance[i] = covariance[:, i] = 0
            covariance[i, i] = _WEIGHT_SIGMA**2
    centre = run(point) or fit.at
    if not given:
        _refuse_computed_weights(run, weights, centre)
    return fit, centre, covariance


def _refuse_computed_weights(run: Evaluator, weights: set[str], centre: Evaluation) -> None:
    computed = weights - {*run.names, *run.model.parameterization.constant_params()}
    if not_one := sorted(name for name in computed if centre.params[name] != 1):
        raise InputError(
            f"the weight {listing(not_one)} is computed from other parameters, and the "
            "mocks' mean cannot tell their true values. Give those parameters a truth (--truth) "
            "at which the weight is 1."
        )
