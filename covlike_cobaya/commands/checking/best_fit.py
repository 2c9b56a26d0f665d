"""The run's best fit, by Gauss-Newton steps within the priors' bounds.

Each form is replaced, step by step, by the Gaussian with its slope. Template amplitudes are solved
for at every point, and follow the sampled parameters in every vector here.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from covlike_cobaya.commands.checking.derivatives import Derivatives, Differencer
from covlike_cobaya.commands.checking.probe import Evaluation, Piece, Probe, Subject
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.joint import JointFit, LinearData
from covlike_cobaya.stats.linear import unit_basis

_MOST_STEPS, _MOST_RESTARTS = 60, 3
#: Gains in the log-posterior: one not worth a step, and one that a theory's noise can hide.
_NO_GAIN, _SMALL_GAIN = 1e-6, 0.02


@dataclass(frozen=True, eq=False)
class BestFit:
    """The run, linearised at its best fit."""

    joint: JointFit
    at: Evaluation
    amplitudes: list[Floats]
    #: For each of our likelihoods, the derivatives of its model with the templates.
    jacobians: list[Floats]
    converged: bool


def find_best_fit(probe: Probe, rng: np.random.Generator) -> BestFit:
    """Climb from the refs to a maximum of the posterior; if it is a poor one, try elsewhere."""
    first = probe.start(rng, 0.05)
    best = _climb(probe, first)
    for _ in range(_MOST_RESTARTS):
        pairs = zip(probe.subjects, best.joint.data, strict=True)
        if best.converged and not any(s.grossly_misfits(data.white) for s, data in pairs):
            break
        with suppress(InputError):  # a start of our own choosing may lie where the model fails
            start = probe.start(rng, 0.45)
            if not np.array_equal(start.point, first.point):
                best = max(best, _climb(probe, start), key=lambda fit: fit.at.log_posterior)
    return best


def _climb(probe: Probe, at: Evaluation) -> BestFit:
    differencer = Differencer(probe)
    damping, gains = 0.0, [np.inf]
    while True:
        weights = [_weights(s, piece) for s, piece in zip(probe.subjects, at.pieces, strict=True)]
        amplitudes, cost = _profile(probe, at, weights)
        found = differencer(at, amplitudes, moved=gains[-1] > 0.5)
        joint, jacobians = _linearise(probe, at, amplitudes, found)
        quadratic = _Quadratic(probe, joint, weights, found)
        hope = quadratic.step(0.0)[1]
        # Small gains mean the end if little more is hoped for, or if an edge is in the way.
        blocked = probe.n_rejected or probe.failure
        stalled = gains[-1] < 1e-4 if hope < _SMALL_GAIN else blocked and max(gains[-3:]) < 1e-4
        if hope < _NO_GAIN or stalled or len(gains) > _MOST_STEPS:
            break
        for _ in range(2 if hope < _SMALL_GAIN else 16):
            there = probe(quadratic.step(damping)[0])
            gain = cost - _profile(probe, there, weights)[1] if there else -np.inf
            if there and gain > 0:
                at, damping = there, damping / 30
                gains.append(gain)
                break
            damping = max(10 * damping, 1e-6)
        else:
            break
    return BestFit(joint, at, amplitudes, jacobians, hope < 10 * _SMALL_GAIN)


def nonlinearity(probe: Probe, fit: BestFit, root: Floats) -> float | None:
    """How far our models leave their tangent, in the data's σ, when a parameter moves by its own.

    The other parameters follow as the covariance ``root`` ``root``ᵀ says.
    """
    count, distances = len(probe.names), []
    for row in root[:count]:
        for sign in -1, 1:
            move = sign * root @ row / np.linalg.norm(row)
            if not (there := probe(fit.at.point + move[:count])):
                continue
            squares, start = 0.0, count
            for data, piece, best in zip(fit.joint.data, there.pieces, fit.amplitudes, strict=True):
                white = data.noise.whiten(piece.after(best + move[start : start + len(best)]))
                gap = white - data.white + data.slopes @ move
                squares += data.noise.weights(data.form, data.white) @ gap**2
                start += len(best)
            distances.append(float(np.sqrt(squares)))
    return max(distances, default=None)


def _amplitudes(subject: Subject, piece: Piece, weights: Floats) -> tuple[Floats, Floats]:
    """The best template amplitudes under these weights, and the whitened residual they leave."""
    white = subject.noise.whiten(piece.residual)
    if not len(piece.sigma):
        return piece.sigma, white
    templates, roots = subject.noise.whiten(piece.templates), np.sqrt(weights)
    weighted = templates * roots[:, None]
    basis = unit_basis(np.vstack([weighted, np.diag(1 / piece.sigma)]))[0]
    best = basis @ ((white * roots) @ (weighted @ basis))
    return best, white - templates @ best


def _weights(subject: Subject, piece: Piece) -> Floats:
    weights: Floats = np.ones(len(piece.residual))
    for _ in range(5 if len(piece.sigma) else 1):  # weights and amplitudes depend on each other
        weights = subject.noise.weights(subject.form, _amplitudes(subject, piece, weights)[1])
    return weights


def _profile(probe: Probe, at: Evaluation, weights: Sequence[Floats]) -> tuple[list[Floats], float]:
    """The best amplitudes, and minus the log-posterior with each form held at its weights."""
    amplitudes, cost = [], -at.log_prior - at.log_other
    for subject, piece, w in zip(probe.subjects, at.pieces, weights, strict=True):
        best, white = _amplitudes(subject, piece, w)
        amplitudes.append(best)
        with np.errstate(over="ignore"):
            cost += (w @ white**2 + ((best / piece.sigma) ** 2).sum()) / 2
    return amplitudes, cost


def _linearise(
    probe: Probe, at: Evaluation, amplitudes: list[Floats], found: Derivatives
) -> tuple[JointFit, list[Floats]]:
    point = np.concatenate([at.point, *amplitudes])
    priors, data = list(probe.priors), []
    jacobians: list[Floats] = []
    parts = zip(probe.subjects, at.pieces, amplitudes, found.jacobians, strict=True)
    for subject, piece, best, sampled in parts:
        jacobian = np.zeros((len(sampled), len(point)))
        jacobian[:, : len(at.point)] = sampled
        jacobian[:, len(priors) : len(priors) + len(best)] = piece.templates
        priors += [None if np.isinf(sigma) else stats.norm(0, sigma) for sigma in piece.sigma]
        white, slopes = subject.noise.whiten(piece.after(best)), subject.noise.whiten(jacobian)
        data.append(LinearData(subject.form, subject.noise, white, slopes))
        jacobians.append(jacobian)
    padding = 0, len(point) - len(at.point)
    rows = np.pad(_positive_root(found.other_curvature), [(0, 0), padding])
    return JointFit(point, priors, data, rows, np.pad(found.other_slope, padding)), jacobians


def _positive_root(curvature: Floats) -> Floats:
    """R with RᵀR the part of a matrix that is positive."""
    scale = np.sqrt(np.abs(curvature.diagonal()))
    safe = np.where(scale > 0, scale, 1)
    values, axes = np.linalg.eigh(curvature / np.outer(safe, safe))
    return np.sqrt(values.clip(min=0))[:, None] * axes.T * scale


class _Quadratic:
    """The log-posterior about a point: slope·δ − |rows δ|²/2, with δ in units of ``_units``."""

    def __init__(
        self, probe: Probe, joint: JointFit, weights: Sequence[Floats], found: Derivatives
    ) -> None:
        self._probe, self._point = probe, joint.point[: len(probe.names)]
        count = len(self._point)
        tight = np.array([0.0 if p is None else 1 / p.var() for p in joint.priors[count:]])
        slope = joint.pull + np.concatenate([found.prior_slope, -tight * joint.point[count:]])
        # A trace of each prior's width gives a direction that nothing constrains a finite step.
        own = np.concatenate([found.prior_curvature.clip(min=0) + 1e-6 / probe.scales**2, tight])
        blocks = [joint.rows, np.diag(np.sqrt(own))]
        for data, w in zip(joint.data, weights, strict=True):
            slope = slope + (w * data.white) @ data.slopes
            blocks.append(data.slopes * np.sqrt(w)[:, None])
        rows = np.vstack(blocks)
        self._units = 1 / np.linalg.norm(rows, axis=0)
        self._rows, self._slope = np.linalg.qr(rows * self._units, mode="r"), slope * self._units

    def step(self, damping: float) -> tuple[Floats, float]:
        """The sampled parameters at its maximum within the bounds, and the gain expected there."""
        probe, count, size = self._probe, len(self._point), len(self._slope)
        # Damping also holds a step to a part of the prior, where a slope has all but vanished.
        reach = 10 * np.linalg.norm(self._slope) * self._units[:count] / probe.scales
        brake = np.sqrt(damping * (1 + reach**2) + 1e-14)[:, None] * np.eye(size)[:count]
        triangle = np.linalg.qr(np.vstack([self._rows, brake]), mode="r")
        bounds = np.full((2, size), [[-np.inf], [np.inf]])
        bounds[:, :count] = ([probe.lower, probe.upper] - self._point) / self._units[:count]
        target = solve_triangular(triangle, self._slope, trans="T")
        move = lsq_linear(triangle, target, tuple(bounds), method="bvls", tol=1e-14).x
        gain = self._slope @ move - ((self._rows @ move) ** 2).sum() / 2
        point = self._point + (move * self._units)[:count]
        return np.clip(point, probe.lower, probe.upper), float(gain)
