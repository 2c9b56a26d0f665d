"""How many simulations a calibration is worth.

The sample covariance of n simulations raises the best fits' variance over the ideal by the share
q / (n − q − 2), with q = n_data − n_params. The ideal is not known, so a calibration's own excess
can only be estimated, with much noise. One standard error is added to it, to err on the low side.
"""

import math
from typing import NamedTuple

import numpy as np

from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.calibration.any_model import AnyModel, CentredSimulations
from covlike_cobaya.stats.calibration.candidates import Candidate, Estimates
from covlike_cobaya.stats.calibration.targets import ShrinkageTarget, TrainingRows
from covlike_cobaya.stats.planning import SPARE_SIMS


class _Ratio(NamedTuple):
    """An estimate of the best fits' variance over the ideal one, and its standard error."""

    value: float
    error: float


def equivalent_simulations(any_model: AnyModel, jacobian: Floats, shifts: Floats) -> int:
    """The n at which the sample covariance's best fits would scatter as the held-out ``shifts``."""
    simulations, candidate = any_model.simulations, any_model.candidate
    n_sims, n_groups = len(shifts), simulations.n_groups
    n_data, n_params = jacobian.shape
    q = n_data - n_params
    least = max(n_groups, n_data + SPARE_SIMS)
    if q == 0:  # The best fit then does not depend on the covariance.
        return least
    estimates = []
    if n_groups == n_sims and n_sims >= n_data + SPARE_SIMS:
        estimates.append(_by_sample_covariance(simulations, jacobian, shifts))
    if candidate.mostly_target:
        estimates.append(_by_target(simulations, jacobian, shifts, candidate.target))
    if not estimates:
        return least
    ratio = min(estimates, key=lambda estimate: estimate.error)
    excess = max(ratio.value - 1, 0) + ratio.error
    return max(least, _to_two_digits(2 + q + q / excess))


def _to_two_digits(number: float) -> int:
    return int(round(number, 1 - int(math.log10(number))))


def _by_sample_covariance(
    simulations: CentredSimulations, jacobian: Floats, shifts: Floats
) -> _Ratio:
    """The ratio, from (JᵀS⁻¹J)⁻¹, which is a Wishart estimate of the ideal covariance."""
    n_sims = len(shifts)
    n_data, n_params = jacobian.shape
    dof = n_sims - 1 - n_data + n_params
    precision = jacobian.T @ np.linalg.solve(simulations.sample_covariance(), jacobian)
    trace = float(np.trace(precision @ simulations.scatter(shifts)))
    ratio = trace * dof / (n_sims - 1) / n_params
    return _Ratio(ratio, ratio * math.sqrt(2 / n_params * (1 / dof - 1 / (n_sims - 1))))


def _by_target(
    simulations: CentredSimulations, jacobian: Floats, shifts: Floats, target: ShrinkageTarget
) -> _Ratio:
    """The ratio, where the target is nearly right.

    Ideal best fits are uncorrelated with the residuals that they leave. So the square of that
    correlation is the share of the variance that better weights could remove. Products over pairs
    of independent simulations give it without bias.
    """
    pure_target = Estimates.of(TrainingRows(simulations.deviations), [Candidate(target, 1.0)])
    _, first_of_each_group = np.unique(simulations.groups, return_index=True)
    shifts = shifts[first_of_each_group]
    deviations = simulations.deviations[first_of_each_group]
    n_sims = len(shifts)
    n_data, n_params = jacobian.shape
    q = n_data - n_params

    # Both are whitened, with one column for each simulation.
    residuals = pure_target.whiten((deviations - shifts @ jacobian.T).T)
    residuals *= math.sqrt(q / (residuals**2).sum(axis=0).mean())
    fits = np.linalg.solve(np.linalg.cholesky(simulations.scatter(shifts)), shifts.T)

    over_all_pairs = ((fits @ residuals.T) ** 2).sum()
    each_with_itself = (fits**2).sum(axis=0) @ (residuals**2).sum(axis=0)
    removable = (over_all_pairs - each_with_itself) / (n_params * n_sims * (n_sims - 1))
    # Taking out the mean leaves each pair a product of −1/n in both factors.
    removable -= q / n_sims**2
    # The first factor is the one by which V allows for its own noise.
    ratio = float((n_sims - 1) / (n_sims - 3) / max(1 - removable, 0.05))
    return _Ratio(ratio, ratio * math.sqrt(2 * q / n_params) / n_sims)
