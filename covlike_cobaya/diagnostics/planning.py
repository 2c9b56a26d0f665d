"""How many simulations a wanted precision takes, and what a given number of them costs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats import (
    FORMS,
    error_bar_inflation,
    error_bar_noise,
    expected_coverage,
    simulations_needed,
)
from covlike_cobaya.stats.calibration import fewest_simulations
from covlike_cobaya.stats.forms import usable_forms
from covlike_cobaya.stats.planning import SPARE_SIMS

_MOST_SIMS = 10**12


@dataclass(frozen=True)
class NoiseCost:
    """What the noise in a covariance from ``n_sims`` simulations does to the error bars."""

    n_sims: int
    #: How much wider honest error bars are than those from the true covariance.
    inflation_percent: float
    #: How uncertain the size of an error bar is.
    noise_percent: float
    #: How often each form's 1σ interval holds the truth. None if it needs more simulations.
    coverage: dict[str, float | None]


@dataclass(frozen=True)
class CostAtGoal(NoiseCost):
    """The cost with the fewest simulations that keep the inflation within ``percent``."""

    percent: float


@dataclass(frozen=True)
class Plan:
    """The result of `make_plan`. The fields are keys of ``covlike plan --json``."""

    n_data: int
    n_params: int
    needed: list[CostAtGoal]
    given: list[NoiseCost]

    @property
    def fewest_to_calibrate(self) -> int:
        """The fewest simulations with which the class Calibrated works."""
        return fewest_simulations()

    def curve(self) -> list[NoiseCost]:
        """Costs from the fewest simulations that every form allows, to twice the plan's most."""
        most = 2 * max(cost.n_sims for cost in [*self.needed, *self.given])
        # The cost changes fastest where n_sims is just above n_data, so the steps are small there.
        spare = np.geomspace(SPARE_SIMS, max(most - self.n_data, 100), 50)
        sizes = np.unique(self.n_data + spare.round().astype(np.int64))
        return [_noise_cost(int(n_sims), self.n_data, self.n_params) for n_sims in sizes]


def make_plan(
    *, n_data: int, n_params: int, percents: Sequence[float], n_sims: Sequence[int]
) -> Plan:
    """Find the simulations needed for each goal, and the cost of each given number.

    Parameters
    ----------
    n_data, n_params
        The numbers of bins after cuts, and of parameters that they constrain.
    percents
        The goals: how much wider than with the true covariance the error bars may be.
    n_sims
        Numbers of simulations whose cost is wanted too.
    """
    needed_n_sims = [
        simulations_needed(n_data=n_data, n_params=n_params, percent=percent)
        for percent in percents
    ]
    if n_sims and min(n_sims) <= n_data:
        raise InputError(
            f"--n-sims is {min(n_sims)}, but a covariance of {n_data} points has no inverse with "
            f"fewer than {n_data + 1} simulations. The class Calibrated works with fewer, if you "
            "have the simulations themselves. Otherwise cut or compress the data, or use a "
            "covariance_prior."
        )
    if max([*needed_n_sims, *n_sims]) > _MOST_SIMS:
        raise InputError(f"that is more than {_MOST_SIMS:.0e} simulations. Ask for less.")

    needed = []
    for percent, count in zip(percents, needed_n_sims, strict=True):
        cost = _noise_cost(count, n_data, n_params)
        needed.append(CostAtGoal(**vars(cost), percent=percent))
    given = [_noise_cost(count, n_data, n_params) for count in n_sims]
    return Plan(n_data, n_params, needed, given)


def _noise_cost(n_sims: int, n_data: int, n_params: int) -> NoiseCost:
    sizes = {"n_sims": n_sims, "n_data": n_data, "n_params": n_params}
    usable = usable_forms(**sizes)
    coverage = {name: expected_coverage(usable[name]) if name in usable else None for name in FORMS}
    return NoiseCost(
        n_sims=n_sims,
        inflation_percent=100 * (error_bar_inflation(**sizes) - 1),
        noise_percent=100 * error_bar_noise(**sizes),
        coverage=coverage,
    )
