"""How many simulations a calibration is worth.

The sample covariance of n simulations raises the best fits' variance over the ideal by the share
q / (n − q − 2), with q = n_data − n_params. The ideal is not known, so a calibration's own excess
can only be estimated, with much noise. One standard error is added to it, to err on the low side.
"""

import math

import numpy as np

from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.calibration.any_model import AnyModel, CentredSimulations
from covlike_cobaya.stats.calibration.candidates import Candidate, Estimates
from covlike_cobaya.stats.calibration.targets import ShrinkageTarget, TrainingRows
from covlike_cobaya.stats.planning import SPARE_SIMS


def equivalent_simulations(start: AnyModel, jacobian: Floats, shifts: Floats) -> int:
    """The n at which the sample covariance's best fits would scatter as the held-out ``shifts``."""
    mocks, (n_data, n_params) = start.mocks, jacobian.shape
    spare, least = n_data - n_params, max(mocks.n_groups, n_data + SPARE_SIMS)
    estimates = []
    if spare and len(shifts) == least == mocks.n_groups:
        estimates.append(_by_sample_covariance(mocks, jacobian, shifts))
    if spare and start.candidate.mostly_target:
        estimates.append(_by_target(mocks, jacobian, shifts, start.candidate.target))
    if not estimates:
        return least
    noise, ratio = min(estimates)
    worth = 2 + spare + spare / (max(ratio - 1, 0) + noise)
    return max(least, int(round(worth, 1 - int(math.log10(worth)))))


def _by_sample_covariance(
    mocks: CentredSimulations, jacobian: Floats, shifts: Floats
) -> tuple[float, float]:
    """The noise and value of V over the ideal. (JᵀS⁻¹J)⁻¹ is a Wishart estimate of the latter."""
    n_sims, (n_data, n_params) = len(shifts), jacobian.shape
    dof = n_sims - 1 - n_data + n_params
    precision = jacobian.T @ np.linalg.solve(mocks.sample_covariance(), jacobian)
    ratio = float(np.trace(precision @ mocks.scatter(shifts))) * dof / (n_sims - 1) / n_params
    return ratio * math.sqrt(2 / n_params * (1 / dof - 1 / (n_sims - 1))), ratio


def _by_target(
    mocks: CentredSimulations, jacobian: Floats, shifts: Floats, target: ShrinkageTarget
) -> tuple[float, float]:
    """The same where the target is nearly right. Ideal best fits are uncorrelated with residuals.

    Products over pairs of independent simulations give the square of that correlation without bias.
    """
    pure = Estimates.of(TrainingRows(mocks.deviations), [Candidate(target, 1.0)])
    one_of_each_group = np.unique(mocks.groups, return_index=True)[1]
    shifts, deviations = shifts[one_of_each_group], mocks.deviations[one_of_each_group]
    n_sims, (n_data, n_params) = len(shifts), jacobian.shape
    white = pure.whiten((deviations - shifts @ jacobian.T).T)
    white *= math.sqrt((n_data - n_params) / (white**2).sum(axis=0).mean())
    unit = np.linalg.solve(np.linalg.cholesky(mocks.scatter(shifts)), shifts.T)
    # The sum over all pairs, less each simulation with itself.
    pairs = ((unit @ white.T) ** 2).sum() - (unit**2).sum(axis=0) @ (white**2).sum(axis=0)
    # Taking out the mean leaves each pair a product of −1/n in both factors.
    removable = pairs / (n_params * n_sims * (n_sims - 1)) - (n_data - n_params) / n_sims**2
    ratio = (n_sims - 1) / (n_sims - 3) / max(1 - removable, 0.05)  # V allows for its own noise
    return ratio * math.sqrt(2 * (n_data - n_params) / n_params) / n_sims, float(ratio)
