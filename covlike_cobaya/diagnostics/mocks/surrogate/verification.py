"""Fresh calls of the real model, which tell whether the surrogate is good enough for each mock."""

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np
from scipy.spatial import KDTree

from covlike_cobaya import core
from covlike_cobaya.diagnostics.mocks.fits import Fit
from covlike_cobaya.diagnostics.mocks.mock_data import MockData
from covlike_cobaya.diagnostics.mocks.posterior import log_fixed
from covlike_cobaya.diagnostics.mocks.surrogate.design import Design
from covlike_cobaya.diagnostics.mocks.surrogate.surrogate import Surrogate
from covlike_cobaya.diagnostics.mocks.truth import Truth
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.stats.arrays import Floats

#: The surrogate's ln L may scatter so much about the real one, over a posterior. By the
#: Cauchy-Schwarz inequality, no mean then moves by more than so many standard deviations.
TOLERANCE = 0.1
#: The far points that verify a surrogate lie this many standard deviations out.
_FAR = 4


class Verifier:
    """Makes and keeps the calls that a run's surrogates are trained and tested on.

    Attributes
    ----------
    calls : list of Evaluation
        All so far, the centre first. Those that tested one surrogate train the next.
    largest_error : float
        Of ln L on fresh calls, among the verified mocks that passed.
    typical_error : float
        The median among the mocks that were last verified.
    """

    def __init__(
        self,
        run: Evaluator,
        mocks: MockData,
        truth: Truth,
        design: Design,
        rng: np.random.Generator,
    ) -> None:
        self._run, self._mocks, self._truth = run, mocks, truth
        self._design, self._rng = design, rng
        self.calls = [truth.centre]
        self.largest_error = self.typical_error = 0.0
        self._rejected: list[Floats] = []
        self._derived_misses: list[Floats] = []

    def call(self, points: Floats, label: str) -> list[Evaluation | None]:
        """Evaluate the run, and keep the results."""
        found = self._run.evaluate(points, label)
        self.calls += filter(None, found)
        self._rejected += [point for point, call in zip(points, found, strict=True) if not call]
        return found

    def points_called(self) -> Floats:
        """All but the centre."""
        return np.array([*(call.point for call in self.calls[1:]), *self._rejected])

    def derived_errors(self) -> Floats:
        """How far the surrogate missed each derived parameter on fresh calls, in error bars."""
        if not self._derived_misses:
            return np.zeros(len(self._truth.derived))
        return np.sqrt(np.mean(np.square(self._derived_misses), axis=0))

    def doubtful(
        self, surrogate: Surrogate, fits: dict[int, Fit], limit: float, n_checked: int, label: str
    ) -> list[int]:
        """Verify some mocks, mostly those that strain the surrogate most, and so bound the rest.

        A mock is in doubt unless it strains the surrogate no more than one that passed, and every
        verified mock that strains it less has passed too.
        """
        if not fits:
            return []
        strain = {i: surrogate.leverage(fit.draws).mean() for i, fit in fits.items()}
        order = sorted(fits, key=lambda i: -strain[i])
        ranks = _ranks_to_verify(len(order), n_checked)
        checked = [order[rank] for rank in ranks]
        trials = [self._trial_points(fits[index]) for index in checked]
        wanted = np.concatenate(trials)
        n_slow = self._design.sizes.slow_to_verify(len(wanted), len(checked))
        calls = iter(self.call(self._design.sharing_slow_values(wanted, n_slow), label))
        errors = [
            self._error(surrogate, index, fits[index], points, list(islice(calls, len(points))))
            for index, points in zip(checked, trials, strict=True)
        ]
        self.typical_error = float(np.median(errors))
        # Go up from the least strained, as far as they pass.
        n_doubtful = len(order)
        for rank, error in zip(reversed(ranks), reversed(errors), strict=True):
            if not error <= limit:  # as NaN is not
                break
            n_doubtful, self.largest_error = rank, max(self.largest_error, error)
        return order[:n_doubtful]

    def near_rejected(self, fits: dict[int, Fit]) -> list[int]:
        """The mocks with a draw whose nearest call was rejected, which no polynomial knows of."""
        if not self._rejected:
            return []
        to_sigma = np.linalg.inv(np.linalg.cholesky(self._truth.covariance)).T
        tree = KDTree([*self._rejected, *(call.point for call in self.calls)] @ to_sigma)
        near = []
        for index, fit in fits.items():
            _, nearest = tree.query(fit.draws @ to_sigma)
            if any(nearest < len(self._rejected)):
                near.append(index)
        return near

    def _trial_points(self, fit: Fit) -> Floats:
        """The posterior's draws, then some far out, where a poor surrogate might cut a tail off."""
        n_far, covariance = len(fit.draws) // 2, self._truth.covariance
        # Each far point moves one parameter, and the others follow as they are correlated with it.
        moved = self._rng.integers(len(self._run.names), size=n_far)
        steps = _FAR * fit.sigma[moved] * self._rng.choice([-1, 1], n_far)
        far = (
            fit.draws[:n_far] + (steps / covariance.diagonal()[moved])[:, None] * covariance[moved]
        )
        return np.concatenate([fit.draws, self._design.within_priors(far)])

    def _error(
        self,
        surrogate: Surrogate,
        index: int,
        fit: Fit,
        points: Floats,
        found: Sequence[Evaluation | None],
    ) -> float:
        """The root-mean-square error of one mock's ln L, at its `_trial_points`."""
        calls, n_draws = list(filter(None, found)), len(fit.draws)
        if not all(found[:n_draws]):
            return math.inf
        points = points[[call is not None for call in found]]
        real, errors = self._real_and_errors(surrogate, index, points, calls)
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
            followed = surrogate.derived(np.array([call.point for call in calls[:n_draws]]))
            sigma = fit.sigma[len(self._run.names) :] + 1e-300
            self._derived_misses.extend((followed - exact) / sigma)
        return error

    def _real_and_errors(
        self, surrogate: Surrogate, index: int, points: Floats, calls: list[Evaluation]
    ) -> tuple[Floats, Floats]:
        """The real ln L of a mock at some points, and by how much the surrogate's is higher.

        Each call was made at its point or, to share slow values, near it. The real model at the
        point is then the surrogate there, plus what the surrogate misses at the call.
        """
        likes = self._mocks.as_data(index, self._run.likelihoods)
        called = np.array([call.point for call in calls])
        followed = surrogate.log_fixed(points)
        real = followed + [log_fixed(call, likes) for call in calls] - surrogate.log_fixed(called)
        for name, like in likes.items():
            stand_in = surrogate.models[name]
            rows = zip(calls, stand_in.predict(points), stand_in.predict(called), strict=True)
            for i, (call, at_point, at_call) in enumerate(rows):
                mended = _mended(at_point, call.predictions[name], at_call)
                followed[i] += like.log_like(call.params, at_point)
                real[i] += like.log_like(call.params, mended)
        return real, followed - real


def _mended(
    guess: core.Predicted, real: core.Predicted, guess_of_real: core.Predicted
) -> core.Predicted:
    """A prediction of the surrogate, plus what it is known to miss nearby."""
    mean, templates = guess.mean + (real.mean - guess_of_real.mean), guess.templates
    if templates is not None:
        templates = templates + np.subtract(real.templates, guess_of_real.templates)  # type: ignore[arg-type]
    return core.Predicted(mean, templates, real.error)


def _ranks_to_verify(n_mocks: int, n_checked: int) -> list[int]:
    """Ranks from 0 to the last: every one of the first few, then ever wider apart."""
    spaced = np.geomspace(1, n_mocks, n_checked).round().astype(int) - 1
    distinct = np.maximum(spaced, np.arange(n_checked))
    return np.unique(distinct.clip(max=n_mocks - 1)).tolist()
