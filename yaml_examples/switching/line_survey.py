"""Stands for a Gaussian likelihood that you already have. Its data are synthetic and seeded."""

import numpy as np
from cobaya.likelihood import Likelihood


class LineSurvey(Likelihood):
    """A straight line through 20 points, with the covariance of 100 mocks taken as exact."""

    noise: float = 0.1

    def initialize(self):
        rng = np.random.default_rng(1)
        self.x = np.linspace(-1, 1, 20)
        data, *mocks = 2 * self.x + 1 + self.noise * rng.standard_normal((101, 20))
        self.data, self.precision = data, np.linalg.inv(np.cov(mocks, rowvar=False))

    def get_requirements(self):
        return ["slope", "intercept"]

    def logp(self, slope, intercept, **_):
        residual = self.data - slope * self.x - intercept
        return -0.5 * residual @ self.precision @ residual
