"""The log-posterior near a point as a quadratic, and the step to its maximum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from covlike_cobaya.diagnostics.fitting.derivatives import Tangent
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.periodic import nearest_to

#: A step pays for crossing a plane as for a measurement that is this many times more precise than
#: the data. So it crosses by very little.
_STIFFNESS = 1e5


@dataclass(frozen=True, eq=False)
class Plane:
    """A flat wall through ``point``. The posterior is zero on the side that ``normal`` faces."""

    point: Floats
    normal: Floats

    def excess(self, point: Floats) -> float:
        """How far beyond the wall a point lies; negative on the allowed side."""
        return float(self.normal @ (point - self.point))


class Quadratic:
    """The log-posterior about a point: slope·δ − |rows δ|²/2, with δ in units of ``_units``.

    Attributes
    ----------
    point
        The sampled parameters there.
    """

    def __init__(self, run: Evaluator, tangent: Tangent) -> None:
        joint, n_sampled = tangent.joint, len(run.names)
        self._run, self.point = run, joint.point[:n_sampled]
        # Add a tiny curvature. Without it, the step along an unconstrained parameter would be
        # infinite.
        prior_curvature = tangent.prior_curvature.clip(min=0)
        prior_curvature[:n_sampled] += 1e-6 / run.prior_scales**2
        prior_rows = np.diag(np.sqrt(prior_curvature))
        rows = np.vstack([joint.rows, prior_rows, joint.rows_of_data])
        slope = joint.pull + tangent.prior_slope + sum(data.pull for data in joint.data)
        # In these units each parameter alone has an error bar of 1.
        self._units = 1 / np.linalg.norm(rows, axis=0)
        self._rows, self._slope = _triangle_of(rows * self._units), slope * self._units
        # The same for the sampled parameters alone, with the templates' amplitudes following them.
        amplitudes_first = np.roll(self._rows, -n_sampled, axis=1)
        corner = _triangle_of(amplitudes_first)[-n_sampled:, -n_sampled:]
        self._sampled_rows = corner / self._units[:n_sampled]

    def step(self, damping: float, walls: Sequence[Plane] = ()) -> tuple[Floats, float]:
        """The sampled parameters at its maximum within bounds and walls, and the gain there."""
        run, n_sampled, n_all = self._run, len(self.point), len(self._slope)
        units = self._units[:n_sampled]
        # Damping acts like a prior about this point. It is stronger for a parameter whose error
        # bar is near its prior's width, as the step would otherwise cross the whole prior.
        reach = 10 * np.linalg.norm(self._slope) * units / run.prior_scales
        strength = np.sqrt(damping * (1 + reach**2) + 1e-14)
        damping_rows = strength[:, None] * np.eye(n_sampled, n_all)
        triangle = _triangle_of(np.vstack([self._rows, damping_rows]))
        # The maximum of the quadratic is the least |triangle δ − target|².
        target = solve_triangular(triangle, self._slope, trans="T")

        # Each wall adds one unknown, the room left before it, which may not be negative.
        n_unknowns = n_all + len(walls)
        rows = np.eye(n_unknowns) * _STIFFNESS
        rows[:n_all, :n_all] = triangle
        for row, wall in zip(rows[n_all:], walls, strict=True):
            weight = _STIFFNESS / np.linalg.norm(wall.normal * units)
            row[:n_sampled] = weight * wall.normal * units
            target = np.append(target, -weight * wall.excess(self.point))
        # The templates' amplitudes have no bounds.
        lower, upper = np.full(n_unknowns, -np.inf), np.full(n_unknowns, np.inf)
        lower[:n_sampled] = (run.floor - self.point) / units
        upper[:n_sampled] = (run.ceiling - self.point) / units
        lower[n_all:] = 0
        move = lsq_linear(rows, target, (lower, upper), method="bvls", tol=1e-14).x[:n_all]
        gain = self._slope @ move - ((self._rows @ move) ** 2).sum() / 2
        point = self.point + move[:n_sampled] * units
        return np.clip(point, run.floor, run.ceiling), float(gain)

    def distance_to(self, point: Floats) -> float:
        """How many error bars away a point is. A parameter that nothing measures does not count."""
        move = nearest_to(self.point, point, self._run.periods) - self.point
        return float(np.linalg.norm(self._sampled_rows @ move))

    @property
    def lone_sigma(self) -> Floats:
        """Each parameter's error bar with the others held still. No prior's width is exceeded."""
        return 1 / np.linalg.norm(self._rows_with_priors, axis=0)

    @property
    def root(self) -> Floats:
        """R such that R Rᵀ is the covariance. No prior's width is exceeded."""
        triangle = self.triangle(np.arange(len(self.point)))
        return solve_triangular(triangle, np.eye(len(triangle)))

    def triangle(self, order: Indices) -> Floats:
        """Upper-triangular T such that Tᵀ T is that covariance's inverse, in this order."""
        return _triangle_of(self._rows_with_priors[:, order])

    @property
    def _rows_with_priors(self) -> Floats:
        return np.vstack([self._sampled_rows, np.diag(1 / self._run.prior_scales)])


def _triangle_of(rows: Floats) -> Floats:
    """The upper-triangular T for which |T δ| = |rows δ|, whatever δ is."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
