"""What the surrogate and the bank share: the parts of a mock's posterior that are not its data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from cobaya.model import Model

from covlike_cobaya import core
from covlike_cobaya.core.local import SumOfSquares
from covlike_cobaya.core.prediction import Params
from covlike_cobaya.diagnostics.mocks.mock_data import Likelihoods
from covlike_cobaya.diagnostics.mocks.sampling import Sample
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import CLIFF, Evaluation, log_external_prior
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.periodic import nearest_to


class Posterior(NamedTuple):
    """One mock's sample, the derived parameters at its points, and its peak and the χ² there."""

    sample: Sample
    derived: Floats
    chi2: float
    peak: Floats


@dataclass(frozen=True, eq=False)
class Prior:
    """A run's priors, with each periodic parameter kept within half a period of its truth."""

    lower: Floats
    upper: Floats
    #: The mean and width of each Gaussian prior; the middle and half the range of a flat one.
    means: Floats
    widths: Floats
    #: Every other prior, by its parameter's position. SciPy evaluates these, which is slow.
    others: dict[int, Any]
    #: The middle of each periodic range, and `Evaluator.periods`.
    middles: Floats
    periods: Floats
    #: External priors below this are beyond a cliff.
    lowest: float

    @classmethod
    def about(cls, run: Evaluator, truth: Floats, centre: Evaluation) -> "Prior":
        means, widths, others = np.zeros(len(truth)), np.full(len(truth), np.inf), {}
        for i, prior in enumerate(run.priors_about(truth)):
            if run.periods[i] or prior.dist.name not in ("norm", "uniform"):
                others[i] = prior
            elif prior.dist.name == "norm":
                means[i], widths[i] = prior.mean(), prior.std()
            else:
                means[i], widths[i] = prior.mean(), (run.upper[i] - run.lower[i]) / 2
        lower = np.where(run.periods > 0, -np.inf, run.lower)
        upper = np.where(run.periods > 0, np.inf, run.upper)
        middles, lowest = run.lower + run.periods / 2, centre.log_external - CLIFF
        return cls(lower, upper, means, widths, others, middles, run.periods, lowest)

    def log(self, model: Model, points: Floats) -> Floats:
        """All the priors at points (n, d), less a constant. No theory is computed."""
        logs = np.zeros(len(points))
        for i, column in enumerate(points.T):
            if i in self.others:
                logs += self.others[i].logpdf(column)
            elif self.upper[i] == np.inf:
                logs -= ((column - self.means[i]) / self.widths[i]) ** 2 / 2
            else:
                logs[(column < self.lower[i]) | (column > self.upper[i])] = -np.inf
        if model.prior.external:
            in_range = nearest_to(self.middles, points, self.periods)
            with np.errstate(all="ignore"):
                for i in np.flatnonzero(logs > -np.inf).tolist():
                    external = log_external_prior(model, in_range[i])
                    logs[i] += external if external > self.lowest else -np.inf
        return np.where(np.isnan(logs), -np.inf, logs)


def log_fixed(call: Evaluation, likelihoods: Likelihoods) -> float:
    """ln L of all the likelihoods that keep their real data."""
    ours = sum(call.log_likes[name] for name in call.predictions if name not in likelihoods)
    return call.log_other - call.log_external + ours


def templates_change(calls: Sequence[Evaluation], name: str) -> bool:
    """Whether a likelihood's templates differ between these calls."""
    first = calls[0].predictions[name].templates
    if first is None:
        return False
    return not all(np.array_equal(call.predictions[name].templates, first) for call in calls)  # type: ignore[arg-type]


def sum_of_squares(like: core.Likelihood, params: Params, at: core.Predicted) -> SumOfSquares:
    """The likelihood for many residuals at once, with any templates held as they are ``at``."""
    return like.counted(at).density.sum_of_squares(at, params)


def chi2_at(like: core.Likelihood, params: Params, at: core.Predicted) -> float:
    """The χ² that judges a fit, as in `LinearFit.goodness`, with any weights at their true 1."""
    without_weights = None if like.covariance.has_weights else params
    return like.counted(at).density.local(like.residual(params, at), at, without_weights).chi2
