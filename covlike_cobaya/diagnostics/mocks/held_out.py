"""A run's likelihoods with one simulation as the data, and its group out of the covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from covlike_cobaya import core
from covlike_cobaya.diagnostics.parallel.evaluator import Evaluation
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.forms import GaussianForm, StudentForm
from covlike_cobaya.stats.groups import group_numbers

#: Likelihoods by their names in the run.
Likelihoods = Mapping[str, core.Likelihood]
#: The index that stands for the real data among the mocks'.
DATA = -1
#: A calibration is redone so many times, each without one part of the mocks.
FOLDS = 10


def with_mocks(likelihoods: Likelihoods) -> dict[str, core.Likelihood]:
    """Those that have simulations to fit; `InputError` if none has, or if some are resampled."""
    found = {k: like for k, like in likelihoods.items() if like.dataset.simulations is not None}
    if not found:
        raise InputError(
            "no likelihood in this run has the option simulations, so there are no mocks to fit. "
            "Give the realisations themselves in place of a ready covariance. For an emulated "
            "covariance, `covlike validate` tests the error bars."
        )
    if resampled := [name for name, like in found.items() if like.dataset.measurement.resampling]:
        raise InputError(
            f"the simulations of {listing(resampled)} are resamplings of the one survey, not "
            "mocks: all of them hold the data's own noise, and none has a known truth. Use "
            "`covlike check`, or give independent simulations."
        )
    return found


@dataclass(frozen=True, eq=False)
class Mocks:
    """The vectors to fit. Mock i is simulation i of every likelihood that has simulations."""

    #: For each likelihood, of shape (n_mocks, n_data).
    rows: dict[str, Floats]
    #: The likelihoods whose rows have had noise added that the simulations lack.
    with_noise: list[str]
    #: For each calibrated likelihood, its covariance part without each fold.
    calibrations: dict[str, list[core.Covariance]]

    @classmethod
    def of(cls, likelihoods: Likelihoods, truth: Evaluation, seed: int) -> "Mocks":
        """The simulations, plus draws of any known covariance and Gaussian-prior templates."""
        count = min(len(simulations(like)) for like in likelihoods.values())
        rng, rows, noisy = np.random.default_rng(seed), {}, []
        for name, like in likelihoods.items():
            rows[name] = simulations(like)[:count]
            if (added := _scatter_beyond_simulations(like, truth.predictions[name])).any():
                sigma = np.sqrt(added.diagonal()) + (added.diagonal() == 0)
                variances, axes = np.linalg.eigh(added / np.outer(sigma, sigma))
                draws = rng.standard_normal(rows[name].shape) * np.sqrt(variances.clip(min=0))
                rows[name] = rows[name] + draws @ axes.T * sigma
                noisy.append(name)
        mocks = cls(rows, noisy, {})
        for name, like in likelihoods.items():
            try:
                if like.covariance.calibration:
                    mocks.calibrations[name] = [
                        like.covariance.recalibrated(*_without_fold(like, i)) for i in range(FOLDS)
                    ]
                mocks._as_data(0, name, like)
            except InputError as error:
                raise InputError(f"{name}: with the fitted mocks left out, {error}") from error
        return mocks

    def __len__(self) -> int:
        return len(next(iter(self.rows.values())))

    def as_data(self, index: int, likelihoods: Likelihoods) -> Likelihoods:
        """The likelihoods of mock ``index``, or of `DATA`, from the run's own."""
        return {name: self._as_data(index, name, likelihoods[name]) for name in self.rows}

    def _as_data(self, index: int, name: str, like: core.Likelihood) -> core.Likelihood:
        if index == DATA:
            return like
        data, rows, groups = self.rows[name][index], simulations(like), groups_of(like)
        if name in self.calibrations:
            fold = groups[index] % FOLDS
            others, labels = _without_fold(like, fold)
            part = self.calibrations[name][fold]
            return like.replace(data=data, simulations=others, groups=labels, covariance=part)
        # The sum of squares loses the group's own, and a little more as the mean moves.
        offsets = rows[groups == groups[index]] - rows.mean(axis=0)
        n_left, total = len(rows) - len(offsets), offsets.sum(axis=0)
        squares = (len(rows) - 1) * np.asarray(like.dataset.covariance)
        squares -= offsets.T @ offsets + np.outer(total, total) / n_left
        dataset = replace(like.dataset, covariance=squares / (n_left - 1), n_sims=n_left)
        return like.replace(data=data, dataset=dataset)


class Whitener:
    """A likelihood as a sum of squares, which can be worked out for many points at once.

    Attributes
    ----------
    exact : bool
        Whether `log_like` is the likelihood's own, less a constant, for as long as the templates
        stay as in ``at``. If not, the squares are only a measure of distance.
    """

    def __init__(self, like: core.Likelihood, params: Mapping[str, Any], at: core.Predicted):
        like = like.counted(at)
        self._form = form = like.density.form
        matrix, added = like.density.matrix(params), _scatter_beyond_simulations(like, at)
        gaussian = isinstance(form, GaussianForm)
        self._root = cholesky(matrix + added / getattr(form, "factor", 1), lower=True)
        rows, widths = _templates(like, at)
        self._flat = np.linalg.qr(
            solve_triangular(self._root, rows[np.isinf(widths)].T, lower=True)
        )[0]
        self.exact = at.error is None and not like.covariance.parameters
        if self.exact:  # put to the test, so that no kind of covariance is mistaken for a plain one
            residuals = np.outer([0, 1, 3], self._root.sum(axis=1))
            own = [
                like.log_like(params, replace(at, mean=like.dataset.data - r)) for r in residuals
            ]
            self.exact = (gaussian or not added.any()) and np.allclose(
                np.diff(own), np.diff(self.log_like(self(residuals))), rtol=1e-6, atol=0
            )

    def __call__(self, rows: Floats) -> Floats:
        """Rows (n, n_data) in units of the noise, less what flat-prior templates can absorb."""
        white = solve_triangular(self._root, rows.T, lower=True, check_finite=False).T
        return white - white @ self._flat @ self._flat.T

    def log_like(self, white: Floats) -> Floats:
        """ln L from whitened residuals, one a row."""
        form, chi2 = self._form, np.einsum("ij,ij->i", white, white)
        # Each flat amplitude that is integrated out takes 1 off a Student form's exponent.
        share = 1 - self._flat.shape[1] / form.exponent if isinstance(form, StudentForm) else 1
        return share * form.log_like(chi2)


def simulations(like: core.Likelihood) -> Floats:
    assert like.dataset.simulations is not None
    return like.dataset.simulations


def groups_of(like: core.Likelihood) -> Indices:
    """The number of each simulation's group. With no option ``groups``, each is its own."""
    return group_numbers(like.dataset.groups, len(simulations(like)))


def _without_fold(like: core.Likelihood, fold: int) -> tuple[Floats, Indices]:
    """The simulations that are left, and their groups."""
    groups = groups_of(like)
    kept = groups % FOLDS != fold
    return simulations(like)[kept], groups[kept]


def _templates(like: core.Likelihood, at: core.Predicted) -> tuple[Floats, Floats]:
    if like.templates is None:
        return np.empty((0, len(at.mean))), np.empty(0)
    rows: Any = like.templates.vectors if at.templates is None else at.templates
    return rows, like.templates.widths(len(rows))


def _scatter_beyond_simulations(like: core.Likelihood, at: core.Predicted) -> Floats:
    rows, widths = _templates(like, at)
    scaled = rows * np.where(np.isinf(widths), 0, widths)[:, None]
    return scaled.T @ scaled + (0 if like.known_covariance is None else like.known_covariance)
