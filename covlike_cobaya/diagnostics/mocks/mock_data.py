"""A run's likelihoods with one mock as the data, and that mock's group out of the covariance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from covlike_cobaya import core
from covlike_cobaya.diagnostics import held_out
from covlike_cobaya.diagnostics.mocks.reading import Mocks
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.factor import covariance_root

#: Likelihoods by their names in the run.
Likelihoods = Mapping[str, core.Likelihood]
#: The index that stands for the real data among the mocks'.
DATA = -1


@dataclass(frozen=True, eq=False)
class MockData:
    """The vectors to fit. Mock i is row i of every likelihood that has mocks."""

    #: For each likelihood, of shape (n_mocks, n_data).
    rows: dict[str, Floats]
    #: The likelihoods whose rows have had noise added that the simulations lack.
    with_noise: list[str]
    #: The likelihoods whose rows also make their covariance.
    shared: list[str]
    #: For each of those that is calibrated, its folds.
    folds: dict[str, list[held_out.Fold]]

    @classmethod
    def of(
        cls, likelihoods: Likelihoods, given: Mapping[str, Mocks], truth: Evaluation, seed: int
    ) -> "MockData":
        """The ``given`` mocks, plus draws of the scatter that they lack."""
        n_mocks, rng = min(len(each.rows) for each in given.values()), np.random.default_rng(seed)
        rows, with_noise = {}, []
        for name, like in likelihoods.items():
            rows[name] = given[name].rows[:n_mocks]
            added = like.known_covariance
            if not has_templates_of_theory(like):
                added = like.density.added_scatter(truth.predictions[name])
            if added is not None and added.any():
                noise = rng.standard_normal(rows[name].shape) @ covariance_root(added).T
                rows[name] = rows[name] + noise
                with_noise.append(name)
        shared = [name for name in likelihoods if given[name].are_shared]
        mocks = cls(rows, with_noise, shared, folds={})
        for name in shared:
            like = likelihoods[name]
            try:
                if like.covariance.calibration:
                    folds = held_out.calibrate_without_each_fold(like.covariance, like.dataset, rng)
                    mocks.folds[name] = list(folds)
                mocks._as_data(0, name, like)  # so that too few simulations are refused now
            except InputError as error:
                raise InputError(f"{name}: with the fitted mocks left out, {error}") from error
        return mocks

    def as_data(self, index: int, likelihoods: Likelihoods) -> Likelihoods:
        """The likelihoods of mock ``index``, or of `DATA`, from the run's own."""
        return {name: self._as_data(index, name, likelihoods[name]) for name in self.rows}

    def _as_data(self, index: int, name: str, like: core.Likelihood) -> core.Likelihood:
        if index == DATA:
            return like
        data = self.rows[name][index]
        if name not in self.shared:
            return like.replace(data=data)
        if name not in self.folds:
            return like.replace(data=data, dataset=held_out.without_group_of(like.dataset, index))
        fold = next(fold for fold in self.folds[name] if index in fold.rows)
        dataset = held_out.without_rows(like.dataset, fold.rows)
        return like.replace(data=data, dataset=dataset, covariance=fold.covariance)


def has_templates_of_theory(like: core.Likelihood) -> bool:
    """Whether its templates depend on parameters, as counterterms do.

    Such terms are a part of the physics, so the mocks hold their own amount of each. Their priors
    then act as those of sampled parameters do. A fixed template with a Gaussian prior stands for a
    systematic error instead, which the mocks lack.
    """
    return like.templates is not None and like.templates.model is not None
