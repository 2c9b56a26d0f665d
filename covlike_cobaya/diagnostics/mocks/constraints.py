"""What priors and other likelihoods do to the mocks' fits.

They are the same in every fit. So their own noise does not average out: it pulls every fit the
same way, and it is missing from the fits' scatter. Neither is a fault of the run, and the verdict
allows for both. We take them as one Gaussian, whose logarithm is slope·δ − |rows δ|²/2, where δ
is the shift from the best fit to the mocks' mean. It holds the sampled parameters, and the
amounts of any templates whose priors are among the constraints.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from covlike_cobaya.diagnostics.fitting import BestFit
from covlike_cobaya.diagnostics.mocks.fits import Fit
from covlike_cobaya.diagnostics.mocks.mock_data import Likelihoods, has_templates_of_theory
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
    truth: Truth, fits: list[Fit], with_mocks: Likelihoods, given: Collection[str]
) -> dict[str, Constraints]:
    """For each parameter by name, from the fits that were not flagged."""
    if not fits or not truth.fit.names:
        return {}
    # Adding slope·δ to a log-posterior moves each mean by its covariance with δ, times the slope.
    covariances = np.array([fit.covariances for fit in fits])
    of_sampled = covariances.mean(axis=0)
    variances = np.mean([fit.sigma**2 for fit in fits], axis=0)
    is_given = np.array([name in given for name in truth.names])
    amplitudes = _constrained_amplitudes(truth.fit, with_mocks)
    rows, slope = _as_gaussian(truth.fit, with_mocks, amplitudes)
    n_sampled = len(truth.fit.names)
    following, posterior = _with_amplitudes(truth.fit, amplitudes, of_sampled[:n_sampled])
    covariances, typical = covariances @ following.T, of_sampled @ following.T
    slope, slope_errors = _slope_at_truth(
        truth, rows, slope, posterior, typical, variances, is_given
    )
    pulls = (covariances @ slope) * is_given
    pull_errors = np.linalg.norm(typical @ slope_errors, axis=1) * is_given
    from_them = ((covariances @ rows.T) ** 2).sum(axis=2).mean(axis=0)
    near_edge = np.zeros(len(variances), dtype=bool)
    for edge in truth.edges:
        near_edge |= _pushed_by(edge, truth, of_sampled, variances)
    return {
        name: Constraints(pulls[:, i], pull_errors[i], from_them[i] / variances[i], near_edge[i])
        for i, name in enumerate(truth.names)
        if variances[i] > 0
    }


def _constrained_amplitudes(fit: BestFit, with_mocks: Likelihoods) -> list[int]:
    """The places in the tangent of the templates whose priors are the same in every fit."""
    places, start = [], len(fit.names)
    for name, term in fit.terms.items():
        if name in with_mocks and has_templates_of_theory(with_mocks[name]):
            places += (start + np.flatnonzero(np.isfinite(term.widths))).tolist()
        start += len(term.widths)
    return places


def _with_amplitudes(fit: BestFit, amplitudes: list[int], sampled: Floats) -> tuple[Floats, Floats]:
    """How δ follows the sampled parameters in a typical posterior, and its covariance there.

    The fits give only the covariance of the ``sampled`` parameters. How the amplitudes correlate
    with those, we take from the best fit's tangent.
    """
    root = fit.posterior.root
    of_sampled = root[: len(sampled)] * (np.sqrt(sampled.diagonal()) / fit.sigma)[:, None]
    slopes = np.linalg.solve(sampled, of_sampled @ root[amplitudes].T).T
    following = np.vstack([np.eye(len(sampled)), slopes])
    covariance = following @ sampled @ following.T
    # The rest of each amplitude's variance is its own.
    variances = (root[amplitudes] ** 2).sum(axis=1)
    own = (variances - covariance.diagonal()[len(sampled) :]).clip(min=1e-6 * variances)
    return following, covariance + np.diag(np.append(np.zeros(len(sampled)), own))


def _as_gaussian(
    fit: BestFit, with_mocks: Collection[str], amplitudes: list[int]
) -> tuple[Floats, Floats]:
    """The rows and the slope. Any other templates are integrated out."""
    tangent, n_sampled = fit.tangent, len(fit.names)
    fixed = [fit[name].data for name in fit.data_sets if name not in with_mocks]
    prior_rows = np.diag(np.sqrt(tangent.prior_curvature.clip(min=0)))
    rows = np.vstack([tangent.joint.rows, prior_rows, *(data.rows for data in fixed)])
    slope = tangent.joint.pull + tangent.prior_slope + sum(data.pull for data in fixed)
    kept = [*range(n_sampled), *amplitudes]
    of_others = np.delete(rows, kept, axis=1)
    others = LeastSquares(of_others[:, of_others.any(axis=0)])
    return others.residual(rows[:, kept]), slope[kept]


def _slope_at_truth(
    truth: Truth,
    rows: Floats,
    slope: Floats,
    posterior: Floats,
    typical: Floats,
    variances: Floats,
    is_given: Mask,
) -> tuple[Floats, Floats]:
    """The slope where the truth lies, and a matrix E such that E Eᵀ is that slope's covariance.

    Where no truth is given, it may lie anywhere that the constraints themselves allow.
    """
    # We work in coordinates in which a typical posterior has the covariance 1.
    root = np.linalg.cholesky(posterior)
    white_rows = rows @ root
    errors = _TRUTH_ERROR * np.sqrt(variances[is_given])
    given_rows = solve_triangular(root, typical.T, lower=True).T[is_given] / errors[:, None]
    given_shifts = (truth.values - truth.best_values)[is_given] / errors
    # The last rows keep the answer finite in a direction that nothing constrains.
    spread = LeastSquares(np.vstack([white_rows, given_rows, 1e-3 * np.eye(len(slope))])).root
    shift = spread @ spread.T @ (slope @ root + given_shifts @ given_rows)
    return slope - rows.T @ white_rows @ shift, rows.T @ white_rows @ spread


def _pushed_by(edge: Cut, truth: Truth, typical: Floats, variances: Floats) -> Mask:
    """For each parameter, whether this edge is near the truth and moves it."""
    with_edge = typical @ edge.normal
    edge_variance = edge.normal @ with_edge[: len(edge.normal)]
    is_near = edge.room(truth.values) < np.sqrt(edge_variance)
    return is_near & (with_edge**2 > _CORRELATED**2 * edge_variance * variances)
