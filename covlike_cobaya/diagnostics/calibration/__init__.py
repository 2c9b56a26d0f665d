"""Calibrate a run: find its best fit, and measure the error bars there on held-out mocks."""

from covlike_cobaya.diagnostics.calibration.run import (
    CalibratedLikelihood,
    CalibratedRun,
    calibrate_run,
    calibrate_term,
)

__all__ = ["CalibratedLikelihood", "CalibratedRun", "calibrate_run", "calibrate_term"]
