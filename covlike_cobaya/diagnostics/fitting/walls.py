"""Finding walls: places inside the priors' bounds where the posterior drops to zero.

A wall may come from the run's ``prior`` block, from another likelihood or from the model. Nothing
tells its shape, so we feel for it by halving intervals, and stand a `Plane` in for it.
"""

import math
from collections.abc import Callable

import numpy as np

from covlike_cobaya.diagnostics.fitting.quadratic import Plane, Quadratic
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import CLIFF, Evaluation
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.joint import Cut

#: A wall is located to this share of the way to it, and its slope is felt over this share.
_GAP, _PROBE = 1e-7, 1e-3
#: A point this many error bars beyond a wall is close to it, yet clear of any corner.
_OUTSIDE = 0.03
#: A parameter has no part in a wall if it moves toward it so much less than another does.
_NO_PART = 1e-4
#: Walls shape a posterior within this many error bars of its peak. We look at so many points.
_REACH, _N_LOOKS = 3.0, 16
#: Two planes are taken as parallel if the cosine of their angle is above this.
_PARALLEL = 0.95
#: A cut with one wall is closed this many error bars away, where it has no effect.
_FAR_SIDE = 1000.0

_IsAllowed = Callable[[Floats], bool]


class Walls:
    """The walls near the point of a `Quadratic`, where the run gives ``at``.

    Attributes
    ----------
    planes
        One for each call of `add` that found a wall.
    """

    def __init__(self, run: Evaluator, quadratic: Quadratic, at: Evaluation) -> None:
        self._run, self._quadratic = run, quadratic
        self._lowest = at.log_other - CLIFF
        self._inside: Floats | None = None
        self.planes: list[Plane] = []

    def is_before(self, there: Evaluation | None) -> bool:
        """Whether a result of the run is on this side of every wall."""
        return there is not None and there.log_other > self._lowest

    def add(self, rejected: Floats) -> Floats:
        """Find the wall before a rejected point, and return the last allowed point on the way."""
        # If the priors reject the point, the model need not be called to find their wall.
        priors_allow = self._run.priors_allow
        is_allowed = self._run_allows if priors_allow(rejected) else priors_allow
        if self._inside is None:
            self._inside = self._away_from_walls()
            rejected = self._just_outside(is_allowed, rejected)
        way = rejected - self._inside
        share = _allowed_share(is_allowed, self._inside, way, precision=_GAP / 10)
        near_wall = self._inside + (1 - _GAP) * share * way
        sigma = self._quadratic.lone_sigma
        probes = np.diag(sigma) * _PROBE * np.linalg.norm(share * way / sigma)
        # Where a wall is close along one parameter and far along another, it faces the first.
        nearness = np.array([self._nearness(is_allowed, near_wall, probe) for probe in probes])
        if nearness.any():
            nearness[np.abs(nearness) < _NO_PART * np.abs(nearness).max()] = 0
            self.planes.append(Plane(near_wall, nearness / sigma))
        return near_wall

    def cuts(self) -> list[Cut]:
        """Look for the walls that shape the posterior, and join those that face each other."""
        root = self._quadratic.root
        # Each parameter is moved by its error bar, and the others follow it.
        self._look_along(root @ root.T / np.linalg.norm(root, axis=1)[:, None])
        if self.planes:
            self._look_along(np.diag(self._quadratic.lone_sigma))
        return _joined(self.planes, self._quadratic.point, root)

    def _look_along(self, moves: Floats) -> None:
        run = self._run
        for move in _REACH * np.vstack([moves, -moves]):
            start = self._quadratic.point if self._inside is None else self._inside
            # Stop short of the bounds, on which many a model fails, and of the known walls.
            move = (1 - _PROBE) * (np.clip(start + move, run.floor, run.ceiling) - start)
            for plane in self.planes:
                room, approach = -plane.excess(start), plane.normal @ move
                if approach > room > 0:
                    move = move * (1 - _PROBE) * room / approach
            if (rejected := self._first_rejected(start, move)) is not None:
                self.add(rejected)

    def _first_rejected(self, start: Floats, move: Floats) -> Floats | None:
        """A rejected point on the way, which may only cross a hole. The priors cost little."""
        points = start + np.outer(np.linspace(_PROBE, 1, _N_LOOKS), move)
        is_slow = self._run.is_slow
        if not is_slow.all():  # The nearest look is not worth a call of a slow theory.
            points[0, is_slow] = start[is_slow]
        for i, point in enumerate(points):
            is_allowed = self._run_allows if i in (0, _N_LOOKS - 1) else self._run.priors_allow
            if not is_allowed(point):
                return point
        return None

    def _away_from_walls(self) -> Floats:
        """A point nearby that has room on all sides. Each parameter in turn goes to its middle."""
        run, point = self._run, self._quadratic.point.copy()
        for step in np.diag(self._quadratic.lone_sigma):
            ends = []
            for move in (step, -step):
                move = np.clip(point + move, run.floor, run.ceiling) - point
                ends.append(point + _allowed_share(self._run_allows, point, move, 0.1) * move)
            middle = (ends[0] + ends[1]) / 2
            if self._run_allows(middle):
                point = middle
        return point

    def _just_outside(self, is_allowed: _IsAllowed, rejected: Floats) -> Floats:
        """A rejected point close to where the way there leaves the allowed region.

        A wall may be curved, so the first plane should touch it near the quadratic's own point.
        """
        here = self._quadratic.point
        way = rejected - here
        margin = _OUTSIDE / np.linalg.norm(way / self._quadratic.lone_sigma)
        share = _allowed_share(is_allowed, here, way, precision=0.01)
        nearer = here + min(1.01 * share + margin, 1) * way
        return rejected if is_allowed(nearer) else nearer

    def _nearness(self, is_allowed: _IsAllowed, point: Floats, probe: Floats) -> float:
        """How often the way to the wall goes into ``probe``: negative if it is behind, or 0."""
        ahead, behind = (_allowed_share(is_allowed, point, way, 1e-5) for way in (probe, -probe))
        if ahead == behind:
            return 0.0
        return 1 / ahead if ahead < behind else -1 / behind

    def _run_allows(self, point: Floats) -> bool:
        if not self._run.priors_allow(point):
            return False
        (found,) = self._run.evaluate([point], "walls", on_error=lambda error: None)
        return self.is_before(found)


