"""Each part's values at the design points, and their noise. This is what gets interpolated.

Functions for the covariance take ``expand_about``. If it is None they use the simplified method.
Otherwise they use the full method, which needs a guess of ln D and φ at each point.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from covlike_cobaya.emulator.covariance import CovarianceModel, CovarianceParts
from covlike_cobaya.emulator.training.shrinkage import cosine_shells
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.stats.arrays import Floats, Indices

#: A point with no rows counts as having this many, so that its noise is huge but finite.
_ALMOST_NO_ROWS = 1e-4
#: Below this correlation between points, a regression would take out under 4 % of the noise.
_WORTH_REGRESSING = 0.2


@dataclass(frozen=True, eq=False)
class PartEstimate:
    """Unbiased estimates of one part at the design points."""

    #: (n_points, n_params), on the unit cube.
    points: Floats
    #: (n_points, size).
    values: Floats
    #: (n_points, size): their sampling variance. It is zero for exact moments.
    noise: Floats
    #: (n_points, n_points): the correlation of that noise between points.
    noise_correlation: Floats
    #: The `cosine_shells` of vectors like these.
    shells: tuple[Floats, ...]

    def at_points(self, indices: Indices) -> "PartEstimate":
        """The same, at only some of the design points."""
        return replace(
            self,
            points=self.points[indices],
            values=self.values[indices],
            noise=self.noise[indices],
            noise_correlation=self.noise_correlation[np.ix_(indices, indices)],
        )

    def noise_covariance(self, variances: Floats) -> Floats:
        """The covariance between points of a number whose noise has these variances."""
        sigma = np.sqrt(variances)
        return self.noise_correlation * np.outer(sigma, sigma)

    def noise_along(self, modes: Floats) -> Floats:
        """The sampling variance of each mode's weight, of shape (n_modes, n_points)."""
        return modes**2 @ self.noise.T

    def noise_outside(self, modes: Floats) -> Floats:
        """Each point's mean sampling variance in the directions that the modes leave out."""
        n_dropped = self.values.shape[1] - len(modes)
        total = self.noise.sum(axis=1) - self.noise_along(modes).sum(axis=0)
        return np.maximum(total, 0) / n_dropped


class _NoisyValues(NamedTuple):
    """The first two arrays of a `PartEstimate`, while they are being worked out."""

    values: Floats
    noise: Floats


def estimate_mean(
    points: Floats, training_set: TrainingSet, model: CovarianceModel, variances: Floats
) -> PartEstimate:
    """The whitened means. ``variances`` are those of one whitened mock at each point."""
    if training_set.has_all_simulations:
        simulations, pairing = training_set.simulations, training_set.pairing
        return estimate_mean_from_rows(points, simulations, pairing, model, variances)
    return PartEstimate(
        points,
        values=model.whiten(training_set.means),
        noise=variances / training_set.n_sims[:, None],
        noise_correlation=training_set.noise_correlation(order=1),
        shells=_shells_over_bins(training_set.n_data),
    )


def estimate_mean_from_rows(
    points: Floats,
    simulations: Sequence[Floats],
    pairing: Floats,
    model: CovarianceModel,
    variances: Floats,
) -> PartEstimate:
    """`estimate_mean` from some or all of each point's mocks."""

    def average(tables: Sequence[Floats]) -> list[_NoisyValues]:
        n_rows = _count_rows(tables)[:, None]
        sums = np.array([table.sum(axis=0) for table in tables])
        return [_NoisyValues(model.whiten(sums / n_rows), variances / n_rows)]

    (mean,), correlation = _estimate_with_shared_seeds(average, simulations, pairing)
    shells = _shells_over_bins(len(model.factor))
    return PartEstimate(points, mean.values, mean.noise, correlation, shells)


def estimate_covariance(
    points: Floats,
    training_set: TrainingSet,
    model: CovarianceModel,
    expand_about: CovarianceParts | None,
) -> dict[str, PartEstimate]:
    """ln D and φ, under the names ``variance`` and ``correlation``."""
    if training_set.has_all_simulations:
        contrasts, pairing = training_set.contrasts, training_set.pairing
        return estimate_covariance_from_rows(points, contrasts, pairing, model, expand_about)
    white = model.whiten_covariances(training_set.covariances)
    log_d, phi = _apply_method(model, white, training_set.n_sims[:, None] - 1, expand_about)
    return _by_part(points, log_d, phi, training_set.noise_correlation(order=2))


