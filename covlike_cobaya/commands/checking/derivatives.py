"""Finite differences of a run, with steps fitted to each parameter's own error bar."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from covlike_cobaya.commands.checking.probe import Evaluation, Probe
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats

#: The step aimed at, in σ with the other parameters fixed: above a theory code's noise.
_STEP = 0.2
#: The first step and the largest, as shares of the prior's width.
_FIRST_STEP, _MOST_STEP = 1e-3, 0.05
_TRIES = 14


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Slopes and curvatures by the sampled parameters, with template amplitudes held fixed."""

    #: For each of our likelihoods, the model's derivatives: (n_data, parameters).
    jacobians: list[Floats]
    #: Of `Evaluation.log_prior`, and of `Evaluation.log_other`. A curvature is minus the Hessian.
    prior_slope: Floats
    prior_curvature: Floats
    other_slope: Floats
    other_curvature: Floats


class Differencer:
    """Two model calls a parameter, and two for each pair that other likelihoods depend on."""

    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        self._steps = _FIRST_STEP * probe.scales
        self._cross: Floats | None = None

    def __call__(self, at: Evaluation, amplitudes: Sequence[Floats], moved: bool) -> Derivatives:
        """The derivatives here. The costly cross terms are kept unless the point ``moved`` far."""
        pairs = [self._neighbours(at, amplitudes, i) for i in range(len(at.point))]
        offsets = np.array([[e.point[i] - at.point[i] for e in p] for i, p in enumerate(pairs)])
        changes = np.array([[_change(e, at, amplitudes) for e in pair] for pair in pairs])
        slopes, curvatures = _parabolas(offsets, changes)
        if moved or self._cross is None:
            self._cross = self._cross_terms(at, offsets, changes[..., -1])
        ends = np.cumsum([len(piece.residual) for piece in at.pieces])
        return Derivatives(
            np.split(-slopes.T, ends)[:-1],
            slopes[:, -2],
            curvatures[:, -2],
            slopes[:, -1],
            np.diag(curvatures[:, -1]) + self._cross,
        )

    def _neighbours(self, at: Evaluation, amplitudes: Sequence[Floats], i: int) -> list[Evaluation]:
        probe, found = self._probe, None
        for _ in range(_TRIES):
            step = max(self._steps[i], 64 * np.spacing(abs(at.point[i])))
            pair = self._pair(at, i, step)
            if pair is None:
                self._steps[i] = step / 30
                continue
            found, size = pair, _size(probe, at, amplitudes, pair, i)
            wanted = step * np.clip(_STEP / max(size, 1e-300), 1e-3, 1e3)
            self._steps[i] = min(wanted, _MOST_STEP * probe.scales[i])
            if 0.25 < self._steps[i] / step < 4:
                break
        if found is None:
            raise InputError(
                f"the posterior is zero on both sides of {probe.names[i]} = {at.point[i]:.6g}, so "
                f"the model cannot be linearised there. {probe.failure or 'Check its prior.'}"
            )
        return found

    def _pair(self, at: Evaluation, i: int, step: float) -> list[Evaluation] | None:
        """A point on each side, or two on one side if the other is out of bounds."""
        unit = step * np.eye(len(at.point))[i]
        up, down = self._probe(at.point + unit), self._probe(at.point - unit)
        if up and down:
            return [up, down]
        near = up or down
        far = near and self._probe(2 * near.point - at.point)
        return [near, far] if near and far else None

    def _cross_terms(self, at: Evaluation, offsets: Floats, changes: Floats) -> Floats:
        cross = np.zeros((len(offsets), len(offsets)))
        felt = np.flatnonzero(np.abs(changes).max(axis=1) > 1e-10)
        for i, j in itertools.combinations(felt, 2):
            estimates = []
            for side in 0, 1:  # the errors of opposite corners cancel
                corner = at.point.copy()
                corner[[i, j]] += offsets[[i, j], side]
                if there := self._probe(corner):
                    excess = there.log_other - at.log_other - changes[[i, j], side].sum()
                    estimates.append(-excess / offsets[[i, j], side].prod())
            cross[i, j] = cross[j, i] = np.mean(estimates) if estimates else 0.0
        return cross


def _change(there: Evaluation, here: Evaluation, amplitudes: Sequence[Floats]) -> Floats:
    """Of every residual, then of the log-prior, then of the rest."""
    parts = zip(there.pieces, here.pieces, amplitudes, strict=True)
    logs = [there.log_prior - here.log_prior, there.log_other - here.log_other]
    return np.concatenate([*(new.after(b) - old.after(b) for new, old, b in parts), logs])


def _parabolas(offsets: Floats, changes: Floats) -> tuple[Floats, Floats]:
    """The slope and curvature at 0 of the parabola through it and two other points."""
    a, b = offsets[..., :1], offsets[..., 1:]
    first, second = changes[..., 0, :] / a, changes[..., 1, :] / b
    return (first * b - second * a) / (b - a), 2 * (first - second) / (b - a)


def _size(
    probe: Probe, at: Evaluation, amplitudes: Sequence[Floats], pair: list[Evaluation], i: int
) -> float:
    """A step's length in σ, judged by all that it changes."""
    offsets = np.array([there.point[i] - at.point[i] for there in pair])
    changes = np.array([_change(there, at, amplitudes) for there in pair])
    squares = np.abs(_parabolas(offsets, changes[:, -2:])[1]).sum() * offsets[0] ** 2
    ends = np.cumsum([len(piece.residual) for piece in at.pieces])
    for subject, part in zip(probe.subjects, np.split(changes.T, ends)[:-1], strict=True):
        squares += (1 / (1 + subject.noise.known) @ subject.noise.whiten(part) ** 2).mean()
    return math.sqrt(squares)
