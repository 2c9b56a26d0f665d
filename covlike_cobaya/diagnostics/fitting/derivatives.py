"""Finite differences of a run, with steps fitted to each parameter's own error bar."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from covlike_cobaya.core.local import chi2_with_known
from covlike_cobaya.diagnostics.fitting.terms import FIRST_WRAPPED, LOG_PRIOR, LOG_REST, LocalRun
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats import Form
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.joint import JointFit, LinearData, prior_scales
from covlike_cobaya.stats.linear import Noise

#: The step aimed at, in σ with the other parameters fixed: above a theory code's noise.
_STEP = 0.2
#: The first step and the largest, as shares of the prior's width.
_FIRST_STEP, _LARGEST_STEP = 1e-3, 0.05
#: A step is adapted at most so often.
_TRIES = 14
#: Keeps a divisor from being zero.
_TINY = 1e-300

#: For each parameter, two points that differ from the centre in that parameter alone.
_Pairs = list[list[Evaluation]]


@dataclass(frozen=True, eq=False)
class Tangent:
    """A run, linearised. Its parameters are the sampled ones, then the templates' amplitudes."""

    joint: JointFit
    #: For each core likelihood, the derivatives of its model and templates: (n_data, parameters).
    jacobians: dict[str, Floats]
    #: The slope of the log-prior, and minus its second derivatives.
    prior_slope: Floats
    prior_curvature: Floats


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """The derivatives of each of `LocalRun.numbers`, by the sampled parameters."""

    values: Floats  #: (n_numbers,)
    slopes: Floats  #: (n_numbers, n_sampled)
    hessians: Floats  #: (n_numbers, n_sampled, n_sampled)
    steps: Floats  #: (n_sampled,): the sizes of the steps that gave them