def estimate_covariance_from_rows(
    points: Floats,
    contrasts: Sequence[Floats],
    pairing: Floats,
    model: CovarianceModel,
    expand_about: CovarianceParts | None,
) -> dict[str, PartEstimate]:
    """`estimate_covariance` from some or all of each point's contrasts."""

    def decompose(tables: Sequence[Floats]) -> list[_NoisyValues]:
        white = np.array([model.white_sample_covariance(rows) for rows in tables])
        return _apply_method(model, white, _count_rows(tables)[:, None], expand_about)

    # If mocks are correlated by r, their sample covariances are correlated by r².
    (log_d, phi), correlation = _estimate_with_shared_seeds(decompose, contrasts, pairing**2)
    return _by_part(points, log_d, phi, correlation)


def first_guess(training_set: TrainingSet, model: CovarianceModel) -> CovarianceParts:
    """ln D and φ to start the full method from: the pooled covariance, scaled to each point."""
    if training_set.has_all_simulations:
        white = np.array([model.white_sample_covariance(rows) for rows in training_set.contrasts])
    else:
        white = model.whiten_covariances(training_set.covariances)
    variances = model.variances(white)
    average = variances.mean(axis=1, keepdims=True)
    # We start halfway to each bin's own variance. The first step in ln D then cannot exceed 1.
    log_d = np.log(np.where(average > 0, (average + variances) / 2, 1))
    return CovarianceParts(log_d, phi=np.zeros((len(log_d), model.n_phi)))


def _apply_method(
    model: CovarianceModel, white: Floats, dof: Floats, expand_about: CovarianceParts | None
) -> list[_NoisyValues]:
    """ln D and φ, from whitened sample covariances with ``dof`` degrees of freedom each."""
    if expand_about is None:
        return _simplified_method(model, white, dof)
    return _full_method(model, white, dof, expand_about)


def _simplified_method(model: CovarianceModel, white: Floats, dof: Floats) -> list[_NoisyValues]:
    """Decompose each point's own sample covariance (Sec. III B).

    D_j comes from a regression on the j bins before it. So it is the true one times χ²(ν)/dof,
    with ν = dof − j. The log of that factor does not average to zero, and we remove its mean.
    """
    log_d, phi = model.decompose(white)
    if np.isinf(dof).all():
        return [_NoisyValues(log_d, np.zeros_like(log_d)), _NoisyValues(phi, np.zeros_like(phi))]
    phi_rows, _ = model.phi_indices
    n_regressors = np.bincount(phi_rows, minlength=log_d.shape[1])
    nu = dof - n_regressors
    log_d = log_d - digamma(nu / 2) + np.log(dof / 2)
    return [
        _NoisyValues(log_d, noise=polygamma(1, nu / 2)),
        _NoisyValues(phi, noise=_phi_noise(model, log_d) / (nu[:, phi_rows] - 1)),
    ]


def _full_method(
    model: CovarianceModel, white: Floats, dof: Floats, guess: CovarianceParts
) -> list[_NoisyValues]:
    """Expand the likelihood of the mocks themselves about a guess of ln D and φ (App. C).

    To second order, Eq. C2 is a Gaussian in ln D and φ, centred one step of Fisher scoring away.
    That step is linear in the sample covariance, which may therefore be singular. Fitting and
    expanding in turn converges on the most probable D and φ, which is Laplace's method for Eq. C5.
    """
    step = model.scoring_step(white, guess.log_d, guess.phi)
    # A single mock says nothing about the covariance. It gets the pooled value and a huge noise.
    is_informative = dof >= 1
    log_d = np.where(is_informative, guess.log_d + step.log_d, 0)
    phi = np.where(is_informative, guess.phi + step.phi, 0)
    dof = np.maximum(dof, _ALMOST_NO_ROWS)
    return [
        _NoisyValues(log_d, noise=np.full_like(guess.log_d, 2) / dof),
        _NoisyValues(phi, noise=_phi_noise(model, guess.log_d) / dof),
    ]


