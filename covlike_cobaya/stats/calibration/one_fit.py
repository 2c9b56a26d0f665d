"""Measuring one fit's own directions, on top of the covariance for any model."""

from dataclasses import dataclass

import numpy as np

from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.calibration.any_model import AnyModel, BroadCovariance
from covlike_cobaya.stats.least_squares import LeastSquares

#: Newton's method stops after this many steps, or once its next step is this short.
_MOST_STEPS, _SHORT_STEP = 200, 1e-10


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The derivatives J, and a root G of the known covariance, K = G Gᵀ. G may have no columns."""

    jacobian: Floats
    known_root: Floats

    @property
    def n_params(self) -> int:
        return self.jacobian.shape[1]

    @property
    def has_known(self) -> bool:
        return self.known_root.shape[1] > 0

    def without_known(self) -> "LinearModel":
        return LinearModel(self.jacobian, np.empty((len(self.jacobian), 0)))

    def fit(self, covariance: BroadCovariance, vectors: Floats) -> tuple[Floats, Floats]:
        """The best fit to each row of ``vectors``, and the χ² that it leaves."""
        white, _ = self._whiten(covariance, np.hstack([self.jacobian, vectors.T]))
        slopes, white_vectors = white[:, : self.n_params], white[:, self.n_params :]
        fit = LeastSquares(slopes)
        return fit.best(white_vectors).T, fit.chi2(white_vectors)

    def weights(self, covariance: BroadCovariance) -> Floats:
        """A, of shape (n_params, n_data), which turns a vector into its best fit."""
        slopes, known_amplitudes = self._whiten(covariance, self.jacobian)
        # This is (C + K)⁻¹ J, by Woodbury's identity.
        weighted = covariance.solve(self.jacobian - self.known_root @ known_amplitudes)
        return LeastSquares(slopes).covariance @ weighted.T

    def _whiten(self, covariance: BroadCovariance, columns: Floats) -> tuple[Floats, Floats]:
        """The columns, whitened by C + K, and the amplitudes of G that each one holds.

        K acts like G's columns with unit Gaussian priors. So a χ² under C + K is that of what
        their best fit leaves, under C, plus the squares of their amplitudes.
        """
        rank = self.known_root.shape[1]
        white = covariance.whiten(np.hstack([self.known_root, columns]))
        root, white = white[:, :rank], white[:, rank:]
        # G can have a column for every bin, and `LeastSquares` would then take several times as
        # long as these normal equations. The priors keep them regular.
        amplitudes = np.linalg.solve(root.T @ root + np.eye(rank), root.T @ white)
        return np.vstack([white - root @ amplitudes, amplitudes]), amplitudes


def held_out_fits(
    any_model: AnyModel, model: LinearModel, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each simulation's best fit and least χ², with the weights of the other folds.

    For the χ² a simulation stands in for real data. Those scatter about the truth, a little more
    than a simulation does about the mean, and they hold a draw from the known covariance too.
    """
    deviations = any_model.simulations.deviations
    n_sims = len(deviations)
    known_draws = rng.standard_normal((n_sims, model.known_root.shape[1])) @ model.known_root.T
    as_data = deviations * np.sqrt(any_model.simulations.allowance(1)) + known_draws
    shifts = np.empty((n_sims, model.n_params))
    chi2 = np.empty(n_sims)
    for fold, covariance in any_model.without_each_fold():
        # One call fits both versions of each simulation: first as it is, and then as data.
        best, least_chi2 = model.fit(covariance, np.vstack([deviations[fold], as_data[fold]]))
        shifts[fold] = best[: len(fold)]
        chi2[fold] = least_chi2[len(fold) :]
    return shifts, chi2


def denoised(scatter: Floats, predicted: Floats, n_groups: int, to_params: Floats) -> Floats:
    """The measured covariance of the best fits, with most of its noise taken out.

    With many parameters ``scatter`` is noisy, and a region in all of them at once would be too
    small. So it is blended with the ``predicted`` covariance, by the share of their difference
    that noise explains. Each parameter, a row of ``to_params``, then gets its own variance back.
    """
    # We work in coordinates where the predicted covariance is the identity.
    n_params = len(scatter)
    root = np.linalg.cholesky(predicted)
    measured = np.linalg.solve(root, np.linalg.solve(root, scatter).T)
    mean_variance = np.trace(measured) / n_params
    rescaled_prediction = mean_variance * np.eye(n_params)
    squared_difference = ((measured - rescaled_prediction) ** 2).sum()
    expected_from_noise = mean_variance**2 * n_params * (n_params + 1) / n_groups
    share = expected_from_noise / max(squared_difference, expected_from_noise)
    blend = share * rescaled_prediction + (1 - share) * measured
    return root @ _with_variances(blend, to_params @ root, measured) @ root.T


def _with_variances(matrix: Floats, rows: Floats, wanted: Floats) -> Floats:
    """The covariance nearest to ``matrix`` that agrees with ``wanted`` on each row's variance.

    Its inverse differs by a multiple of each row's outer product. Finding those multiples is a
    concave problem, which Newton's method solves if long steps are shortened.
    """
    # Scale the rows so that each one's wanted variance is 1.
    rows = rows / np.sqrt(((rows @ wanted) * rows).sum(axis=1))[:, None]
    precision = np.linalg.inv(matrix)
    for _ in range(_MOST_STEPS):
        covariance_of_rows = rows @ np.linalg.solve(precision, rows.T)
        excess = covariance_of_rows.diagonal() - 1
        # Row j's multiple lowers row i's variance by the square of their covariance.
        step = np.linalg.lstsq(covariance_of_rows**2, excess, rcond=1e-12)[0]
        length = np.sqrt(abs(step @ excess))
        precision += (rows.T * step / (1 + length)) @ rows
        if length < _SHORT_STEP:
            break
    return np.linalg.inv(precision)


def impose_scatter(covariance: Floats, jacobian: Floats, weights: Floats, scatter: Floats) -> None:
    """Change C in place so that A C Aᵀ is V, the ``scatter``, while C + K keeps the weights A.

    Without K this adds J (V − A C Aᵀ) Jᵀ. With K that sum can have negative directions, which a
    sampler would find. The BFGS update acts alike on A, and stays positive definite.
    """
    # The update takes out the part of C that goes with the old best fits, and puts in the new.
    # Each "cross" is the covariance between the bins and the best fits.
    old_cross = covariance @ weights.T
    old_scatter = weights @ old_cross
    new_cross = old_cross + jacobian @ (scatter - old_scatter)
    added = np.linalg.solve(scatter, new_cross.T)
    removed = np.linalg.solve(old_scatter, old_cross.T)
    covariance += np.hstack([new_cross, old_cross]) @ np.vstack([added, -removed])