class Differencer:
    """Two model calls a parameter, and two for each pair that other likelihoods depend on."""

    def __init__(self, run: Evaluator) -> None:
        self.run, self.scales = run, prior_scales(run.priors)
        #: The errors met on the way, and how many points within the bounds were rejected.
        self.errors: list[InputError] = []
        self.n_rejected = 0
        self._steps = _FIRST_STEP * self.scales
        self._mixed: Floats | None = None

    def evaluate(self, points: Any) -> list[Evaluation | None]:
        """The run at points of our own choosing, where an error only closes the way."""
        found = self.run.evaluate(points, "best fit", on_error=self.errors.append)
        for point, result in zip(points, found, strict=True):
            inside = ((point > self.run.lower) & (point < self.run.upper)).all()
            if inside and result is None:
                self.n_rejected += 1
        return found

    def linearise(self, local: LocalRun, moved: bool) -> Tangent:
        """The run's tangent here. The costly mixed derivatives are kept unless it has ``moved``."""
        pairs = self._neighbours(local)
        offsets = np.array([_offsets(local, pair, i) for i, pair in enumerate(pairs)])
        for term in local.terms.values():
            changes = [[term.residual - term.residual_at(there) for there in p] for p in pairs]
            term.jacobian = _parabolas(offsets, np.array(changes))[0].T
        return _tangent(local, self.run.priors, self._of_numbers(local, pairs, offsets, moved))

    def _of_numbers(
        self, local: LocalRun, pairs: _Pairs, offsets: Floats, moved: bool
    ) -> _Derivatives:
        values = local.numbers(local.at)
        changes = np.array([[local.numbers(there) for there in pair] for pair in pairs]) - values
        slopes, curvatures = _parabolas(offsets, changes)
        if moved or self._mixed is None:
            self._mixed = self._mixed_derivatives(local, offsets, changes)
        hessians = self._mixed + np.array([np.diag(row) for row in curvatures.T])
        return _Derivatives(values, slopes.T, hessians, np.abs(offsets[:, 0]))

    def _neighbours(self, local: LocalRun) -> _Pairs:
        """Two points along each parameter, at a step that is adapted until it is about right."""
        here = local.at.point
        found: dict[int, list[Evaluation]] = {}
        pending = list(range(len(here)))
        for _ in range(_TRIES):
            # A step must not be lost in the rounding of the parameter's value.
            steps = np.maximum(self._steps, 64 * np.spacing(np.abs(here)))
            tried = dict(zip(pending, self._pairs(here, np.diag(steps)[pending]), strict=True))
            for i, pair in tried.items():
                if len(pair) < 2:
                    self._steps[i] = steps[i] / 30
                    continue
                found[i] = pair
                factor = np.clip(_STEP / max(_length_in_sigma(local, pair, i), _TINY), 1e-3, 1e3)
                self._steps[i] = min(steps[i] * factor, _LARGEST_STEP * self.scales[i])
                if 0.25 < self._steps[i] / steps[i] < 4:
                    pending.remove(i)
            if not pending:
                break
        for i in pending:
            if i not in found:
                raise self._hemmed_in(here, i, steps[i])
        return [found[i] for i in range(len(here))]

    def _hemmed_in(self, here: Floats, i: int, step: float) -> InputError:
        beside = here + step * np.eye(len(here))[i]
        why = self.errors[0] if self.errors else self.run.why_rejected(beside)
        return InputError(
            f"the posterior is zero on both sides of {self.run.names[i]} = {here[i]:.6g}, so "
            f"the model cannot be linearised there. {why or 'Check its prior.'}"
        )

    def _pairs(self, here: Floats, moves: Floats) -> _Pairs:
        """For each move a point on each side, or two on one side if the other is out of bounds."""
        found = self.evaluate(np.vstack([here + moves, here - moves]))
        above, below = found[: len(moves)], found[len(moves) :]
        pairs = [[side for side in sides if side] for sides in zip(above, below, strict=True)]
        one_sided = [pair for pair in pairs if len(pair) == 1]
        further = self.evaluate([2 * pair[0].point - here for pair in one_sided])
        for pair, twice_as_far in zip(one_sided, further, strict=True):
            if twice_as_far:
                pair.append(twice_as_far)
        return pairs

    def _mixed_derivatives(self, local: LocalRun, offsets: Floats, changes: Floats) -> Floats:
        """The mixed second derivatives of each number, from two corners for each two parameters."""
        n_sampled, values = len(offsets), local.numbers(local.at)
        # The log-prior has none, so only the parameters that move another number count.
        felt = np.flatnonzero(np.abs(changes[..., LOG_REST:]).max(axis=(1, 2)) > 1e-10)
        corners = [(i, j, side) for i, j in itertools.combinations(felt, 2) for side in (0, 1)]
        points = np.tile(local.at.point, (len(corners), 1))
        for point, (i, j, side) in zip(points, corners, strict=True):
            point[[i, j]] += offsets[[i, j], side]
        sums = np.zeros((len(values), n_sampled, n_sampled))
        counts = np.zeros((n_sampled, n_sampled))
        for (i, j, side), there in zip(corners, self.evaluate(points), strict=True):
            if there:  # the errors of opposite corners cancel
                excess = local.numbers(there) - values - (changes[i, side] + changes[j, side])
                sums[:, i, j] += excess / (offsets[i, side] * offsets[j, side])
                counts[i, j] += 1
        upper = sums / counts.clip(min=1)
        return upper + upper.transpose(0, 2, 1)


