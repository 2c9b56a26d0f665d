"""Calibrate a run: find its best fit, and measure the error bars there on held-out mocks."""

from covlike_cobaya.diagnostics.calibration.one_fit import calibrate_term
from covlike_cobaya.diagnostics.calibration.results import CalibratedLikelihood, CalibratedRun
from covlike_cobaya.diagnostics.calibration.run import calibrate_run

__all__ = ["CalibratedLikelihood", "CalibratedRun", "calibrate_run", "calibrate_term"]
