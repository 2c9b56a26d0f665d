"""One likelihood's prediction and templates, as polynomials."""

from dataclasses import dataclass, replace

import numpy as np

from covlike_cobaya import core
from covlike_cobaya.diagnostics.mocks.posterior import templates_change
from covlike_cobaya.diagnostics.mocks.surrogate.polynomial import Polynomial
from covlike_cobaya.diagnostics.mocks.surrogate.terms import TrainingPoints
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.stats.arrays import Floats

#: In choosing the terms, a template counts as if it moved the model by so many σ.
_TEMPLATE_SIZE = 10.0


@dataclass(frozen=True, eq=False)
class StandIn:
    """Stands in for one likelihood's model."""

    #: The prediction at the centre. An emulator's error is held at its value there.
    centre: core.Predicted
    mean: Polynomial
    #: None unless they change with the parameters.
    templates: Polynomial | None

    @classmethod
    def trained(
        cls,
        training: TrainingPoints,
        calls: list[Evaluation],
        name: str,
        like: core.Likelihood,
        white: Floats,
    ) -> "StandIn":
        """For the likelihood of this name. ``white`` has its predictions in units of the noise."""
        predictions = [call.predictions[name] for call in calls]
        mean = Polynomial.fit(training, np.array([each.mean for each in predictions]), white)
        if not templates_change(calls, name):
            return cls(predictions[0], mean, None)
        templates = np.array([each.templates for each in predictions])
        in_sigma = templates / np.sqrt(like.density.matrix(calls[0].params).diagonal())
        sizes = np.sqrt((in_sigma**2).sum(axis=2).mean(axis=0))[:, None] + 1e-300
        scaled = (in_sigma / sizes * _TEMPLATE_SIZE).reshape(len(calls), -1)
        # `linear_parameters` has left out any parameter that changes the templates.
        training = replace(training, is_used=training.is_used & ~training.is_linear)
        return cls(predictions[0], mean, Polynomial.fit(training, templates, scaled))

    def predict(self, points: Floats) -> list[core.Predicted]:
        """The prediction at each of the points (n, d)."""
        centre = self.centre
        templates = self.templates(points) if self.templates else [centre.templates] * len(points)
        return [
            core.Predicted(mean, rows, centre.error)
            for mean, rows in zip(self.mean(points), templates, strict=True)
        ]
