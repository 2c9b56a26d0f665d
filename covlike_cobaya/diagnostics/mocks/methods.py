"""The two ways to fit many mocks with few model calls, and how each knows that it has failed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.spatial import KDTree

from covlike_cobaya.diagnostics.mocks.bank import Bank
from covlike_cobaya.diagnostics.mocks.fits import Fit, fit_each
from covlike_cobaya.diagnostics.mocks.mock_data import MockData
from covlike_cobaya.diagnostics.mocks.posterior import log_fixed
from covlike_cobaya.diagnostics.mocks.proposal import Proposal
from covlike_cobaya.diagnostics.mocks.surrogate import Surrogate
from covlike_cobaya.diagnostics.mocks.truth import Truth
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.stats.arrays import Floats

#: The surrogate's ln L may scatter so much about the real one, over a posterior. By the
#: Cauchy-Schwarz inequality, no mean then moves by more than so many standard deviations.
TOLERANCE = 0.1
#: So many mocks are tried first, and so many are verified after each round of fits.
_CHECKED = 16
#: A surrogate is trained at most so often, and a bank is filled in so many batches.
_ROUNDS = 4
_BANK_CALLS, _BANK_BYTES = 30_000, 500e6
#: The far points that verify a surrogate lie this many standard deviations out.
_FAR = 4


class Fitter:
    """What the methods share: the run, the mocks, and the calls made so far.

    Attributes
    ----------
    surrogate_error : float
        The largest error of ln L on fresh calls, among the verified mocks that passed.
    """

    def __init__(self, run: Evaluator, mocks: MockData, truth: Truth, seed: int) -> None:
        self._run, self._mocks, self._truth = run, mocks, truth
        self._seed, self._rng = seed, np.random.default_rng([seed, 0])
        self._likelihoods = {name: run.likelihoods[name] for name in mocks.rows}
        # The mocks' posteriors together are wider than one, and more so if they undercover.
        self._start = Proposal.around(truth.centre.point, 4 * truth.covariance)
        self._calls = [truth.centre]
        self._rejected: list[Floats] = []
        self._derived_misses: list[Floats] = []
        self.surrogate_error = 0.0

    def derived_errors(self) -> Floats:
        """How far the surrogate missed each derived parameter on fresh calls, in error bars."""
        if not self._derived_misses:
            return np.zeros(len(self._truth.derived))
        return np.sqrt(np.mean(np.square(self._derived_misses), axis=0))

    def by_surrogate(self, indices: list[int]) -> dict[int, Fit]:
        """Train a surrogate, and mend it with fresh calls until they agree with it.

        A few mocks go first. If the surrogate cannot follow the model for them, the result holds
        those few alone.
        """
        wanted = 100 + 30 * len(self._run.names)
        points = self._rng.permutation(self._start.with_tails().draw(50 * wanted, self._rng))
        self._call(self._within_priors(points)[:wanted], "training")
        if len(self._calls) < wanted / 4:
            return {}
        pilot = self._refine(indices[:_CHECKED])
        if np.mean([bool(fit.flag) for fit in pilot.values()]) > 0.5:
            return pilot
        return pilot | self._refine(indices[_CHECKED:])

    def by_bank(self, indices: list[int]) -> dict[int, Fit]:
        """Call the model in batches, each where the mocks that have fewest points need it."""
        batch_size = self._bank_size() // _ROUNDS
        proposals = [self._start.with_tails()]
        calls: list[Evaluation] = []
        while True:
            points = proposals[-1].draw(batch_size, self._rng)
            calls += filter(None, self._run.evaluate(self._within_priors(points), "bank"))
            whole = Proposal.joined(proposals, [1] * len(proposals))
            bank = Bank(calls or self._calls, self._likelihoods, whole, self._truth)
            if len(proposals) == _ROUNDS:
                return self._fit(bank, indices)
            # The last batch serves the worst of all the mocks; the others, of the first hundred.
            next_is_last = len(proposals) == _ROUNDS - 1
            tried = self._fit(bank, indices if next_is_last else indices[:100])
            proposals.append(self._proposal_for_worst(tried) or proposals[-1])

    def _bank_size(self) -> int:
        """How many calls a bank may hold."""
        bytes_a_call = sum(
            array.nbytes
            for predicted in self._truth.centre.predictions.values()
            for array in (predicted.mean, predicted.templates, predicted.error)
            if array is not None
        )
        return int(min(_BANK_CALLS, _BANK_BYTES / bytes_a_call))

    def _proposal_for_worst(self, fits: dict[int, Fit]) -> Proposal | None:
        """One for the worst-sampled quarter of the fits; None if they have too few points."""
        worst_first = sorted(fits.values(), key=lambda fit: -fit.sampling_error)
        points = np.concatenate([fit.draws for fit in worst_first[: max(len(fits) // 4, 25)]])
        if len(np.unique(points, axis=0)) < 4 * len(self._run.names):
            return None
        weights = np.full(len(points), 1 / len(points))
        return Proposal.fitted(points, weights, 6, self._rng).with_tails()

    def _refine(self, indices: list[int]) -> dict[int, Fit]:
        """Fit these mocks, and fit those in doubt again on a surrogate that has more calls."""
        fits: dict[int, Fit] = {}
        # An error measured on few calls can fall short, so the first rounds ask for half of it.
        for limit in [TOLERANCE / 2] * 2 + [TOLERANCE] * (_ROUNDS - 2):
            if not indices:
                break
            surrogate = Surrogate(self._calls, self._likelihoods, self._start, self._truth)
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
        strain = {i: surrogate.polynomial.leverage(fit.draws).mean() for i, fit in fits.items()}
        order = sorted(fits, key=lambda i: -strain[i])
        ranks = _ranks_to_verify(len(order))
        checked = [order[rank] for rank in ranks]
        trials = [self._trial_points(fits[index]) for index in checked]
        calls = iter(self._call(np.concatenate(trials), "verifying"))
        errors = [
            self._error(surrogate, index, fits[index], list(islice(calls, len(points))))
            for index, points in zip(checked, trials, strict=True)
        ]
        # Go up from the least strained, as far as they pass.
        n_doubtful = len(order)
        for rank, error in zip(reversed(ranks), reversed(errors), strict=True):
            if not error <= limit:  # as NaN is not
                break
            n_doubtful, self.surrogate_error = rank, max(self.surrogate_error, error)
        return order[:n_doubtful]

    def _trial_points(self, fit: Fit) -> Floats:
        """The posterior's draws, then some far out, where a poor surrogate might cut a tail off."""
        n_far, covariance = len(fit.draws) // 2, self._start.scales[0]
        # Each far point moves one parameter, and the others follow as they are correlated with it.
        moved = self._rng.integers(len(self._run.names), size=n_far)
        steps = _FAR * fit.sigma[moved] * self._rng.choice([-1, 1], n_far)
        far = (
            fit.draws[:n_far] + (steps / covariance.diagonal()[moved])[:, None] * covariance[moved]
        )
        return np.concatenate([fit.draws, self._within_priors(far)])

    def _error(
        self, surrogate: Surrogate, index: int, fit: Fit, found: Sequence[Evaluation | None]
    ) -> float:
        """The root-mean-square error of one mock's ln L, at its `_trial_points`."""
        calls, n_draws = list(filter(None, found)), len(fit.draws)
        if not all(found[:n_draws]):
            return math.inf
        likes = self._mocks.as_data(index, self._likelihoods)
        points = np.array([call.point for call in calls])
        real = np.array([log_fixed(call, likes) for call in calls])
        for name, like in likes.items():
            real += [like.log_like(call.params, call.predictions[name]) for call in calls]
        errors = surrogate.log_like(likes, self._run.model)(points) - real
        errors -= np.median(errors[:n_draws])  # a constant changes no posterior
        # A far point counts by the posterior there: the real one, or the surrogate's if that is
        # higher. Its distance makes it count more, as it does in a variance.
        height = real + self._truth.prior.log(self._run.model, points) + errors.clip(min=0)
        relative_posterior = np.exp(np.minimum(height - np.median(height[:n_draws]), 0))
        weights = np.minimum(_FAR**2 * relative_posterior, 1)
        weights[:n_draws] = 1
        error = math.sqrt(weights @ errors.clip(-10, 10) ** 2 / (n_draws - 1))
        if error <= TOLERANCE:
            exact = self._truth.derived_at(calls[:n_draws])
            sigma = fit.sigma[len(self._run.names) :] + 1e-300
            self._derived_misses.extend((surrogate.derived(points[:n_draws]) - exact) / sigma)
        return error

    def _near_rejected(self, fits: dict[int, Fit]) -> list[int]:
        """The mocks with a draw whose nearest call was rejected, which no polynomial knows of."""
        if not self._rejected:
            return []
        to_sigma = np.linalg.inv(np.linalg.cholesky(self._truth.covariance)).T
        tree = KDTree([*self._rejected, *(call.point for call in self._calls)] @ to_sigma)
        near = []
        for index, fit in fits.items():
            _, nearest = tree.query(fit.draws @ to_sigma)
            if any(nearest < len(self._rejected)):
                near.append(index)
        return near

    def _within_priors(self, points: Floats) -> Floats:
        return points[self._truth.prior.log(self._run.model, points) > -np.inf]

    def _call(self, points: Floats, label: str) -> list[Evaluation | None]:
        found = self._run.evaluate(points, label)
        self._calls += filter(None, found)
        self._rejected += [point for point, call in zip(points, found, strict=True) if not call]
        return found

    def _fit(self, source: Surrogate | Bank, indices: list[int]) -> dict[int, Fit]:
        # Each task carries the source and the mocks with it, so there are not too many.
        size = math.ceil(len(indices) / max(50, 4 * self._run.workers))
        tasks = [indices[start : start + size] for start in range(0, len(indices), size)]
        work = partial(fit_each, source, self._mocks, self._truth.values, self._seed)
        done = self._run.map_with_model(work, tasks, f"fitting {len(indices)} mocks")
        return dict(zip(indices, (fit for fits in done for fit in fits), strict=True))


def _ranks_to_verify(n_mocks: int) -> list[int]:
    """Ranks from 0 to the last: every one of the first few, then ever wider apart."""
    spaced = np.geomspace(1, n_mocks, _CHECKED).round().astype(int) - 1
    distinct = np.maximum(spaced, np.arange(_CHECKED))
    return np.unique(distinct.clip(max=n_mocks - 1)).tolist()
