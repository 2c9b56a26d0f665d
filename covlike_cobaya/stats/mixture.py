"""A Student form as an average of Gaussian ones, which makes every marginalisation exact.

(1 + χ²/n)^(−m/2) is the mean of exp(−wχ²/2n) over a chi-squared variable w with m degrees of
freedom. Whatever can be integrated under a Gaussian form with f = n/w therefore leaves one
integral over w, done here in u = ln w.

The logarithm of that integrand is mu/2 − g(u), where g rises and g″ ≤ g′. So no peak is narrower
than √(2/m), though there can be two. The trapezoid rule on a lattice finer than that converges
exponentially, and a coarse pass finds the part of the lattice that matters.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from covlike_cobaya.stats.arrays import Floats

#: The integrand is dropped where it is this many e-foldings below its peak.
_DEPTH = 36.0
#: A lattice of more nodes than this first gets a coarse pass,
_MOST_NODES_AT_ONCE = 80
#: which visits only every so many nodes.
_STRIDE = 8
#: Lattices start at multiples of this. The same few then recur, and callers can cache by lattice.
_ALIGNMENT = 4
#: `ScaleMixture.descending` gives this many nodes at a time.
_BATCH = 16


class ScaleMixture:
    """The mean over w, for ``dof`` degrees of freedom, of a function given by its logarithm.

    Node number i lies at w = dof × exp(i × step). A lattice is a ``range`` of such numbers.
    """

    def __init__(self, dof: float) -> None:
        self.dof = dof
        self._step = min(0.7 * math.sqrt(2 / dof), 0.2)
        self._log_weight_at_peak = _log_density_at_peak(dof) + math.log(self._step)
        # Above this node the chi-squared density is negligible.
        self._top = math.ceil(2 * math.sqrt(_DEPTH / dof) / self._step)

    def nodes(self, lattice: range) -> tuple[Floats, Floats]:
        """w at each node of the lattice, and the logarithm of the node's weight."""
        return _nodes(self.dof, self._step, self._log_weight_at_peak, lattice)

    def descending(self, least: float) -> Iterator[tuple[Floats, Floats]]:
        """`nodes`, a few at a time, from the largest w that matters down to ``least`` times dof."""
        bottom = math.floor(math.log(least) / self._step)
        for start in range(self._top, bottom, -_BATCH):
            yield self.nodes(range(start, start - _BATCH, -1))

    def log_mean(
        self, log_terms: Callable[[range], Floats], steepness: float, power: float = 0.0
    ) -> float:
        """The logarithm of a function's mean over w.

        Parameters
        ----------
        log_terms
            Takes a lattice, and returns ln(weight × function) at each of its nodes.
        steepness, power
            The function must fall with w, but no faster than w^(−power/2) exp(−w·steepness/2).
            This tells how far toward small w the sum has to go.
        """
        if not math.isfinite(steepness + power):
            return math.nan
        # Every peak lies between w = dof_left/(1 + steepness) and w = dof. We go on below the
        # lowest, until the integrand has fallen by _DEPTH. All three numbers are in ln(w/dof).
        dof_left = self.dof - power
        lowest_peak = math.log(dof_left / self.dof / (1 + steepness))
        lowest = lowest_peak - 2 * math.sqrt(_DEPTH / dof_left) - 2 * _DEPTH / dof_left
        first = _ALIGNMENT * math.floor(lowest / self._step / _ALIGNMENT)
        lattice = range(first, self._top + 1)
        if len(lattice) > _MOST_NODES_AT_ONCE:
            coarse_first = first - first % (_ALIGNMENT * _STRIDE)
            coarse = range(coarse_first, lattice.stop + _STRIDE, _STRIDE)
            terms = log_terms(coarse)
            important = np.flatnonzero(terms > terms.max() - _DEPTH)
            if not len(important):  # The terms are NaN.
                return math.nan
            lattice = range(coarse[important[0]] - _STRIDE, coarse[important[-1]] + _STRIDE + 1)
        # This runs at every point of a chain, and SciPy's logsumexp takes many times as long.
        return float(np.logaddexp.reduce(log_terms(lattice)))


def _log_density_at_peak(dof: float) -> float:
    """The logarithm of the density of ln w, at w = dof."""
    half = dof / 2
    if half < 1e3:
        return half * math.log(half) - half - math.lgamma(half)
    # Those terms would nearly cancel, so we use Stirling's series.
    return 0.5 * math.log(half / (2 * math.pi)) - 1 / (12 * half) + 1 / (360 * half**3)


@lru_cache(maxsize=256)
def _nodes(
    dof: float, step: float, log_weight_at_peak: float, lattice: range
) -> tuple[Floats, Floats]:
    log_ratio = step * np.arange(lattice.start, lattice.stop, lattice.step)  # ln(w/dof)
    w = dof * np.exp(log_ratio)
    log_weights = log_weight_at_peak + dof / 2 * (log_ratio - np.expm1(log_ratio))
    # The cache hands the same arrays to every caller.
    w.flags.writeable = False
    log_weights.flags.writeable = False
    return w, log_weights
