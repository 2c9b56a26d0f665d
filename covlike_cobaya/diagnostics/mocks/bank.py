"""A bank of real model calls, which all the mocks share."""

from collections.abc import Sequence

import numpy as np
from cobaya.model import Model

from covlike_cobaya.diagnostics.mocks.mock_data import Likelihoods
from covlike_cobaya.diagnostics.mocks.posterior import (
    Posterior,
    chi2_at,
    log_fixed,
    sum_of_squares,
    templates_change,
)
from covlike_cobaya.diagnostics.mocks.sampling import Sample
from covlike_cobaya.diagnostics.mocks.sampling.proposal import Proposal
from covlike_cobaya.diagnostics.mocks.truth import Truth
from covlike_cobaya.diagnostics.parallel.model import Evaluation

#: In more dimensions than this, one bank has too few points near any mock.
BANK_DIMENSIONS = 6


class Bank:
    """Real model calls, drawn from a known ``proposal``, which each mock weights in its own way."""

    method = "bank"

    def __init__(
        self,
        calls: Sequence[Evaluation],
        likelihoods: Likelihoods,
        proposal: Proposal,
        truth: Truth,
    ) -> None:
        self._points = np.array([call.point for call in calls])
        self._log_proposal = proposal.log_density(self._points)
        self._derived = truth.derived_at(calls)
        self._log_rest = np.array(
            [call.log_prior + call.log_external + log_fixed(call, likelihoods) for call in calls]
        )
        self._changing = {name for name in likelihoods if templates_change(calls, name)}
        self._params = [call.params for call in calls]
        self._predicted, self._means = {}, {}
        for name in likelihoods:
            self._predicted[name] = [call.predictions[name] for call in calls]
            self._means[name] = np.array([predicted.mean for predicted in self._predicted[name]])

    def posterior(
        self, likelihoods: Likelihoods, model: Model, rng: np.random.Generator
    ) -> Posterior | None:
        """The posterior of one mock, given as likelihoods."""
        logs = self._log_rest.copy()
        for name, like in likelihoods.items():
            predicted = self._predicted[name]
            squares = sum_of_squares(like, self._params[0], predicted[0])
            if squares.exact and name not in self._changing:
                logs += squares.log_like(squares.whiten(like.dataset.data - self._means[name]))
            else:
                logs += list(map(like.log_like, self._params, predicted))
        logs[np.isnan(logs)] = -np.inf
        best = logs.argmax()
        if logs[best] == -np.inf:
            return None
        chi2 = sum(
            chi2_at(like, self._params[best], self._predicted[name][best])
            for name, like in likelihoods.items()
        )
        sample = Sample(self._points, self._points, logs, logs - self._log_proposal)
        return Posterior(sample, self._derived, chi2, self._points[best])
