"""Finite differences of a run, with steps fitted to each parameter's own error bar."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from covlike_cobaya.diagnostics.fitting.terms import LocalModel
from covlike_cobaya.diagnostics.parallel.evaluator import Evaluation, Evaluator
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats import Form
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.joint import JointFit, LinearData, prior_scales
from covlike_cobaya.stats.linear import Noise

#: The step aimed at, in σ with the other parameters fixed: above a theory code's noise.
_STEP = 0.2
#: The first step and the largest, as shares of the prior's width.
_FIRST_STEP, _MOST_STEP = 1e-3, 0.05
_TRIES = 14


@dataclass(frozen=True, eq=False)
class Tangent:
    """A run, linearised. Its parameters are the sampled ones, then the templates' amplitudes."""

    joint: JointFit
    #: For each core likelihood, the derivatives of its model and templates: (n_data, parameters).
    jacobians: dict[str, Floats]
    #: The slope of the log-prior, and minus its second derivatives.
    prior_slope: Floats
    prior_curvature: Floats


class Differencer:
    """Two model calls a parameter, and two for each pair that other likelihoods depend on."""

    def __init__(self, run: Evaluator) -> None:
        self.run, self.scales = run, prior_scales(run.priors)
        #: The errors met on the way, and how many points within the bounds were rejected.
        self.errors: list[InputError] = []
        self.n_rejected = 0
        self._steps = _FIRST_STEP * self.scales
        self._cross: Floats | None = None

    def evaluate(self, points: Any) -> list[Evaluation | None]:
        """The run at points of our own choosing, where an error only closes the way."""
        found = self.run.evaluate(points, "best fit", on_error=self.errors.append)
        for point, result in zip(points, found, strict=True):
            inside = ((point > self.run.lower) & (point < self.run.upper)).all()
            self.n_rejected += result is None and bool(inside)
        return found

    def linearise(self, local: LocalModel, moved: bool) -> Tangent:
        """The run's tangent here. The costly cross terms are kept unless the point ``moved``."""
        pairs, here, count = self._neighbours(local), local.at.point, len(self.scales)
        offsets = np.array([[e.point[i] - here[i] for e in pair] for i, pair in enumerate(pairs)])
        numbers = local.numbers(local.at)
        changes = np.array([[local.numbers(e) for e in pair] for pair in pairs]) - numbers
        slopes, bends = _parabolas(offsets, changes)
        if moved or self._cross is None:
            self._cross = self._cross_terms(local, offsets, changes)
        hessians = self._cross + bends.T[:, None] * np.eye(count)

        point = np.concatenate([here, *(term.amplitudes for term in local.terms.values())])
        priors, data = list(self.run.priors), []
        jacobians: dict[str, Floats] = {}
        embed = np.eye(count, len(point))
        for name, term in local.terms.items():
            moves = [[term.residual - term.residual_at(e) for e in pair] for pair in pairs]
            term.jacobian = _parabolas(offsets, np.array(moves))[0].T
            own = np.eye(len(term.widths), len(point), len(priors))
            jacobians[name] = term.jacobian @ embed + term.templates @ own
            priors += [None if np.isinf(width) else stats.norm(0, width) for width in term.widths]
            white_slopes = term.noise.whiten(jacobians[name])
            data.append(LinearData(term.form, term.noise, term.white, white_slopes))
        steps = np.abs(offsets[:, 0])
        pull = slopes[:, 1] @ embed
        for i, form in enumerate(local.corrected.values(), 2):
            root = _positive_root(hessians[i] / 2, steps) @ embed
            wrapped, missed = _as_data(form, numbers[i], -slopes[:, i] / 2 @ embed, root)
            data, pull = [*data, wrapped], pull + missed
        joint = JointFit(point, priors, data, _positive_root(-hessians[1], steps) @ embed, pull)
        tight = np.concatenate([[], *(term.widths**-2.0 for term in local.terms.values())])
        prior_slope = np.concatenate([slopes[:, 0], -tight * point[count:]])
        return Tangent(joint, jacobians, prior_slope, np.concatenate([-bends[:, 0], tight]))

    def _neighbours(self, local: LocalModel) -> list[list[Evaluation]]:
        """Two points along each parameter, at a step that is adapted until it is about right."""
        here, found = local.at.point, {}
        pending = list(range(len(here)))
        for _ in range(_TRIES):
            steps = np.maximum(self._steps, 64 * np.spacing(np.abs(here)))
            for i, pair in zip(pending[:], self._pairs(here, np.diag(steps)[pending]), strict=True):
                if len(pair) < 2:
                    self._steps[i] = steps[i] / 30
                    continue
                found[i] = pair
                factor = np.clip(_STEP / max(_length(local, pair, i), 1e-300), 1e-3, 1e3)
                self._steps[i] = min(steps[i] * factor, _MOST_STEP * self.scales[i])
                if 0.25 < self._steps[i] / steps[i] < 4:
                    pending.remove(i)
            if not pending:
                break
        for i in set(pending) - set(found):
            why = self.errors[0] if self.errors else self.run.why_rejected(here + np.diag(steps)[i])
            raise InputError(
                f"the posterior is zero on both sides of {self.run.names[i]} = {here[i]:.6g}, so "
                f"the model cannot be linearised there. {why or 'Check its prior.'}"
            )
        return [found[i] for i in range(len(here))]

    def _pairs(self, here: Floats, moves: Floats) -> list[list[Evaluation]]:
        """For each move a point on each side, or two on one side if the other is out of bounds."""
        sides = self.evaluate(np.vstack([here + moves, here - moves]))
        pairs = [[e for e in sides[i :: len(moves)] if e] for i in range(len(moves))]
        short = [pair for pair in pairs if len(pair) == 1]
        further = self.evaluate([2 * pair[0].point - here for pair in short])
        for pair, far in zip(short, further, strict=True):
            pair += [far] if far else []
        return pairs

    def _cross_terms(self, local: LocalModel, offsets: Floats, changes: Floats) -> Floats:
        """The mixed second derivatives of each of the local model's numbers."""
        felt = np.abs(changes[..., 1:]).max(axis=(1, 2)) > 1e-10
        corners = list(itertools.product(itertools.combinations(np.flatnonzero(felt), 2), (0, 1)))
        unit, here = np.eye(len(felt)), local.numbers(local.at)
        points = [local.at.point + offsets[ij, side] @ unit[ij, :] for ij, side in corners]
        sums, counts = np.zeros((len(here), *unit.shape)), np.zeros_like(unit)
        for (ij, side), there in zip(corners, self.evaluate(points), strict=True):
            if there:  # the errors of opposite corners cancel
                excess = local.numbers(there) - here - changes[ij, side].sum(axis=0)
                sums[:, ij[0], ij[1]] += excess / offsets[ij, side].prod()
                counts[ij] += 1
        upper = sums / counts.clip(min=1)
        return upper + upper.transpose(0, 2, 1)


