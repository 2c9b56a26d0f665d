"""A covariance whose weights are smoothed, and whose error bars are measured on held-out rows."""

from covlike_cobaya.stats.calibration.method import Calibration, calibrate, fewest_simulations

__all__ = ["Calibration", "calibrate", "fewest_simulations"]