def _allowed_share(is_allowed: _IsAllowed, start: Floats, way: Floats, precision: float) -> float:
    """How much of the way from an allowed ``start`` is allowed, to this relative precision."""
    if is_allowed(start + way):
        return 1.0
    good, bad = 1e-12, 1.0
    while bad > good * (1 + precision):
        middle = math.sqrt(good * bad)  # The share may be tiny, so we halve its logarithm's range.
        if is_allowed(start + middle * way):
            good = middle
        else:
            bad = middle
    return good


def _joined(planes: list[Plane], peak: Floats, root: Floats) -> list[Cut]:
    """One cut for each set of parallel planes, which ends at the nearest on either side.

    A curved wall gives many planes that are nearly the same. It must count only once.
    """
    # With normals of this length, distances along them are in error bars.
    left = [Plane(each.point, each.normal / np.linalg.norm(each.normal @ root)) for each in planes]
    left.sort(key=lambda plane: -plane.excess(peak))
    cuts = []
    while left:
        nearest = left[0]
        cosines = [(plane.normal @ root) @ (nearest.normal @ root) for plane in left]
        high = nearest.normal @ nearest.point
        facing = [plane for plane, cosine in zip(left, cosines, strict=True) if cosine < -_PARALLEL]
        low = nearest.normal @ facing[0].point if facing else high - _FAR_SIDE
        if low >= high:  # They are not quite parallel, and meet near here.
            low = high - _FAR_SIDE
        cuts.append(Cut(nearest.normal, float(low), float(high)))
        left = [plane for plane, c in zip(left, cosines, strict=True) if abs(c) <= _PARALLEL]
    return cuts