def _parabolas(offsets: Floats, changes: Floats) -> tuple[Floats, Floats]:
    """The first and second derivative at 0 of the parabola through it and two other points."""
    a, b = offsets[..., :1], offsets[..., 1:]
    first, second = changes[..., 0, :] / a, changes[..., 1, :] / b
    return (first * b - second * a) / (b - a), 2 * (second - first) / (b - a)


def _length(local: LocalModel, pair: list[Evaluation], i: int) -> float:
    """A step's length in σ, judged by all that it changes."""
    offsets = np.array([there.point[i] - local.at.point[i] for there in pair])
    changes = np.array([local.numbers(there) for there in pair]) - local.numbers(local.at)
    squares = np.abs(_parabolas(offsets, changes)[1]).sum() * offsets[0] ** 2
    for term, there in itertools.product(local.terms.values(), pair):
        white = term.noise.whiten(term.residual_at(there) - term.residual)
        squares += white**2 @ (1 / (1 + term.noise.known)) / 2
    return float(np.sqrt(squares))


def _positive_root(curvature: Floats, units: Floats) -> Floats:
    """R with RᵀR the part of a matrix that is positive, when parameters are in these units."""
    values, axes = np.linalg.eigh(curvature * np.outer(units, units))
    return np.sqrt(np.where(values > 1e-11, values, 0))[:, None] * axes.T / units


def _as_data(form: Form, chi2: float, drive: Floats, root: Floats) -> tuple[LinearData, Floats]:
    """Made-up data whose χ² is chi2 − 2 drive·δ + |root δ|², and any slope of ln L they miss."""
    lengths = np.linalg.norm(root, axis=0).clip(min=1e-300)
    white = np.linalg.lstsq((root / lengths).T, drive / lengths * root.any(axis=0), rcond=1e-6)[0]
    white *= min(np.sqrt(chi2 / max(white @ white, 1e-300)), 1)
    white = np.append(white, np.sqrt(max(chi2 - white @ white, 0)))
    data = LinearData(form, Noise(np.eye(len(white))), white, np.pad(root, [(0, 1), (0, 0)]))
    return data, data.noise.weights(form, white)[0] * (drive - white @ data.slopes)
