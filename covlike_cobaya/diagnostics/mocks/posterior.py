"""What the surrogate and the bank share: the parts of a mock's posterior that are not its data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from cobaya.model import Model

from covlike_cobaya import core
from covlike_cobaya.core.local import SumOfSquares
from covlike_cobaya.core.prediction import Params
from covlike_cobaya.diagnostics.mocks.importance import WeightedPoints
from covlike_cobaya.diagnostics.mocks.mock_data import Likelihoods
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import CLIFF, Evaluation, log_external_prior
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.periodic import nearest_to


class Posterior(NamedTuple):
    """One mock's sample, the derived parameters at its points, and χ² at its peak."""

    sample: WeightedPoints
    derived: Floats
    chi2: float


@dataclass(frozen=True, eq=False)
class Prior:
    """A run's priors, with each periodic parameter kept within half a period of its truth."""

    #: From `Evaluator.priors_about`; the middle of each periodic range; and `Evaluator.periods`.
    pdfs: list[Any]
    middles: Floats
    periods: Floats
    #: External priors below this are beyond a cliff.
    lowest: float

    @classmethod
    def about(cls, run: Evaluator, truth: Floats, centre: Evaluation) -> "Prior":
        middles = run.lower + run.periods / 2
        return cls(run.priors_about(truth), middles, run.periods, centre.log_external - CLIFF)

    def log(self, model: Model, points: Floats) -> Floats:
        """The parameters' own and the external priors at points (n, d). No theory is computed."""
        logs = np.zeros(len(points))
        for pdf, column in zip(self.pdfs, points.T, strict=True):
            logs += pdf.logpdf(column)
        if model.prior.external:
            in_range = nearest_to(self.middles, points, self.periods)
            with np.errstate(all="ignore"):
                for i in np.flatnonzero(logs > -np.inf):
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
    return like.counted(at).density.local(like.residual(params, at), at, params=None).chi2
