"""A straight line, y = m x + c, with simulations."""

import numpy as np
from runs import Run, uniform
from support import random_covariance

POINT = {"m": 1.1, "c": 0.3}
PARAMS = {name: uniform(-50, 50, ref=1, proposal=0.3) for name in POINT}


class Line(Run):
    """The run, with its sample covariance, residual and χ² by dense algebra."""

    def __init__(self, x, data, sims):
        self.x, self.data, self.sims = x, data, sims
        model = f"lambda m, c: m * np.linspace(0, 1, {len(x)}) + c"
        options = {"data": data, "simulations": sims, "model": model, "n_params": 2}
        super().__init__("line", "MatchingPrior", PARAMS, point=POINT, **options)

    @classmethod
    def draw(cls, n_data=8, n_sims=30, seed=0):
        """Data and simulations that scatter about x + 0.5, with a random covariance."""
        rng = np.random.default_rng(seed)
        x = np.linspace(0, 1, n_data)
        draws = rng.multivariate_normal(x + 0.5, random_covariance(rng, n_data), n_sims + 1)
        return cls(x, draws[0], draws[1:])

    @property
    def cov(self):
        return np.cov(self.sims.T)

    def residual(self, m=POINT["m"], c=POINT["c"]):
        return self.data - (m * self.x + c)

    def chi2(self, **point):
        residual = self.residual(**point)
        return residual @ np.linalg.solve(self.cov, residual)


def line_with(noise):
    """A line whose data have the first row of ``noise``, and whose simulations have the others."""
    x = np.linspace(0, 1, noise.shape[1])
    return Line(x, x + 0.5 + noise[0], x + 0.5 + noise[1:])