def _phi_noise(model: CovarianceModel, log_d: Floats) -> Floats:
    """The variance of each φ from one degree of freedom, if the bins are nearly white."""
    rows, columns = model.phi_indices
    return np.exp(log_d[:, rows] - log_d[:, columns])


def _estimate_with_shared_seeds(
    estimator: Callable[[Sequence[Floats]], list[_NoisyValues]],
    tables: Sequence[Floats],
    shared: Floats,
) -> tuple[list[_NoisyValues], Floats]:
    """Apply ``estimator`` to the points' rows. Also give the correlation of the results' noise.

    ``shared`` is the correlation between points of the estimates from a single seed.

    Suppose that one point has 500 seeds and the others only the first 10. Its estimate from those
    10, less its estimate from all 500, shows what their noise was. As far as the other points share
    that noise, we subtract it from them. This is the regression of Anderson 1957.
    """
    estimates = estimator(tables)
    n_rows = _count_rows(tables)
    # The noise's covariance between points, in units of the variance from a single row.
    covariance = shared / np.maximum.outer(n_rows, n_rows)
    is_empty = n_rows < 1
    covariance[is_empty, :] = 0
    covariance[:, is_empty] = 0
    covariance[is_empty, is_empty] = 1 / n_rows[is_empty]

    if np.triu(shared, 1).max() > _WORTH_REGRESSING:
        # Points with more rows are corrected first, as they then serve to correct the others.
        all_but_the_largest = np.unique(n_rows[~is_empty])[:-1]
        for count in reversed(all_but_the_largest):
            these = np.flatnonzero(n_rows == count)
            longer = np.flatnonzero(n_rows > count)
            cross = shared[np.ix_(longer, these)]
            slopes = np.linalg.solve(shared[np.ix_(longer, longer)], cross).T

            from_first_rows = estimator([table[: int(count)] for table in tables])
            for estimate, first in zip(estimates, from_first_rows, strict=True):
                sigma = np.sqrt(first.noise)
                revealed_noise = (first.values - estimate.values)[longer] / sigma[longer]
                estimate.values[these] -= sigma[these] * (slopes @ revealed_noise)

            # These points keep the noise that they do not share, and inherit the longer points'.
            unshared = (shared[np.ix_(these, these)] - slopes @ cross) / count
            inherited = slopes @ covariance[np.ix_(longer, longer)]
            covariance[np.ix_(these, longer)] = inherited
            covariance[np.ix_(longer, these)] = inherited.T
            covariance[np.ix_(these, these)] = unshared + inherited @ slopes.T

    variance = covariance.diagonal()
    share_of_noise_left = (variance * n_rows)[:, None]
    corrected = [_NoisyValues(values, noise * share_of_noise_left) for values, noise in estimates]
    return corrected, covariance / np.sqrt(np.outer(variance, variance))


def _count_rows(tables: Sequence[Floats]) -> Floats:
    return np.maximum([len(table) for table in tables], _ALMOST_NO_ROWS)


def _by_part(
    points: Floats, log_d: _NoisyValues, phi: _NoisyValues, correlation: Floats
) -> dict[str, PartEstimate]:
    n_data = log_d.values.shape[1]
    log_d_shells = _shells_over_bins(n_data)
    phi_shells = _shells_over_pairs(n_data) if phi.values.size else ()
    return {
        "variance": PartEstimate(points, log_d.values, log_d.noise, correlation, log_d_shells),
        "correlation": PartEstimate(points, phi.values, phi.noise, correlation, phi_shells),
    }


@lru_cache(1)
def _shells_over_bins(n_data: int) -> tuple[Floats, ...]:
    return cosine_shells(_bin_positions(n_data)[:, None])


@lru_cache(1)
def _shells_over_pairs(n_data: int) -> tuple[Floats, ...]:
    pairs = np.transpose(np.tril_indices(n_data, -1))
    return cosine_shells(_bin_positions(n_data)[pairs])


def _bin_positions(n_data: int) -> Floats:
    return (np.arange(n_data) + 0.5) / n_data
