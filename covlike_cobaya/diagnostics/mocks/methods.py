"""The two ways to fit many mocks with few model calls, and how each knows that it has failed."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from covlike_cobaya.diagnostics.mocks.bank import Bank
from covlike_cobaya.diagnostics.mocks.fits import MISSES, REJECTS, Fit, fit_each, n_draws_for
from covlike_cobaya.diagnostics.mocks.mock_data import MockData
from covlike_cobaya.diagnostics.mocks.results import FEW_FLAGGED
from covlike_cobaya.diagnostics.mocks.sampling.proposal import Proposal
from covlike_cobaya.diagnostics.mocks.surrogate.design import Design, Sizes
from covlike_cobaya.diagnostics.mocks.surrogate.linear import linear_parameters
from covlike_cobaya.diagnostics.mocks.surrogate.surrogate import Surrogate
from covlike_cobaya.diagnostics.mocks.surrogate.verification import TOLERANCE, Verifier
from covlike_cobaya.diagnostics.mocks.truth import Truth
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.forecast import Forecast
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.diagnostics.parallel.progress import duration, say

#: So many mocks are tried first, and so many are verified after each round of fits.
_TRIAL_MOCKS = 16
#: If an earlier run has left the calls of a surrogate that passed, one mock is verified for each
#: so many that are fitted, and at most so many. Any doubt brings back the full number.
_FITS_A_CHECK, _CHECKED_AGAIN = 8, 4
#: A bank is filled in so many batches. A surrogate is trained so often if it needs to be, and up to
#: twice as often while each round divides its error by `_PROGRESS`.
_ROUNDS, _PROGRESS = 4, 1.5
#: With an error as large as this, the first round that makes no progress is the last.
_HOPELESS = 10 * TOLERANCE
_BANK_CALLS, _BANK_BYTES = 30_000, 500e6
#: The topic of the note that says where a surrogate's calls were made.
_TOPIC = "surrogate"


def forecast(run: Evaluator, method: str, n_mocks: int) -> Forecast:
    """The calls that a `Fitter` usually makes, and a word on the fits themselves."""
    if method == "bank":
        return Forecast(_BANK_CALLS, _BANK_CALLS, f"Then {n_mocks} mocks are fitted.")
    sizes, n_rounds = Sizes.of(run.is_slow), 3
    to_verify = _TRIAL_MOCKS * n_draws_for(len(run.names)) * 3 // 2
    return Forecast(
        sizes.slow_to_train * sizes.calls_a_slow_value + n_rounds * to_verify,
        sizes.slow_to_train + n_rounds * sizes.slow_to_verify(to_verify, _TRIAL_MOCKS),
        f"Fitting the {n_mocks} mocks then takes from {duration(n_mocks / 100 / run.workers)} to "
        f"{duration(n_mocks / run.workers)}, by how curved their posteriors are.",
    )


class Fitter:
    """What the methods share: the run, the mocks, and the calls made so far.

    Attributes
    ----------
    verifier : Verifier
        It knows how well the surrogate followed the model.
    """

    def __init__(self, run: Evaluator, mocks: MockData, truth: Truth, seed: int) -> None:
        self._run, self._mocks, self._truth = run, mocks, truth
        self._seed, self._rng = seed, np.random.default_rng([seed, 0])
        self._likelihoods = {name: run.likelihoods[name] for name in mocks.rows}
        self._design = Design(run, truth, self._rng)
        self.verifier = Verifier(run, mocks, truth, self._design, self._rng)
        self._is_linear = np.zeros(len(run.names), dtype=bool)
        self._has_passed_before = False
        self._seconds_a_mock = 0.0

    def by_surrogate(self, indices: list[int]) -> dict[int, Fit]:
        """Train a surrogate, and mend it with fresh calls until they agree with it.

        A few mocks go first. If most of them cannot be fitted, the result holds those few alone.
        """
        if not self._train():
            return {}
        trial, others = indices[:_TRIAL_MOCKS], indices[_TRIAL_MOCKS:]
        # If more mocks are to come, a few in doubt can wait for the next surrogate with them.
        fits, doubtful = self._refine(trial, "trial mocks", len(trial) // 2 if others else 0)
        flagged = [index for index, fit in fits.items() if fit.flag]
        failed = {*doubtful, *flagged, *self.verifier.near_rejected(fits)}
        if others and len(failed) <= len(trial) // 2:
            if (seconds := (len(others) + len(doubtful)) * self._seconds_a_mock) > 5:
                say(f"The remaining mocks will take about {duration(seconds)}.")
            more, doubtful = self._refine(doubtful + others, "mocks")
            fits |= more
        for index in doubtful:
            fits[index] = replace(fits[index], flag=MISSES)
        for index in self.verifier.near_rejected(fits):
            fits[index] = replace(fits[index], flag=REJECTS)
        if np.mean([bool(fit.flag) for fit in fits.values()]) <= FEW_FLAGGED:
            self._run.leave_note(_TOPIC, self.verifier.points_called())
        return fits

    def by_bank(self, indices: list[int]) -> dict[int, Fit]:
        """Call the model in batches, each where the mocks that have fewest points need it."""
        batch_size = self._bank_size() // _ROUNDS
        start = Proposal.around(self._truth.centre.point, self._truth.spread_of_fits)
        proposals = [start.with_tails()]
        calls: list[Evaluation] = []
        while True:
            stage = f"batch {len(proposals)} of {_ROUNDS}"
            points = self._design.within_priors(proposals[-1].draw(batch_size, self._rng))
            calls += filter(None, self._run.evaluate(points, f"filling the bank, {stage}"))
            whole = Proposal.joined(proposals, [1] * len(proposals))
            bank = Bank(calls or self.verifier.calls, self._likelihoods, whole, self._truth)
            if len(proposals) == _ROUNDS:
                return self._fit(bank, indices, f"mocks, {stage}")
            # The last batch serves the worst of all the mocks; the others, of the first hundred.
            next_is_last = len(proposals) == _ROUNDS - 1
            tried = self._fit(bank, indices if next_is_last else indices[:100], f"mocks, {stage}")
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

    def _train(self) -> bool:
        """Make a surrogate's first calls; False if the run rejects nearly all of them."""
        run, verifier = self._run, self.verifier
        earlier = run.earlier_notes(_TOPIC)
        self._has_passed_before = bool(earlier) and self._design.is_covered_by(earlier[-1])
        points = earlier[-1] if self._has_passed_before else self._design.training_points()
        verifier.call(points, "training the surrogate")
        if len(verifier.calls) < self._design.sizes.slow_to_train / 4:
            return False
        base = verifier.calls[1].point
        self._is_linear = linear_parameters(run, self._likelihoods, self._truth, base)
        return True

    def _refine(
        self, indices: list[int], which: str, n_may_stay: int = 0
    ) -> tuple[dict[int, Fit], list[int]]:
        """Fit these mocks, and fit those in doubt again on a surrogate that has more calls.

        The result is the fits, and the mocks that are still in doubt. So many of them may stay so.
        """
        fits: dict[int, Fit] = {}
        verifier = self.verifier
        errors: list[float] = []
        for number in range(1, 2 * _ROUNDS + 1):
            if len(indices) <= n_may_stay:
                break
            stage = which if number == 1 else f"{which}, round {number}"
            surrogate = Surrogate(
                self._run, verifier.calls, self._likelihoods, self._truth, self._is_linear
            )
            fits |= self._fit(surrogate, indices, stage)
            sampled = {i: fits[i] for i in indices if len(fits[i].draws)}
            # An error measured on few calls can fall short, so the first rounds ask for half of it.
            limit = TOLERANCE / 2 if number <= 2 else TOLERANCE
            label, n_checked = f"verifying the {stage}", _TRIAL_MOCKS
            if self._has_passed_before:
                n_checked = min(math.ceil(len(sampled) / _FITS_A_CHECK), _CHECKED_AGAIN)
            indices = verifier.doubtful(surrogate, sampled, limit, n_checked, label)
            if indices:
                self._has_passed_before = False
            errors.append(verifier.typical_error)
            if _is_last_round(errors, fits):
                break
        return fits, indices

    def _fit(self, source: Surrogate | Bank, indices: list[int], stage: str) -> dict[int, Fit]:
        # Each task carries the source and the mocks with it, so there are not too many.
        size = math.ceil(len(indices) / max(50, 4 * self._run.workers))
        tasks = [indices[start : start + size] for start in range(0, len(indices), size)]
        work = partial(fit_each, source, self._mocks, self._truth.values, self._seed)
        started = time.perf_counter()
        done = self._run.map_with_model(work, tasks, f"fitting {len(indices)} {stage}")
        self._seconds_a_mock = (time.perf_counter() - started) / len(indices)
        return dict(zip(indices, (fit for fits in done for fit in fits), strict=True))


def _is_last_round(errors: list[float], fits: dict[int, Fit]) -> bool:
    """Whether more calls are of no use. ``errors`` has the surrogate's in each round."""
    if len(errors) < 2:
        return False
    if sum(bool(fit.flag) for fit in fits.values()) > len(fits) / 2:  # The sampler fails.
        return True
    made_progress = errors[-1] < errors[-2] / _PROGRESS
    return not made_progress and (len(errors) >= _ROUNDS or errors[-1] > _HOPELESS)
