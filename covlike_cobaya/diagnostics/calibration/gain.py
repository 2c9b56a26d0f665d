"""What calibrating gains: honest error bars with the run as it is, over those afterwards."""

import math

import numpy as np

from covlike_cobaya.core import CalibratedCovariance
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.stats import make_form
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.forms import usable_forms

#: An error bar counts if it changes by at least this share of the largest change.
_AFFECTED = 0.1


def honest_error_bars(linear: LinearFit, is_sample: bool) -> Floats:
    """The error bars to compare a calibration with.

    The sample covariance may stand under a form that is not honest, so it is given one that is.
    MatchingGaussian comes first, as its error bars do not depend on the luck of the data.
    """
    if not is_sample:
        return linear.error_bars
    n_params = max(linear.n_constrained, 1)
    forms = usable_forms(n_data=linear.n_data, n_sims=linear.n_sims, n_params=n_params)
    return linear.under(forms.get("matching_gaussian") or forms["exact_coverage"]).error_bars


def calibrated_error_bars(linear: LinearFit, part: CalibratedCovariance) -> Floats:
    """The sampled parameters' error bars if this likelihood had the calibration."""
    form = make_form("gaussian", n_data=linear.n_data)
    return linear.under(form, part.result.covariance).error_bars


def gain_percent(before: Floats, after: Floats) -> float | None:
    """By what percentage the error bars shrink, in a geometric mean; None if they were infinite.

    Parameters that other likelihoods or priors set hardly change, and are left out.
    """
    if not np.isfinite(before).all():
        return None
    if not before.size:  # The run has no free parameter.
        return 0.0
    changes = np.log(after / before)
    affected = np.abs(changes) >= _AFFECTED * np.abs(changes).max()
    return -100 * math.expm1(changes[affected].mean())
