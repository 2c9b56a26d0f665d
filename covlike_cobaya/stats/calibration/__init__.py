"""A covariance whose weights are smoothed, and whose error bars are measured on held-out rows.

Start from method.py. It calls any_model.py, which chooses among the candidates (candidates.py,
targets.py) and measures the broad modes (modes.py), and then one_fit.py if there is a Jacobian.
"""

from covlike_cobaya.stats.calibration.method import Calibration, calibrate, fewest_simulations

__all__ = ["Calibration", "calibrate", "fewest_simulations"]