def _tangent(local: LocalRun, priors: list[Any], numbers: _Derivatives) -> Tangent:
    """Join the derivatives, with each template's amplitude as one more parameter."""
    terms, n_sampled = local.terms, len(priors)
    amplitudes = np.concatenate([[], *(term.amplitudes for term in terms.values())])
    widths = np.concatenate([[], *(term.widths for term in terms.values())])
    point = np.concatenate([local.at.point, amplitudes])
    priors = priors + [None if np.isinf(width) else stats.norm(0, width) for width in widths]

    def padded(by_sampled: Floats) -> Floats:
        """Derivatives by the sampled parameters, then zeros for the amplitudes."""
        return by_sampled @ np.eye(n_sampled, len(point))

    data, jacobians, start = [], {}, n_sampled
    for name, term in terms.items():
        jacobians[name] = jacobian = padded(term.jacobian)
        jacobian[:, start : start + len(term.widths)] = term.templates
        start += len(term.widths)
        noise = term.local.noise
        data.append(LinearData(term.local.form, noise, term.local.white, noise.whiten(jacobian)))
    pull = padded(numbers.slopes[LOG_REST])
    for i, form in enumerate(local.corrected.values(), FIRST_WRAPPED):
        root = padded(_positive_root(numbers.hessians[i] / 2, numbers.steps))
        wrapped, missed = _as_data(form, numbers.values[i], padded(-numbers.slopes[i] / 2), root)
        data.append(wrapped)
        pull = pull + missed
    rest = padded(_positive_root(-numbers.hessians[LOG_REST], numbers.steps))
    precisions = widths**-2.0
    return Tangent(
        JointFit(point, priors, data, rest, pull),
        jacobians,
        prior_slope=np.concatenate([numbers.slopes[LOG_PRIOR], -precisions * amplitudes]),
        prior_curvature=np.concatenate([-numbers.hessians[LOG_PRIOR].diagonal(), precisions]),
    )


def _offsets(local: LocalRun, pair: list[Evaluation], i: int) -> Floats:
    return np.array([there.point[i] - local.at.point[i] for there in pair])


def _parabolas(offsets: Floats, changes: Floats) -> tuple[Floats, Floats]:
    """The first and second derivative at 0 of the parabola through it and two other points.

    ``offsets`` has the shape (..., 2), and ``changes`` (..., 2, n) for n functions at once.
    """
    a, b = offsets[..., :1], offsets[..., 1:]
    slope_to_a, slope_to_b = changes[..., 0, :] / a, changes[..., 1, :] / b
    return (slope_to_a * b - slope_to_b * a) / (b - a), 2 * (slope_to_b - slope_to_a) / (b - a)


def _length_in_sigma(local: LocalRun, pair: list[Evaluation], i: int) -> float:
    """The length of a step along parameter i, judged by all that it changes."""
    offsets = _offsets(local, pair, i)
    changes = np.array([local.numbers(there) for there in pair]) - local.numbers(local.at)
    _, curvatures = _parabolas(offsets, changes)
    squares = np.abs(curvatures).sum() * offsets[0] ** 2
    for term, there in itertools.product(local.terms.values(), pair):
        noise = term.local.noise
        change = noise.whiten(term.residual_at(there) - term.residual)
        squares += chi2_with_known(noise, change) / len(pair)
    return float(np.sqrt(squares))


def _positive_root(curvature: Floats, units: Floats) -> Floats:
    """R with RᵀR the part of a matrix that is positive, when parameters are in these units."""
    values, axes = np.linalg.eigh(curvature * np.outer(units, units))
    return np.sqrt(np.where(values > 1e-11, values, 0))[:, None] * axes.T / units


def _as_data(form: Form, chi2: float, drive: Floats, root: Floats) -> tuple[LinearData, Floats]:
    """Made-up data whose χ² is chi2 − 2 drive·δ + |root δ|², and any slope of ln L they miss.

    `Corrected` shows its χ² but no residuals. These data let it be treated like the others.
    """
    # Find the residual whose slope, rootᵀ white, is the drive. Columns of unit length keep digits.
    lengths = np.linalg.norm(root, axis=0).clip(min=_TINY)
    wanted = np.where(root.any(axis=0), drive / lengths, 0)
    white = np.linalg.lstsq((root / lengths).T, wanted, rcond=1e-6)[0]
    # It must not hold more χ² than there is. One more bin, which no parameter moves, has the rest.
    white *= min(np.sqrt(chi2 / max(white @ white, _TINY)), 1)
    white = np.append(white, np.sqrt(max(chi2 - white @ white, 0)))
    slopes = np.vstack([root, np.zeros(len(drive))])
    data = LinearData(form, Noise(np.eye(len(white))), white, slopes)
    return data, data.weights[0] * (drive - white @ slopes)
