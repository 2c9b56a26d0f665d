"""Finite differences of a run, with steps fitted to each parameter's own error bar.

The steps go along *axes*. At first each axis is one parameter. But where parameters are nearly
degenerate, the difference between their derivatives is small, and a model's noise swamps it. The
axes are then turned, so that one of them runs along each degeneracy.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import solve_triangular

from covlike_cobaya.core.local import chi2_with_known
from covlike_cobaya.diagnostics.fitting.terms import (
    FIRST_WRAPPED,
    LOG_COVARIANCE,
    LOG_REST,
    LocalRun,
)
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import CLIFF, Evaluation
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats import Form
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.joint import JointFit, LinearData
from covlike_cobaya.stats.linear import Noise

#: The step aimed at, in σ. For a noisy model it is amply above the noise if that keeps it
#: within 1σ, and well above the noise in any case.
_STEP, _AMPLY_OVER_NOISE, _WELL_OVER_NOISE = 0.2, 50, 10
#: The first step, and the largest for each σ aimed at, as shares of the prior's width.
_FIRST_STEP, _LARGEST_STEP = 1e-3, 0.25
#: A step is adapted at most so often.
_TRIES = 14
#: Keeps a divisor from being zero.
_TINY = 1e-300

#: For each axis, two points that lie along it from the centre.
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
    """The derivatives of each of `LocalRun.numbers`, along the axes."""

    values: Floats  #: (n_numbers,)
    slopes: Floats  #: (n_numbers, n_sampled)
    hessians: Floats  #: (n_numbers, n_sampled, n_sampled)
    steps: Floats  #: (n_sampled,): the sizes of the steps that gave them


class Differencer:
    """Two model calls a parameter, and two for each pair that other likelihoods depend on.

    Attributes
    ----------
    errors
        Those met on the way that would stop a chain.
    allowed_move
        A short move from the last centre, along which the run is likely to reject no point.
    """

    allowed_move: Floats

    def __init__(self, run: Evaluator) -> None:
        self.run = run
        self.errors: list[InputError] = []
        #: Column i moves parameter i by 1, and perhaps others with it. Then that matrix's inverse.
        self._axes = self._to_axes = np.eye(len(run.names))
        self._aim = _STEP
        #: Along each axis, the step to try next and the one last taken.
        self._steps = _FIRST_STEP * self.run.prior_scales
        self._last_steps = self._steps.copy()
        self._mixed: Floats | None = None

    def evaluate(self, points: Any) -> list[Evaluation | None]:
        """The run at points of our own choosing, where an error only closes the way."""
        return self.run.evaluate(points, "best fit", on_error=self.errors.append)

    def linearise(self, local: LocalRun, moved: bool) -> Tangent:
        """The run's tangent here. The costly mixed derivatives are kept unless it has ``moved``."""
        here = local.at.point
        priors = self.run.priors_about(here)
        pairs = self._neighbours(local, priors)
        offsets = np.reshape([_offsets(local, pair, i) for i, pair in enumerate(pairs)], (-1, 2))
        self._last_steps = np.abs(offsets[:, 0])
        self.allowed_move = self._axes @ offsets[:, 0] / max(len(here), 1)
        for term in local.terms.values():
            changes = [[term.residual - term.residual_at(there) for there in p] for p in pairs]
            slopes, _ = _parabolas(offsets, np.reshape(changes, (-1, 2, len(term.residual))))
            term.jacobian = slopes.T @ self._to_axes
        of_priors = np.reshape(list(map(_prior_parabola, priors, here, offsets)), (-1, 2))
        numbers = self._of_numbers(local, pairs, offsets, moved)
        return _tangent(local, priors, of_priors, numbers, self._to_axes)

    def magnification(self, root: Floats) -> float:
        """The most steps that go into one error bar of a posterior with covariance root rootᵀ.

        The model's noise is magnified so many times in the last tangent.
        """
        return float(np.linalg.norm(self._to_axes @ root / self._last_steps[:, None], 2))

    def longest_moves(self, sigma: Floats) -> Floats:
        """The most that a step moves each parameter, if these are their error bars."""
        return np.minimum(sigma, _LARGEST_STEP * self.run.prior_scales)

    def align(self, triangle: Floats, order: Indices, n_at_bounds: int, noise: float) -> None:
        """Turn the axes so that the posterior has no correlation between them.

        ``triangle`` is from `Quadratic.triangle`, for the parameters in this ``order``. The last
        ``n_at_bounds`` of them are near a bound, so no axis but its own may move one.
        """
        unit = triangle / triangle.diagonal()[:, None]
        first_at_bound = len(order) - n_at_bounds
        unit[first_at_bound:, first_at_bound:] = np.eye(n_at_bounds)
        axes = solve_triangular(unit, np.eye(len(order)), unit_diagonal=True)
        back = np.argsort(order)
        self._axes, self._to_axes = axes[np.ix_(back, back)], unit[np.ix_(back, back)]
        self._aim = max(_STEP, min(_AMPLY_OVER_NOISE * noise, 1.0), _WELL_OVER_NOISE * noise)
        steps = self._aim / np.linalg.norm(triangle @ axes, axis=0)[back]
        self._steps = np.minimum(steps, self._largest_steps())
        self._mixed = None

    def _largest_steps(self) -> Floats:
        """No step may take any parameter across more than a share of its prior."""
        per_width = (np.abs(self._axes) / self.run.prior_scales[:, None]).max(axis=0, initial=0)
        return _LARGEST_STEP * min(self._aim, 1.0) / per_width

    def _of_numbers(
        self, local: LocalRun, pairs: _Pairs, offsets: Floats, moved: bool
    ) -> _Derivatives:
        values = local.numbers(local.at)
        numbers = [[local.numbers(there) for there in pair] for pair in pairs]
        changes = np.reshape(numbers, (-1, 2, len(values))) - values
        slopes, curvatures = _parabolas(offsets, changes)
        if moved or self._mixed is None:
            self._mixed = self._mixed_derivatives(local, offsets, changes)
        hessians = self._mixed + np.array([np.diag(row) for row in curvatures.T])
        return _Derivatives(values, slopes.T, hessians, np.abs(offsets[:, 0]))

    def _neighbours(self, local: LocalRun, priors: list[Any]) -> _Pairs:
        """Two points along each axis, at a step that is adapted until it is about right."""
        here = local.at.point
        largest = self._largest_steps()
        found: dict[int, list[Evaluation]] = {}
        pending = list(range(len(here)))
        for _ in range(_TRIES):
            if not pending:
                break
            # A step must not be lost in the rounding of the parameter's value.
            steps = np.maximum(self._steps, 64 * np.spacing(np.abs(here)))
            moves = (self._axes * steps).T[pending]
            for i, pair in zip(pending.copy(), self._pairs(local.at, moves), strict=True):
                if len(pair) < 2:
                    self._steps[i] = steps[i] / 5
                    if i in found:  # A longer step met a wall, so the last one stands.
                        pending.remove(i)
                    continue
                found[i] = pair
                length = max(_length_in_sigma(local, priors[i], pair, i), _TINY)
                self._steps[i] = min(steps[i] * np.clip(self._aim / length, 1e-3, 1e3), largest[i])
                if 0.25 < self._steps[i] / steps[i] < 4:
                    pending.remove(i)
        for i in pending:
            if i not in found:
                raise self._hemmed_in(here, i, steps[i])
        return [found[i] for i in range(len(here))]

    def _hemmed_in(self, here: Floats, i: int, step: float) -> InputError:
        beside = here + step * self._axes[:, i]
        why = self.errors[0] if self.errors else self.run.why_rejected(beside)
        return InputError(
            f"the posterior is zero on both sides of {self.run.names[i]} = {here[i]:.6g}, so "
            f"the model cannot be linearised there. {why or 'Check its prior.'}"
        )

    def _beside(self, centre: Evaluation, points: Any) -> list[Evaluation | None]:
        """`evaluate`, with None too where a cliff parts a point from the centre."""
        return [
            there if there and abs(there.log_other - centre.log_other) < CLIFF else None
            for there in self.evaluate(points)
        ]

    def _pairs(self, centre: Evaluation, moves: Floats) -> _Pairs:
        """For each move a point on each side, or two on one side if the other is out of bounds."""
        here = centre.point
        found = self._beside(centre, np.vstack([here + moves, here - moves]))
        above, below = found[: len(moves)], found[len(moves) :]
        pairs = [[side for side in sides if side] for sides in zip(above, below, strict=True)]
        one_sided = [pair for pair in pairs if len(pair) == 1]
        further = self._beside(centre, [2 * pair[0].point - here for pair in one_sided])
        for pair, twice_as_far in zip(one_sided, further, strict=True):
            if twice_as_far:
                pair.append(twice_as_far)
        return pairs

    def _mixed_derivatives(self, local: LocalRun, offsets: Floats, changes: Floats) -> Floats:
        """The mixed second derivatives of each number, from two corners for each two axes."""
        n_sampled, values = len(offsets), local.numbers(local.at)
        felt = np.flatnonzero(np.abs(changes).max(axis=(1, 2)) > 1e-10)
        corners = [(i, j, side) for i, j in itertools.combinations(felt, 2) for side in (0, 1)]
        points = np.tile(local.at.point, (len(corners), 1))
        for point, (i, j, side) in zip(points, corners, strict=True):
            point += self._axes[:, [i, j]] @ offsets[[i, j], side]
        sums = np.zeros((len(values), n_sampled, n_sampled))
        counts = np.zeros((n_sampled, n_sampled))
        for (i, j, side), there in zip(corners, self._beside(local.at, points), strict=True):
            if there:  # the errors of opposite corners cancel
                excess = local.numbers(there) - values - (changes[i, side] + changes[j, side])
                sums[:, i, j] += excess / (offsets[i, side] * offsets[j, side])
                counts[i, j] += 1
        upper = sums / counts.clip(min=1)
        return upper + upper.transpose(0, 2, 1)


