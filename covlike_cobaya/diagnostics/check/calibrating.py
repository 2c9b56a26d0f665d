"""What calibrating would do for a likelihood: the class Calibrated, and `covlike calibrate`."""

from dataclasses import dataclass

from covlike_cobaya.core import CalibratedCovariance
from covlike_cobaya.core.covariances import calibrated
from covlike_cobaya.diagnostics.calibration.gain import (
    calibrated_error_bars,
    gain_percent,
    honest_error_bars,
)
from covlike_cobaya.diagnostics.calibration.one_fit import calibrate_afresh
from covlike_cobaya.diagnostics.check.forms import form_result
from covlike_cobaya.diagnostics.check.results import FormResult
from covlike_cobaya.diagnostics.check.subject import Subject
from covlike_cobaya.diagnostics.check.trials import calibrated_trials
from covlike_cobaya.errors import InputError

#: Calibrating is not tried if the simulations widen the error bars by less than this percentage.
_LITTLE_TO_GAIN = 8


@dataclass(frozen=True)
class CalibrationTrial:
    """What was found. Each entry is None if it was not tried, or cannot be had."""

    #: What the class Calibrated gives in place of the run's own, and the percentage that it gains.
    with_class: FormResult | None = None
    class_gain: float | None = None
    #: The calibration that `covlike calibrate` would make, and the percentage that it gains.
    for_this_fit: CalibratedCovariance | None = None
    command_gain: float | None = None


def try_calibrating(subject: Subject, inflation_percent: float | None) -> CalibrationTrial:
    """Calibrate a likelihood that has simulations, if it could gain by it."""
    linear = subject.linear
    if linear.fits_nothing:
        return CalibrationTrial()
    if not linear.own_calibration and not _could_gain(subject, inflation_percent):
        return CalibrationTrial()
    before = honest_error_bars(linear, linear.covariance.is_sample)
    with_class = class_gain = None
    if not linear.own_calibration:
        try:
            part = calibrated.calibrate_for_any_model(
                linear.likelihood.dataset, linear.covariance.approximate
            )
            trials = calibrated_trials(linear, part, calibrated.KEY, subject.settings.seed)
        except InputError as error:
            subject.notes.append(f"Calibrated cannot be used here: {error}")
            return CalibrationTrial()
        subject.notes.append(calibrated.HOW_TESTED)
        after = calibrated_error_bars(linear, part)
        with_class = form_result(subject, calibrated.KEY, after, None, trials)
        class_gain = gain_percent(before, after)
    try:
        for_this_fit = calibrate_afresh(linear)
    except InputError as error:
        subject.notes.append(f"This fit's own directions cannot be measured: {error}")
        return CalibrationTrial(with_class, class_gain)
    command_gain = gain_percent(before, calibrated_error_bars(linear, for_this_fit))
    return CalibrationTrial(with_class, class_gain, for_this_fit, command_gain)


def _could_gain(subject: Subject, inflation_percent: float | None) -> bool:
    linear = subject.linear
    if not linear.n_constrained or not linear.covariance.has_alternatives:
        return False
    if linear.likelihood.dataset.groups is not None:  # no other class allows for them
        return True
    return inflation_percent is None or inflation_percent > _LITTLE_TO_GAIN
