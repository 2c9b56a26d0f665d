"""A run's likelihoods with one simulation as the data, and its group out of the covariance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from covlike_cobaya import core
from covlike_cobaya.diagnostics import held_out
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.factor import covariance_root

#: Likelihoods by their names in the run.
Likelihoods = Mapping[str, core.Likelihood]
#: The index that stands for the real data among the mocks'.
DATA = -1


def with_mocks(likelihoods: Likelihoods) -> dict[str, core.Likelihood]:
    """Those that have simulations to fit; `InputError` if none has, or if some are resampled."""
    found = {
        name: like for name, like in likelihoods.items() if like.dataset.simulations is not None
    }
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
class MockData:
    """The vectors to fit. Mock i is simulation i of every likelihood that has simulations."""

    #: For each likelihood, of shape (n_mocks, n_data).
    rows: dict[str, Floats]
    #: The likelihoods whose rows have had noise added that the simulations lack.
    with_noise: list[str]
    #: For each calibrated likelihood, its folds.
    folds: dict[str, list[held_out.Fold]]

    @classmethod
    def of(cls, likelihoods: Likelihoods, truth: Evaluation, seed: int) -> "MockData":
        """The simulations, plus draws of any known covariance and Gaussian-prior templates."""
        simulations = {
            name: np.asarray(like.dataset.simulations) for name, like in likelihoods.items()
        }
        n_mocks, rng = min(map(len, simulations.values())), np.random.default_rng(seed)
        rows, with_noise = {}, []
        for name, like in likelihoods.items():
            rows[name] = simulations[name][:n_mocks]
            added = like.density.added_scatter(truth.predictions[name])
            if added is not None and added.any():
                noise = rng.standard_normal(rows[name].shape) @ covariance_root(added).T
                rows[name] = rows[name] + noise
                with_noise.append(name)
        mocks = cls(rows, with_noise, folds={})
        for name, like in likelihoods.items():
            try:
                if like.covariance.calibration:
                    folds = held_out.calibrate_without_each_fold(like.covariance, like.dataset, rng)
                    mocks.folds[name] = list(folds)
                mocks._as_data(0, name, like)  # so that too few simulations are refused now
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
        data = self.rows[name][index]
        if name not in self.folds:
            return like.replace(data=data, dataset=held_out.without_group_of(like.dataset, index))
        fold = next(fold for fold in self.folds[name] if index in fold.rows)
        dataset = held_out.without_rows(like.dataset, fold.rows)
        return like.replace(data=data, dataset=dataset, covariance=fold.covariance)