def _tangent(
    local: LocalRun, priors: list[Any], of_priors: Floats, numbers: _Derivatives, to_axes: Floats
) -> Tangent:
    """Join the derivatives, with each template's amplitude as one more parameter.

    ``of_priors`` holds the `_prior_parabola` of each of the ``priors``.
    """
    terms, n_sampled = local.terms, len(priors)
    amplitudes = np.concatenate([[], *(term.amplitudes for term in terms.values())])
    widths = np.concatenate([[], *(term.widths for term in terms.values())])
    point = np.concatenate([local.at.point, amplitudes])
    priors = priors + [None if np.isinf(width) else stats.norm(0, width) for width in widths]

    # These add zeros for the amplitudes to derivatives by the sampled parameters, or along axes.
    from_sampled = np.eye(n_sampled, len(point))
    from_axes = to_axes @ from_sampled

    jacobians: dict[str, Floats] = {}
    data, start = [], n_sampled
    for name, term in terms.items():
        jacobians[name] = jacobian = term.jacobian @ from_sampled
        jacobian[:, start : start + len(term.widths)] = term.templates
        start += len(term.widths)
        noise = term.local.noise
        data.append(LinearData(term.local.form, noise, term.local.white, noise.whiten(jacobian)))
    pull = (numbers.slopes[LOG_REST] + numbers.slopes[LOG_COVARIANCE]) @ from_axes
    for i, form in enumerate(local.corrected.values(), FIRST_WRAPPED):
        root = _positive_root(numbers.hessians[i] / 2, numbers.steps) @ from_axes
        drive = -numbers.slopes[i] @ from_axes / 2
        wrapped, missed = _as_data(form, numbers.values[i], drive, root)
        data.append(wrapped)
        pull = pull + missed
    rest = _positive_root(-numbers.hessians[LOG_REST], numbers.steps) @ from_axes
    varying = _positive_root(-numbers.hessians[LOG_COVARIANCE], numbers.steps) @ from_axes
    precisions = widths**-2.0
    return Tangent(
        JointFit(point, priors, data, rest, pull, varying),
        jacobians,
        prior_slope=np.concatenate([of_priors[:, 0], -precisions * amplitudes]),
        prior_curvature=np.concatenate([-of_priors[:, 1], precisions]),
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


def _prior_parabola(prior: Any, value: float, offsets: Floats) -> Floats:
    """The first and second derivative of one parameter's log-prior."""
    logs = prior.logpdf(value + np.append(0, offsets))
    return np.concatenate(_parabolas(offsets, logs[1:, None] - logs[0]))


def _length_in_sigma(local: LocalRun, prior: Any, pair: list[Evaluation], i: int) -> float:
    """The length of a step along axis i, judged by all that it changes."""
    offsets = _offsets(local, pair, i)
    changes = np.array([local.numbers(there) for there in pair]) - local.numbers(local.at)
    _, curvatures = _parabolas(offsets, changes)
    _, of_prior = _prior_parabola(prior, local.at.point[i], offsets)
    squares = (np.abs(curvatures).sum() + abs(of_prior)) * offsets[0] ** 2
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
    wanted = np.where(root.any(axis=0), drive, 0) / lengths
    white = np.linalg.lstsq((root / lengths).T, wanted, rcond=1e-6)[0]
    # It must not hold more χ² than there is. One more bin, which no parameter moves, has the rest.
    if white @ white > chi2:
        white *= np.sqrt(chi2 / (white @ white))
    white = np.append(white, np.sqrt(max(chi2 - white @ white, 0)))
    slopes = np.vstack([root, np.zeros(len(drive))])
    data = LinearData(form, Noise(np.eye(len(white))), white, slopes)
    return data, data.weights[0] * (drive - white @ slopes)
