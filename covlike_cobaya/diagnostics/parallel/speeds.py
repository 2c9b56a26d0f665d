"""Which of a run's sampled parameters are slow: those that make a slow theory compute again.

Cobaya keeps each theory's last results, so a call that changes only the other, *fast* parameters
costs little. We go by the run's structure and its options ``speed``, and not by a clock. So the
same run always gets the same answer.
"""

import numpy as np
from cobaya.model import Model
from cobaya.theory import HelperTheory, Theory

from covlike_cobaya.likelihoods.internals import dependencies_of
from covlike_cobaya.likelihoods.routing import sampled_parameters
from covlike_cobaya.likelihoods.slow_part import SlowPart
from covlike_cobaya.stats.arrays import Mask

#: A theory is fast if its ``speed`` is at least so many times that of the slowest.
_MUCH_FASTER = 10
#: With no ``speed``, a theory that needs no other is given this one, and any other is fast.
_SPEED_OF_FIRST = 1.0


def slow_parameters(model: Model) -> Mask:
    """For each sampled parameter, whether it is slow. All are, unless some are clearly faster."""
    names = list(model.parameterization.sampled_params())
    # A `SlowPart` leaves only weights fast, and calls that change those tell nothing of the model.
    theories = [theory for theory in model.theory.values() if not isinstance(theory, SlowPart)]
    theories = [theory for theory in theories if sampled_parameters(model, theory)]
    # Of theories that feed one another, the first is nearly always the slow one, as CAMB is.
    first = [theory for theory in theories if _needs_no_other(model, theory)]
    speeds = dict.fromkeys(first, _SPEED_OF_FIRST)
    speeds |= {theory: theory.speed for theory in theories if theory.speed > 0}
    slowest = [theory for theory in speeds if speeds[theory] < _MUCH_FASTER * min(speeds.values())]
    # If the slowest ones take every parameter, the first ones may still leave some.
    for slow_theories in slowest, first:
        slow = {name for theory in slow_theories for name in sampled_parameters(model, theory)}
        if 0 < len(slow) < len(names):
            return np.array([name in slow for name in names])
    return np.ones(len(names), dtype=bool)


def _needs_no_other(model: Model, theory: Theory) -> bool:
    return all(isinstance(other, HelperTheory) for other in dependencies_of(model, theory))
