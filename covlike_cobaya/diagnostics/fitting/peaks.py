"""The ends of several climbs: which is the highest, and which others are peaks of their own."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from covlike_cobaya.core import Likelihood
from covlike_cobaya.diagnostics.fitting.best_fit import BestFit, OtherPeak
from covlike_cobaya.diagnostics.fitting.climb import SMALL_GAIN, Climb, GaveUp
from covlike_cobaya.diagnostics.fitting.quadratic import Quadratic
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.periodic import nearest_to

#: A point belongs to a peak if it is within this many error bars of it.
_WIDTH = 2.0
#: Two peaks are separate if the log-posterior between them dips by more than this.
_DIP = 2.5
#: Climbs that end at heights further apart than this have not reached the same peak.
_SAME_HEIGHT = 0.2
#: A climb from between two peaks has gone back to one if it ends within this share of the way.
_BACK = 0.03
#: A peak matters if it holds this much probability, beside the highest one's.
_LEAST_MASS = 0.01
#: At most so many peaks are reported, and the way to each is divided at most so often.
_MOST_REPORTED, _MOST_DIVISIONS = 3, 5


class _End:
    """Where a climb ended."""

    def __init__(self, run: Evaluator, fit: BestFit, height: float) -> None:
        self.fit, self.height = fit, height
        self._quadratic = Quadratic(run, fit.tangent)
        self.lone_sigma = self._quadratic.lone_sigma

    def holds(self, at: Evaluation) -> bool:
        return self._quadratic.distance_to(at.point) < _WIDTH

    @property
    def log_mass(self) -> float:
        """The logarithm of its probability, less a constant: its height times its volume."""
        return self.height + np.linalg.slogdet(self.fit.posterior.root)[1]


class Peaks:
    """The peaks of a run's posterior, with ``likelihoods`` in place of its own."""

    def __init__(
        self, run: Evaluator, likelihoods: Mapping[str, Likelihood], first: BestFit
    ) -> None:
        self._run, self._likelihoods = run, likelihoods
        self._best = _End(run, first, self._height(first.at))
        self._ends = [self._best]

    @property
    def highest(self) -> BestFit:
        """The best fit so far. Of peaks that are equally high, it is the first that was found."""
        return self._best.fit

    @property
    def points(self) -> Floats:
        """Where the climbs have ended, the highest first. Ends on one peak are given once."""
        distinct = [self._best]
        for end in self._ends:
            if end.fit.converged and not any(other.holds(end.fit.at) for other in distinct):
                distinct.append(end)
        return np.array([end.fit.point for end in distinct])

    def is_at_highest(self, at: Evaluation) -> bool:
        """Whether a point is within a few error bars of the best fit so far."""
        return self._best.holds(at)

    @property
    def may_be_many(self) -> bool:
        """Whether the climbs so far are a reason to make more."""
        heights = [end.height for end in self._ends if end.fit.converged]
        if not self.highest.converged or max(heights) - min(heights) > _SAME_HEIGHT:
            return True
        # An amplitude at its bound of zero hides the phase or position that goes with it.
        point, joint = self.highest.point, self.highest.tangent.joint
        is_on_bound = (point == self._run.floor) | (point == self._run.ceiling)
        is_felt = np.vstack([joint.rows, joint.rows_of_data]).any(axis=0)
        return bool(is_on_bound.any() and not is_felt.all())

    def climb_from(self, start: Evaluation, most_effort: int) -> None:
        """Climb, unless that leads to a known peak, or the run's ``effort`` passes a limit."""

        def should_give_up(at: Evaluation) -> bool:
            height = self._height(at)
            return self._run.effort > most_effort or any(
                end.fit.converged and -SMALL_GAIN < end.height - height < _DIP and end.holds(at)
                for end in self._ends
            )

        end = self._climb(start, should_give_up)
        if end is None:
            return
        self._ends.append(end)
        gain = end.height - self._best.height
        is_surer = end.fit.converged and not self.highest.converged
        if gain > SMALL_GAIN or (is_surer and gain > -SMALL_GAIN):
            self._best = end

    def others(self) -> list[OtherPeak]:
        """The peaks, beside the highest, that hold enough probability to matter."""
        best = self._best
        candidates = [end for end in self._ends if end.fit.converged and not best.holds(end.fit.at)]
        candidates = [end for end in candidates if self._matters(end)]
        candidates.sort(key=lambda end: -end.height)
        found: list[_End] = []
        for candidate in candidates[:_MOST_REPORTED]:
            peak = self._beyond_a_dip(candidate)
            if peak and self._matters(peak) and not any(end.holds(peak.fit.at) for end in found):
                found.append(peak)
        return [self._described(end) for end in found]

    def _described(self, end: _End) -> OtherPeak:
        best, names = self._best, end.fit.names
        moves = nearest_to(best.fit.point, end.fit.point, self._run.periods) - best.fit.point
        in_sigma = np.abs(moves) / best.fit.sigma
        differs = in_sigma >= min(_WIDTH, in_sigma.max())
        return OtherPeak(
            point=dict(zip(names, end.fit.point.tolist(), strict=True)),
            lower_by=max(best.height - end.height, 0.0),
            differs_in=[name for i, name in enumerate(names) if differs[i]],
        )

    def _matters(self, end: _End) -> bool:
        return end.log_mass - self._best.log_mass > math.log(_LEAST_MASS)

    def _beyond_a_dip(self, end: _End) -> _End | None:
        """This peak or one on the way to it, if a dip parts it from the highest; otherwise None.

        Climbs also end in different places on one curved ridge. We tell by climbing from a point
        between two ends: on a ridge that reaches a new place, which is just as high.
        """
        best = self._best
        for _ in range(_MOST_DIVISIONS):
            here = best.fit.point
            there = nearest_to(here, end.fit.point, self._run.periods)
            # Not the very middle, where a third peak of an evenly spaced row would stand.
            point = 0.6 * here + 0.4 * there
            (between,) = self._run.evaluate([point], on_error=lambda error: None)
            if between and self._height(between) > end.height - _DIP:
                return None
            reached = self._climb(between, lambda at: False) if between else None
            if reached is None or reached.height < end.height - _DIP:
                return end
            way = (there - here) / best.lone_sigma
            moved = nearest_to(point, reached.fit.point, self._run.periods) - here
            if not _BACK < way @ (moved / best.lone_sigma) / (way @ way) < 1 - _BACK:
                return end
            end = reached
        return None

    def _climb(self, start: Evaluation, give_up: Callable[[Evaluation], bool]) -> _End | None:
        try:
            fit = Climb(self._run, self._likelihoods, give_up).to_peak(start)
        except (GaveUp, InputError):  # A start of our own choosing may lie where the model fails.
            return None
        return _End(self._run, fit, self._height(fit.at))

    def _height(self, at: Evaluation) -> float:
        """The log-posterior."""
        ours = sum(
            like.counted(at.predictions[name]).log_like(at.params, at.predictions[name])
            for name, like in self._likelihoods.items()
        )
        return at.log_prior + at.log_other + ours
