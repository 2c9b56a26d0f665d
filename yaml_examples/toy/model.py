"""The model of the synthetic data, as a function and as a Cobaya theory."""

import numpy as np
from cobaya.theory import Theory


def power(x, amplitude, slope, wiggle):
    """A power law with wiggles. x receives the data's k; the rest are Cobaya parameters."""
    return amplitude * (x / 0.1) ** slope * (1 + wiggle * np.sin(105 * x))


def broadband(x):
    """Templates, one a row: a constant and a slope."""
    return np.array([np.ones_like(x), x])


class PowerTheory(Theory):
    """Provides the result `power` on a grid of k."""

    k_min: float = 0.02
    k_max: float = 0.215
    n_bins: int = 40

    def get_requirements(self):
        return ["amplitude", "slope", "wiggle"]

    def get_can_provide(self):
        return ["power"]

    def calculate(self, state, want_derived=True, **params):
        state["power"] = power(np.linspace(self.k_min, self.k_max, self.n_bins), **params)
