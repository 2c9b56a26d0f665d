"""A likelihood whose model is built from its own simulations' mean."""

import numpy as np

from covlike_cobaya import MatchingPrior


class MockMeanFit(MatchingPrior):
    """P0 = a0 · mean + c and P2 = a2 · mean."""

    def initialize(self):
        super().initialize()
        measurement = self.analysis.measurement
        self._mean = measurement.simulations.values().mean(axis=0)
        self._is_monopole = measurement.keep < measurement.block_sizes[0]

    def predict(self, a0, a2, c):
        return np.where(self._is_monopole, a0 * self._mean + c, a2 * self._mean)
