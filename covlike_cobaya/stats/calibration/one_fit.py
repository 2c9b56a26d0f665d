"""Measuring one fit's own directions, on top of the covariance for any model."""

from dataclasses import dataclass

import numpy as np

from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.calibration.any_model import AnyModel, BroadCovariance

#: Newton's method stops after this many steps, or once its next step is this short.
_MOST_STEPS, _SHORT_STEP = 200, 1e-10


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The derivatives J, and a root G of the known covariance, K = G Gᵀ, which may have no columns.

    G's columns are fitted like J's, but each under a unit Gaussian prior.
    """

    jacobian: Floats
    known_root: Floats

    def fit(self, covariance: BroadCovariance, vectors: Floats) -> tuple[Floats, Floats]:
        """The best fit to each row of ``vectors``, and the χ² that it leaves."""
        n_params = self.jacobian.shape[1]
        design, curvature = self._system(covariance)
        white = covariance.whiten(vectors.T)
        best = np.linalg.solve(curvature, design.T @ white)
        chi2 = ((white - design @ best) ** 2).sum(axis=0) + (best[n_params:] ** 2).sum(axis=0)
        return best[:n_params].T, chi2

    def weights(self, covariance: BroadCovariance) -> Floats:
        """A, of shape (n_params, n_data), which turns a vector into its best fit."""
        _, curvature = self._system(covariance)
        mixtures = np.linalg.solve(curvature, np.eye(len(curvature), self.jacobian.shape[1]))
        return covariance.solve(np.hstack([self.jacobian, self.known_root]) @ mixtures).T

    def _system(self, covariance: BroadCovariance) -> tuple[Floats, Floats]:
        """The whitened columns of J and G, and the fit's curvature."""
        design = covariance.whiten(np.hstack([self.jacobian, self.known_root]))
        priors = np.arange(self.jacobian.shape[1], design.shape[1])
        curvature = design.T @ design
        curvature[priors, priors] += 1
        return design, curvature


def held_out_fits(
    start: AnyModel, model: LinearModel, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each simulation's best fit and least χ², with the weights of the other folds.

    For the χ² a simulation stands in for real data. Those scatter about the truth, a little more
    than a simulation does about the mean, and they hold a draw from the known covariance too.
    """
    deviations = start.mocks.deviations
    known = rng.standard_normal((len(deviations), model.known_root.shape[1])) @ model.known_root.T
    as_data = deviations * np.sqrt(start.mocks.allowance(1)) + known
    shifts, chi2 = np.empty((len(deviations), model.jacobian.shape[1])), np.empty(len(deviations))
    for fold, covariance in start.without_each_fold():
        best, least = model.fit(covariance, np.vstack([deviations[fold], as_data[fold]]))
        shifts[fold], chi2[fold] = best[: len(fold)], least[len(fold) :]
    return shifts, chi2


def steadied(scatter: Floats, predicted: Floats, n_groups: int, to_params: Floats) -> Floats:
    """The measured covariance of the best fits, with most of its noise taken out.

    With many parameters ``scatter`` is noisy, and a region in all of them at once would be too
    small. So it is blended with the ``predicted`` covariance, by the share of their difference
    that noise explains. Each parameter, a row of ``to_params``, then gets its own variance back.
    """
    root, size = np.linalg.cholesky(predicted), len(scatter)
    measured = np.linalg.solve(root, np.linalg.solve(root, scatter).T)
    level = np.trace(measured) / size
    noise = level**2 * size * (size + 1) / n_groups
    share = noise / max(((measured - level * np.eye(size)) ** 2).sum(), noise)
    blend = share * level * np.eye(size) + (1 - share) * measured
    return root @ _with_variances(blend, to_params @ root, measured) @ root.T


def _with_variances(matrix: Floats, rows: Floats, wanted: Floats) -> Floats:
    """The covariance nearest to ``matrix`` that agrees with ``wanted`` on each row's variance.

    Its inverse differs by a multiple of each row's outer product. Finding those multiples is a
    concave problem, which Newton's method solves if long steps are shortened.
    """
    rows = rows / np.sqrt((rows @ wanted * rows).sum(axis=1))[:, None]
    precision = np.linalg.inv(matrix)
    for _ in range(_MOST_STEPS):
        of_rows = rows @ np.linalg.solve(precision, rows.T)
        excess = of_rows.diagonal() - 1
        step = np.linalg.lstsq(of_rows**2, excess, rcond=1e-12)[0]
        length = np.sqrt(abs(step @ excess))
        precision += rows.T * step / (1 + length) @ rows
        if length < _SHORT_STEP:
            break
    return np.linalg.inv(precision)


def impose(covariance: Floats, jacobian: Floats, weights: Floats, scatter: Floats) -> None:
    """Change C in place so that A C Aᵀ is ``scatter``, while C + K keeps the weights A.

    Without K this adds J (V − A C Aᵀ) Jᵀ. With K that sum can have negative directions, which a
    sampler would find. The BFGS update acts alike on A, and stays positive definite.
    """
    old = covariance @ weights.T
    own = weights @ old
    new = old + jacobian @ (scatter - own)
    solved = np.vstack([np.linalg.solve(scatter, new.T), -np.linalg.solve(own, old.T)])
    covariance += np.hstack([new, old]) @ solved
