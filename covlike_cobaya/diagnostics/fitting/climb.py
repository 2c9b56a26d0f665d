"""The way from one start to the nearest peak, by damped Gauss-Newton steps."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from covlike_cobaya.core import Likelihood
from covlike_cobaya.diagnostics.fitting.best_fit import MOST_BLUR, BestFit
from covlike_cobaya.diagnostics.fitting.derivatives import Differencer
from covlike_cobaya.diagnostics.fitting.noise import measure_noise
from covlike_cobaya.diagnostics.fitting.quadratic import Quadratic
from covlike_cobaya.diagnostics.fitting.settling import settle_fast_parameters
from covlike_cobaya.diagnostics.fitting.terms import LocalRun
from covlike_cobaya.diagnostics.fitting.walls import Walls
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.stats.arrays import Floats

_MOST_STEPS, _MOST_PLANES, _MOST_ROUNDS = 60, 12, 5
#: Gains in the log-posterior: one not worth a step, one that counts as standing still, one that is
#: of no practical use, and one after which the costly derivatives are taken again.
_NO_GAIN, _TINY_GAIN, SMALL_GAIN, _LARGE_GAIN = 1e-6, 1e-4, 0.02, 0.5
#: A step may stop short at a wall by this share of its length in error bars, or of that squared.
_SHORTFALL = 0.03
#: Noise is ignored if it moves the best fit by less than this many error bars.
_SMALL_BLUR = 0.03
#: Steps of several error bars would hide any noise, but would miss how the model bends. So noise
#: is taken to move the best fit by at least this share of itself.
_LEAST_MAGNIFICATION = 0.6


class GaveUp(Exception):
    """A climb was ended by its caller."""


class Climb:
    """One climb, with the ``likelihoods`` in place of the run's own.

    ``should_give_up`` is asked about each point on the way.
    """

    def __init__(
        self,
        run: Evaluator,
        likelihoods: Mapping[str, Likelihood],
        should_give_up: Callable[[Evaluation], bool] = lambda at: False,
    ) -> None:
        self._run, self._likelihoods, self._should_give_up = run, likelihoods, should_give_up
        self._differencer = Differencer(run)
        self._damping = 0.0
        #: The model's noise, in error bars, once that is known to matter.
        self._noise = 0.0

    def to_peak(self, start: Evaluation) -> BestFit:
        """Climb. If the model's noise spoils the derivatives, go on with better ones."""
        fit = self._ascend(start)
        if not fit.names:
            return fit
        noise, blur = self._measure_noise(fit)
        # Noise makes error bars seem too small. So each round takes longer steps than the last.
        for _ in range(_MOST_ROUNDS):
            if blur < _SMALL_BLUR:
                break
            self._noise, self._damping = noise, 0.0
            self._align(Quadratic(self._run, fit.tangent), fit.at)
            fit, before = self._ascend(fit.at), blur
            noise, blur = self._measure_noise(fit)
            if fit.converged and before / 2 < blur < MOST_BLUR:
                break
        return replace(fit, converged=fit.converged and blur < MOST_BLUR, blur=blur)

    def _measure_noise(self, fit: BestFit) -> tuple[float, float]:
        """The model's noise at a fit, and how far that may move the fit; both in error bars."""
        local = LocalRun(self._likelihoods, self._run.corrected, fit.at)
        noise = measure_noise(self._run, local, self._differencer.allowed_move)
        try:
            root = fit.posterior.root[: len(fit.names)]
        except np.linalg.LinAlgError:  # Derivatives that are all noise may describe no posterior.
            return noise, math.inf
        return noise, noise * max(self._differencer.magnification(root), _LEAST_MAGNIFICATION)

    def _align(self, quadratic: Quadratic, at: Evaluation) -> None:
        """Turn the axes of the derivatives to suit this posterior, for use at this point."""
        run = self._run
        longest = self._differencer.longest_moves(np.linalg.norm(quadratic.root, axis=1))
        room = np.minimum(at.point - run.floor, run.ceiling - at.point) / longest
        # A parameter near a bound comes late, since few axes then move it.
        order = np.argsort(-room)
        self._differencer.align(quadratic.triangle(order), order, int(sum(room < 1)), self._noise)

    def _ascend(self, at: Evaluation) -> BestFit:
        """Step from ``at`` until nothing is gained."""
        run, differencer = self._run, self._differencer
        gains = [math.inf]  # of each step so far, after one that stands for the start
        while True:
            if self._should_give_up(at):
                raise GaveUp
            local = LocalRun(self._likelihoods, run.corrected, at)
            tangent = differencer.linearise(local, moved=gains[-1] > _LARGE_GAIN + self._slack)
            if not run.names:
                expected_gain = 0.0
                break
            quadratic = Quadratic(run, tangent)
            there, expected_gain = self._step(local, quadratic, gains)
            if there is None:
                break
            gains.append(local.cost(at) - local.cost(there))
            at = replace(there, point=run.wrap(there.point))
            if self._noise:
                self._align(quadratic, at)
        return BestFit(
            names=run.names,
            at=at,
            terms=local.terms,
            data_sets=[*local.terms, *run.corrected],
            tangent=tangent,
            converged=expected_gain < 10 * SMALL_GAIN + self._slack,
            error=str(differencer.errors[0]) if differencer.errors else None,
        )

    def _step(
        self, local: LocalRun, quadratic: Quadratic, gains: list[float]
    ) -> tuple[Evaluation | None, float]:
        """A better point, or None at the end; and the gain that was still to be expected.

        A step that fails is damped, and tried again.
        """
        walls, cost = Walls(self._run, quadratic, local.at), local.cost(local.at)
        _, expected_gain = quadratic.step(damping=0.0)
        for attempt in range(16):
            if self._has_ended(expected_gain, gains):
                break
            if attempt >= 2 and expected_gain < SMALL_GAIN + self._slack:
                break
            there = self._allowed_step(local, quadratic, walls)
            if walls.planes:
                _, expected_gain = quadratic.step(0.0, walls.planes)
            has_fast = not self._run.is_slow.all()
            if there and has_fast and cost - local.cost(there) < expected_gain - SMALL_GAIN:
                there = settle_fast_parameters(self._run, quadratic, local.cost, there)
            if there and local.cost(there) < cost + self._slack:
                if self._has_ended(expected_gain, gains):
                    break
                self._damping /= 30
                return there, expected_gain
            self._damping = max(10 * self._damping, 1e-6)
        return None, expected_gain

    def _allowed_step(
        self, local: LocalRun, quadratic: Quadratic, walls: Walls
    ) -> Evaluation | None:
        """The run at the quadratic's maximum. Each wall that is met on the way is added to it."""
        while True:
            point, _ = quadratic.step(self._damping, walls.planes)
            ends = self._differencer.evaluate(self._ends_of_step(quadratic.point, point))
            if allowed := [there for there in ends if there and walls.is_before(there)]:
                return min(allowed, key=local.cost)
            n_known = len(walls.planes)
            last_allowed = walls.add(point)
            # Beside a curved wall, every step along a plane ends just outside.
            shortfall = quadratic.distance_to(quadratic.point + point - last_allowed)
            length = quadratic.distance_to(point)
            is_near = shortfall < _SHORTFALL * min(length, length**2)
            if is_near or len(walls.planes) == n_known or len(walls.planes) >= _MOST_PLANES:
                return self._differencer.evaluate([last_allowed])[0]

    def _ends_of_step(self, here: Floats, point: Floats) -> list[Floats]:
        """The point, and one just before it if the step lands on a bound.

        The posterior can plunge at the very bound, as it does for a weight of 0.
        """
        on_bound = (point == self._run.floor) | (point == self._run.ceiling)
        if (on_bound & (point != here)).any():
            return [point, here + 0.999 * (point - here)]
        return [point]

    def _has_ended(self, expected_gain: float, gains: list[float]) -> bool:
        if expected_gain < _NO_GAIN or len(gains) > _MOST_STEPS:
            return True
        if self._noise:  # Noisy slopes promise about this much even at the very peak.
            promised = len(self._run.names) * (_SMALL_BLUR**2 + self._noise**2)
            return expected_gain < promised and gains[-1] < self._slack
        return expected_gain < SMALL_GAIN and gains[-1] < _TINY_GAIN

    @property
    def _slack(self) -> float:
        """A change in the log-posterior that the model's noise can hide."""
        return 4 * self._noise
