"""The two ways to fit many mocks with few model calls, and how each knows that it has failed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from covlike_cobaya.diagnostics.mocks.fits import Fit, fit_each
from covlike_cobaya.diagnostics.mocks.held_out import Mocks
from covlike_cobaya.diagnostics.mocks.predictions import Bank, Surrogate, log_fixed, log_prior
from covlike_cobaya.diagnostics.mocks.proposal import Proposal
from covlike_cobaya.diagnostics.parallel.evaluator import Evaluation, Evaluator
from covlike_cobaya.stats.arrays import Floats

#: The surrogate's ln L may scatter so much about the real one, over a posterior. By the
#: Cauchy-Schwarz inequality, no mean then moves by more than so many standard deviations.
TOLERANCE = 0.1
#: So many mocks are tried first, and so many are verified after each round of fits.
_CHECKED = 16
#: A surrogate is trained at most so often, and a bank is filled in so many batches.
_ROUNDS = 4
_BANK_CALLS, _BANK_BYTES = 30_000, 500e6


class Fitter:
    """What the methods share: the run, the mocks, and the calls made so far.

    Attributes
    ----------
    surrogate_error : float
        The largest error of ln L on fresh calls, among the verified mocks that passed.
    derived_errors : list of ndarray
        The derived parameters' errors on those calls, in the posteriors' standard deviations.
    """

    def __init__(
        self,
        run: Evaluator,
        mocks: Mocks,
        centre: Evaluation,
        covariance: Floats,
        truth: Floats,
        derived: list[int],
        seed: int,
    ) -> None:
        self._run, self._mocks, self._derived = run, mocks, derived
        self._truth, self._seed, self._rng = truth, seed, np.random.default_rng([seed, 0])
        self._likelihoods = {name: run.likelihoods[name] for name in mocks.rows}
        # The mocks' posteriors together are wider than one, and more so if they undercover.
        self._start = Proposal.around(centre.point, 4 * covariance)
        self._whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._calls, self.surrogate_error = [centre], 0.0
        self._rejected: list[Floats] = []
        self.derived_errors: list[Floats] = []

    def by_surrogate(self, indices: list[int]) -> dict[int, Fit]:
        """Train a surrogate, and mend it with fresh calls until they agree with it.

        A few mocks go first. If the surrogate cannot follow the model for them, the result holds
        those few alone.
        """
        wanted = 100 + 30 * len(self._run.names)
        points = self._rng.permutation(self._start.with_tails().draw(50 * wanted, self._rng))
        self._call(points[log_prior(self._run.model, points) > -np.inf][:wanted], "training")
        if len(self._calls) < wanted / 4:
            return {}
        pilot = self._refine(indices[:_CHECKED])
        if np.mean([bool(fit.flag) for fit in pilot.values()]) > 0.5:
            return pilot
        return pilot | self._refine(indices[_CHECKED:])

    def by_bank(self, indices: list[int]) -> dict[int, Fit]:
        """Call the model in batches, each where the mocks that have fewest points need it."""
        arrays = [
            a for p in self._calls[0].predictions.values() for a in (p.mean, p.templates, p.error)
        ]
        size = sum(array.nbytes for array in arrays if array is not None)
        count = int(min(_BANK_CALLS, _BANK_BYTES / size) / _ROUNDS)
        used = [self._start.with_tails()]
        calls: list[Evaluation] = []
        while True:
            calls += filter(None, self._run.evaluate(used[-1].draw(count, self._rng), "bank"))
            whole = Proposal.joined(used, [1] * len(used))
            bank = Bank(calls or self._calls, self._likelihoods, whole, self._derived)
            if len(used) == _ROUNDS:
                return self._fit(bank, indices)
            # The last batch serves the worst of all the mocks; the others, of the first few.
            tried = self._fit(bank, indices[: None if len(used) == _ROUNDS - 1 else 100])
            worst = sorted(tried.values(), key=lambda fit: -fit.sampling_error)
            points = np.concatenate([fit.draws for fit in worst[: max(len(worst) // 4, 25)]])
            if len(np.unique(points, axis=0)) < 4 * len(self._run.names):
                used.append(used[-1])
                continue
            equal = np.full(len(points), 1 / len(points))
            used.append(Proposal.fitted(points, equal, 6, self._rng).with_tails())

    def _refine(self, indices: list[int]) -> dict[int, Fit]:
        fits: dict[int, Fit] = {}
        # An error measured on few calls can fall short, so the first rounds ask for half of it.
        for limit in [TOLERANCE / 2] * 2 + [TOLERANCE] * (_ROUNDS - 2):
            if not indices:
                break
            surrogate = Surrogate(self._calls, self._likelihoods, self._start, self._derived)
            fits |= self._fit(surrogate, indices)
            sampled = {i: fits[i] for i in indices if len(fits[i].draws)}
            indices = self._doubtful(surrogate, sampled, limit)
        for index in indices:
            fits[index] = replace(fits[index], flag="the surrogate misses the model there")
        for index in self._near_rejected(fits):
            fits[index] = replace(fits[index], flag="the model rejects points near the posterior")
        return fits

    def _doubtful(self, surrogate: Surrogate, fits: dict[int, Fit], limit: float) -> list[int]:
        """Verify some mocks, mostly those that strain the surrogate most, and so bound the rest.

        A mock is in doubt unless it strains the surrogate no more than one that passed, and every
        verified mock that strains it less has passed too.
        """
        if not fits:
            return []
        order = sorted(fits, key=lambda i: -surrogate.polynomial.leverage(fits[i].draws).mean())
        ranks = np.geomspace(1, len(order), _CHECKED).round().astype(int) - 1
        ranks = np.unique(np.maximum(ranks, np.arange(_CHECKED)).clip(max=len(order) - 1))
        checked = [order[rank] for rank in ranks]
        trials = [self._trial_points(fits[index]) for index in checked]
        calls = iter(self._call(np.concatenate(trials), "verifying"))
        errors = [
            self._error(surrogate, index, fits[index], [next(calls) for _ in points])
            for index, points in zip(checked, trials, strict=True)
        ]
        safe = max((i + 1 for i, error in enumerate(errors) if not error <= limit), default=0)
        self.surrogate_error = max([self.surrogate_error, *errors[safe:]])
        return order[: [*ranks, len(order)][safe]]

    def _trial_points(self, fit: Fit) -> Floats:
        """The posterior's draws, then some far out, where a poor surrogate might cut a tail off."""
        mean = fit.mean[: len(self._run.names)]
        scale = self._start.scales[0]
        axes = self._rng.integers(len(mean), size=len(fit.draws) // 2)
        steps = 4 * fit.sigma[axes] * self._rng.choice([-1, 1], len(axes)) / scale.diagonal()[axes]
        far = fit.draws[: len(axes)] + steps[:, None] * scale[axes]
        return np.concatenate([fit.draws, far[log_prior(self._run.model, far) > -np.inf]])

    def _error(
        self, surrogate: Surrogate, index: int, fit: Fit, found: Sequence[Evaluation | None]
    ) -> float:
        """The root-mean-square error of one mock's ln L, against the likelihood's own."""
        calls, inner = list(filter(None, found)), len(fit.draws)
        if not all(found[:inner]):
            return math.inf
        likes = self._mocks.as_data(index, self._likelihoods)
        points = np.array([call.point for call in calls])
        real = np.array([log_fixed(call, likes) for call in calls])
        for name, like in likes.items():
            real += [like.log_like(call.params, call.predictions[name]) for call in calls]
        errors = surrogate.log_like(likes, self._run.model)(points) - real
        errors -= np.median(errors[:inner])
        # A far point counts by the posterior there, real or supposed, and by its reach of 4 σ.
        height = real + log_prior(self._run.model, points) + errors.clip(min=0)
        weights = np.minimum(16 * np.exp(np.minimum(height - np.median(height[:inner]), 0)), 1)
        weights[:inner] = 1
        error = math.sqrt(weights @ errors.clip(-10, 10) ** 2 / (inner - 1))
        if error <= TOLERANCE:
            exact = np.array([call.derived[self._derived] for call in calls[:inner]])
            sigma = fit.sigma[len(self._run.names) :] + 1e-300
            self.derived_errors.extend((surrogate.derived(points[:inner]) - exact) / sigma)
        return error

    def _near_rejected(self, fits: dict[int, Fit]) -> list[int]:
        """The mocks with a draw whose nearest call was rejected, which no polynomial knows of."""
        if not self._rejected:
            return []
        points = [*self._rejected, *(call.point for call in self._calls)]
        tree, count = KDTree(points @ self._whitener), len(self._rejected)
        return [i for i, f in fits.items() if any(tree.query(f.draws @ self._whitener)[1] < count)]

    def _call(self, points: Floats, label: str) -> list[Evaluation | None]:
        found = self._run.evaluate(points, label)
        self._calls += filter(None, found)
        self._rejected += [point for point, call in zip(points, found, strict=True) if not call]
        return found

    def _fit(self, source: Surrogate | Bank, indices: list[int]) -> dict[int, Fit]:
        # Each task carries the source and the mocks with it, so there are not too many.
        size = math.ceil(len(indices) / max(50, 4 * self._run.workers))
        tasks = [indices[start : start + size] for start in range(0, len(indices), size)]
        work = partial(fit_each, source, self._mocks, self._truth, self._seed)
        done = self._run.map_with_model(work, tasks, f"fitting {len(indices)} mocks")
        return dict(zip(indices, (fit for fits in done for fit in fits), strict=True))
