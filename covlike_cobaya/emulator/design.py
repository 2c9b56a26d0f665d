"""The parameters' box, and where in it to simulate (Schneider et al. 2008, Sec. III B 1)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.options import as_count, as_number, as_text, brief
from covlike_cobaya.stats.arrays import Floats

#: Fewer points leave nothing to interpolate between once one is held out.
MIN_POINTS = 4
#: Differences below this fraction of a parameter's range are put down to rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Box:
    """Named parameters, with ``ranges`` of shape (n_params, 2)."""

    names: tuple[str, ...]
    ranges: Floats

    @classmethod
    def from_option(cls, parameters: Any) -> "Box":
        """From ``{name: [low, high]}``."""
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError(
                "parameters must map each name to its range, such as {A: [120, 280]}; "
                f"got {brief(parameters)}."
            )
        ranges = [_read_range(name, ends) for name, ends in parameters.items()]
        return cls(tuple(parameters), np.array(ranges))

    def to_unit(self, points: Floats) -> Floats:
        """Points of shape (..., n_params), with each range mapped to (0, 1)."""
        low, width = self._low_and_width
        return (points - low) / width

    @cached_property
    def _low_and_width(self) -> tuple[Floats, Floats]:
        return self.ranges[:, 0].copy(), self.ranges[:, 1] - self.ranges[:, 0]

    def outside(self, point: Floats) -> str:
        """A phrase that names the first parameter outside its range. Empty if all are inside."""
        for name, value, (low, high) in zip(
            self.names, point.tolist(), self.ranges.tolist(), strict=True
        ):
            slack = _ROUNDING * (high - low)
            if not low - slack <= value <= high + slack:
                return f"{name} = {value:.10g} is outside the range [{low:.10g}, {high:.10g}]"
        return ""

    def check_design(self, design: Floats) -> None:
        """Refuse a design of the wrong shape, or with points outside the box or repeated."""
        if design.shape[1] != len(self.names):
            raise InputError(
                f"design has {design.shape[1]} columns, but parameters names {len(self.names)} "
                f"({listing(self.names)}). It needs a row for each point and a column for each "
                "parameter; design: {file: ..., columns: [...]} picks some."
            )
        if len(design) < MIN_POINTS:
            raise InputError(f"design has {len(design)} points; at least {MIN_POINTS} are needed.")
        self._check_inside(design)
        unit_points = self.to_unit(design)
        _check_no_repeats(unit_points)
        for name, column in zip(self.names, unit_points.T, strict=True):
            if np.ptp(column) <= _ROUNDING:
                raise InputError(
                    f"design never varies {name}, so nothing can be learnt about it. Remove it "
                    "from parameters, and its column from the design."
                )

    def _check_inside(self, design: Floats) -> None:
        outside = [i for i, point in enumerate(design) if self.outside(point)]
        if outside:
            first = outside[0]
            raise InputError(
                f"design has {len(outside)} of its {len(design)} points outside the ranges: at "
                f"point {first} (from 0), {self.outside(design[first])}. Widen parameters, or "
                "check that they are in the order of the design's columns."
            )


def _read_range(name: Any, ends: Any) -> tuple[float, float]:
    what = f"parameters.{as_text(name, 'each key of parameters')}"
    if isinstance(ends, np.ndarray):
        ends = ends.tolist()
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{what} must be [low, high]; got {brief(ends)}.")
    low, high = (as_number(end, f"each end of {what}") for end in ends)
    if not 0 < high - low < math.inf:
        raise InputError(f"{what} must be [low, high] with low < high; got {low}, {high}.")
    return low, high


def _check_no_repeats(unit_points: Floats) -> None:
    for i, point in enumerate(unit_points):
        distances_to_earlier = np.abs(unit_points[:i] - point).max(axis=1)
        same = np.flatnonzero(distances_to_earlier <= _ROUNDING)
        if same.size:
            raise InputError(
                f"design has a repeated point: {same[0]} and {i} (from 0) are the same. List "
                "it once, with all its realisations together."
            )


def has_orthogonal_array(n_points: int, n_params: int) -> bool:
    """Whether a design of this size can cover every pair of parameters with an even grid.

    That is an orthogonal array of strength 2. It needs p² points for a prime p, and from 2 to
    p + 1 parameters.
    """
    p = math.isqrt(n_points)
    is_prime = all(p % divisor != 0 for divisor in range(2, p))
    return p * p == n_points and is_prime and 2 <= n_params <= p + 1


def make_design(parameters: Mapping[str, Any], n_points: int, seed: int = 0) -> Floats:
    """Points to simulate at: a Latin hypercube.

    With p² points, for a prime p and 2 to p + 1 parameters, it is an orthogonal-array hypercube
    of strength 2. Other sizes are optimised for low discrepancy.

    Parameters
    ----------
    parameters
        Each name and its range, ``{name: [low, high]}``.
    n_points
        At least 4.
    seed
        Keep the points too: another SciPy release may draw others from the same seed.

    Returns
    -------
    array of shape (n_points, n_params)
    """
    from scipy.stats import qmc  # It is slow to import, and a likelihood never needs it.

    box = Box.from_option(parameters)
    n_points = as_count(n_points, "the number of points", MIN_POINTS)
    seed = as_count(seed, "seed", 0)
    n_params = len(box.names)
    if has_orthogonal_array(n_points, n_params):
        sampler = qmc.LatinHypercube(n_params, strength=2, seed=seed)
    else:
        # Only these are optimised, because swapping coordinates would undo an orthogonal array.
        optimization = "random-cd" if n_params > 1 else None
        sampler = qmc.LatinHypercube(n_params, optimization=optimization, seed=seed)
    low, high = box.ranges.T
    return qmc.scale(sampler.random(n_points), low, high)
