"""A run's best fit, and the run as a linear model there."""

from covlike_cobaya.diagnostics.fitting.search import BestFit, find_best_fit

__all__ = ["BestFit", "find_best_fit"]
