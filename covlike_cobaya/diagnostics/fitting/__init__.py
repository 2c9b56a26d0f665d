"""A run's best fit, and the run as a linear model there.

`find_best_fit` climbs to a `BestFit`. Then ``fit[name]`` is one likelihood's `LinearFit`, which
gives every command its error bars, its goodness of fit and its non-linearity.
"""

from covlike_cobaya.diagnostics.fitting.best_fit import BestFit
from covlike_cobaya.diagnostics.fitting.search import find_best_fit

__all__ = ["BestFit", "find_best_fit"]
