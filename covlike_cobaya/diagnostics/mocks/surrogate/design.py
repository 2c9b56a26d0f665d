"""Where to call the model, such that few of the calls change a slow parameter."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from covlike_cobaya.diagnostics.mocks.sampling.proposal import Proposal
from covlike_cobaya.diagnostics.mocks.truth import Truth
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.stats.arrays import Floats, Mask

#: Verifying a mock takes so many new slow values for each slow parameter, and at least so many.
_TO_VERIFY, _FEWEST_TO_VERIFY = 0.35, 8
#: This share of the slow values is left to chance. The others are chosen to lie far apart, which
#: keeps a polynomial from running away at the edges. In training, each is one of so many draws.
_BY_CHANCE, _CANDIDATES = 0.2, 10


@dataclass(frozen=True)
class Sizes:
    """How many calls a surrogate takes, for parameters that are slow or not."""

    n_slow: int
    n_fast: int

    @classmethod
    def of(cls, is_slow: Mask) -> "Sizes":
        return cls(int(is_slow.sum()), int((~is_slow).sum()))

    @property
    def slow_to_train(self) -> int:
        """The number of different slow values."""
        with_nothing_shared = 100 + 30 * (self.n_slow + self.n_fast)
        if not self.n_fast:
            return with_nothing_shared
        # A slow value tells more if the fast parameters are tried there too, so fewer will do.
        return min(30 + 8 * self.n_slow**2, with_nothing_shared)

    @property
    def calls_a_slow_value(self) -> int:
        return 4 + 3 * self.n_fast if self.n_fast else 1

    def slow_to_verify(self, n_calls: int, n_mocks: int) -> int:
        """The number of different slow values among so many calls, which verify so many mocks."""
        if not self.n_fast:
            return n_calls
        return max(round(_TO_VERIFY * self.n_slow * n_mocks), _FEWEST_TO_VERIFY)


class Design:
    """Chooses points for the calls of a run, around the ``truth``."""

    def __init__(self, run: Evaluator, truth: Truth, rng: np.random.Generator) -> None:
        self._run, self._prior, self._rng = run, truth.prior, rng
        self.sizes = Sizes.of(run.is_slow)
        covariance, is_slow = truth.spread_of_fits, run.is_slow
        # The best fit's covariance is thin across a degeneracy, and a curved posterior leaves it.
        # So the fast parameters also scatter by themselves, which costs few calls to cover.
        thickening = np.diag(covariance.diagonal() * ~is_slow) / 2
        self._around = Proposal.around(truth.centre.point, covariance + thickening).with_tails()
        of_slow = covariance[np.ix_(is_slow, is_slow)]
        self._whitener = np.linalg.inv(np.linalg.cholesky(of_slow)).T
        #: How all the parameters follow, on average, when the slow ones move.
        self._following = np.linalg.solve(of_slow, covariance[is_slow])

    def is_covered_by(self, known: Floats) -> bool:
        """Whether calls at these points can take the place of `training_points`."""
        drawn = self._around.draw(1000, self._rng)
        is_near = self._around.log_density(known) > self._around.log_density(drawn).min()
        n_slow_values = len(np.unique(known[is_near][:, self._run.is_slow], axis=0))
        return n_slow_values >= self.sizes.slow_to_train

    def training_points(self) -> Floats:
        """Where a surrogate's first calls are made."""
        n_slow = self.sizes.slow_to_train
        n_points = n_slow * self.sizes.calls_a_slow_value
        drawn = self._rng.permutation(self._around.draw(50 * n_points, self._rng))
        points = self.within_priors(drawn)[:n_points]
        if not self.sizes.n_fast or not len(points):
            return points
        # The points are dealt in turn to a few of them, which give the slow values.
        anchors = self._spread_out(points[: _CANDIDATES * n_slow], n_slow)
        return self.within_priors(self._moved_to(points, anchors[np.arange(len(points)) % n_slow]))

    def sharing_slow_values(self, points: Floats, n_slow_values: int) -> Floats:
        """Points near these, with only so many different slow values among them."""
        if n_slow_values >= len(points):
            return points
        anchors = self._spread_out(self._rng.permutation(points), n_slow_values)
        anchors = anchors[cdist(self._in_sigma(points), self._in_sigma(anchors)).argmin(axis=1)]
        moved = self._moved_to(points, anchors)
        return np.where(self.priors_allow(moved)[:, None], moved, anchors)

    def priors_allow(self, points: Floats) -> Mask:
        return self._prior.log(self._run.model, points) > -np.inf

    def within_priors(self, points: Floats) -> Floats:
        return points[self.priors_allow(points)]

    def _spread_out(self, points: Floats, count: int) -> Floats:
        """The first few of these points, and then those whose slow values are furthest from all."""
        in_sigma = self._in_sigma(points)
        chosen = list(range(min(math.ceil(_BY_CHANCE * count), len(points))))
        while len(chosen) < count:
            chosen.append(int(cdist(in_sigma, in_sigma[chosen]).min(axis=1).argmax()))
        return points[chosen]

    def _in_sigma(self, points: Floats) -> Floats:
        return points[:, self._run.is_slow] @ self._whitener

    def _moved_to(self, points: Floats, anchors: Floats) -> Floats:
        """Each point with the slow values of its anchor, and its fast ones following."""
        is_slow = self._run.is_slow
        moved = points + (anchors - points)[:, is_slow] @ self._following
        moved[:, is_slow] = anchors[:, is_slow]  # exactly, or Cobaya would compute them again
        return moved
