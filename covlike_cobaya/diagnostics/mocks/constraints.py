"""What priors and other likelihoods do to the mocks' fits.

They are the same in every fit. So their own noise does not average out: it pulls every fit the
same way, and it is missing from the fits' scatter. Neither is a fault of the run, and the verdict
allows for both. We take them as one Gaussian, whose logarithm is slope·δ − |rows δ|²/2, where δ
is the shift from the best fit to the mocks' mean.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from covlike_cobaya.diagnostics.fitting import BestFit
from covlike_cobaya.diagnostics.mocks.fits import Fit
from covlike_cobaya.diagnostics.mocks.truth import Truth
from covlike_cobaya.stats.arrays import Floats, Mask
from covlike_cobaya.stats.joint import Cut
from covlike_cobaya.stats.least_squares import LeastSquares

#: A given truth counts as known to this many error bars, as one may repeat what others say.
_TRUTH_ERROR = 0.01
#: An edge pushes a parameter if the two are correlated by more than this.
_CORRELATED = 0.15


@dataclass(frozen=True, eq=False)
class Constraints:
    """Their effect on one parameter. The default is no effect."""

    #: How far they pull each fitted mock's mean from a truth that was given.
    pulls: Floats | float = 0.0
    #: How uncertain that pull is, because the truth of some parameters was not given.
    pull_error: float = 0.0
    #: The part of the posterior's variance that they set.
    share: float = 0.0
    #: Whether the truth is so near a bound or a wall that this pushes every fit to one side.
    near_edge: bool = False


def effects_of_constraints(
    truth: Truth, fits: list[Fit], with_mocks: Collection[str], given: Collection[str]
) -> dict[str, Constraints]:
    """For each parameter by name, from the fits that were not flagged."""
    if not fits or not truth.fit.names:
        return {}
    # Adding slope·δ to a log-posterior moves each mean by its covariance with δ, times the slope.
    covariances = np.array([fit.covariances for fit in fits])
    typical = covariances.mean(axis=0)
    variances = np.mean([fit.sigma**2 for fit in fits], axis=0)
    is_given = np.array([name in given for name in truth.names])
    rows, slope = _as_gaussian(truth.fit, with_mocks)
    slope, slope_errors = _slope_at_truth(truth, rows, slope, typical, variances, is_given)
    pulls = (covariances @ slope) * is_given
    pull_errors = np.linalg.norm(typical @ slope_errors, axis=1) * is_given
    from_them = ((covariances @ rows.T) ** 2).sum(axis=2).mean(axis=0)
    near_edge = np.zeros(len(variances), dtype=bool)
    for edge in truth.edges:
        near_edge |= _pushed_by(edge, truth, typical, variances)
    return {
        name: Constraints(pulls[:, i], pull_errors[i], from_them[i] / variances[i], near_edge[i])
        for i, name in enumerate(truth.names)
        if variances[i] > 0
    }


def _as_gaussian(fit: BestFit, with_mocks: Collection[str]) -> tuple[Floats, Floats]:
    """The rows and the slope, for the sampled parameters."""
    tangent, n_sampled = fit.tangent, len(fit.names)
    fixed = [fit[name].data for name in fit.data_sets if name not in with_mocks]
    prior_rows = np.diag(np.sqrt(tangent.prior_curvature.clip(min=0)))
    rows = np.vstack([tangent.joint.rows, prior_rows, *(data.rows for data in fixed)])
    slope = tangent.joint.pull + tangent.prior_slope + sum(data.pull for data in fixed)
    of_sampled, of_templates = np.hsplit(rows, [n_sampled])
    templates = LeastSquares(of_templates[:, of_templates.any(axis=0)])
    return templates.residual(of_sampled), slope[:n_sampled]


def _slope_at_truth(
    truth: Truth, rows: Floats, slope: Floats, typical: Floats, variances: Floats, is_given: Mask
) -> tuple[Floats, Floats]:
    """The slope where the truth lies, and a matrix E such that E Eᵀ is that slope's covariance.

    Where no truth is given, it may lie anywhere that the constraints themselves allow.
    """
    # We work in coordinates in which a typical posterior has the covariance 1.
    n_sampled = len(slope)
    root = np.linalg.cholesky(typical[:n_sampled])
    white_rows = rows @ root
    errors = _TRUTH_ERROR * np.sqrt(variances[is_given])
    given_rows = solve_triangular(root, typical.T, lower=True).T[is_given] / errors[:, None]
    given_shifts = (truth.values - truth.best_values)[is_given] / errors
    # The last rows keep the answer finite in a direction that nothing constrains.
    spread = LeastSquares(np.vstack([white_rows, given_rows, 1e-3 * np.eye(n_sampled)])).root
    shift = spread @ spread.T @ (slope @ root + given_shifts @ given_rows)
    return slope - rows.T @ white_rows @ shift, rows.T @ white_rows @ spread


def _pushed_by(edge: Cut, truth: Truth, typical: Floats, variances: Floats) -> Mask:
    """For each parameter, whether this edge is near the truth and moves it."""
    with_edge = typical @ edge.normal
    edge_variance = edge.normal @ with_edge[: len(edge.normal)]
    is_near = edge.room(truth.values) < np.sqrt(edge_variance)
    return is_near & (with_edge**2 > _CORRELATED**2 * edge_variance * variances)
