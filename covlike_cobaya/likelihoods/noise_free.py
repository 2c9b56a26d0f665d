"""Notice data that fit too well for a form whose error bars count on their noise."""

import math
from functools import cache

from covlike_cobaya.stats import FORMS, Form, chi2_law

#: The share of honest best fits that would set off the warning.
_FALSE_ALARM_RATE = 1e-4


@cache
def least_chi2(form: Form, n_fitted: int, follows_hotelling: bool = True) -> float:
    """The χ² below which noisy data hardly ever fall; −inf if there is nothing to warn of.

    Unless χ² ``follows_hotelling``'s law, we take that for a covariance with no noise. It gives
    smaller values, so a false alarm stays rare.
    """
    if not form.width_follows_chi2 or n_fitted >= form.n_data:
        return -math.inf
    n_sims = form.n_sims if follows_hotelling else None
    law = chi2_law(n_data=form.n_data, n_sims=n_sims, n_params=n_fitted)
    return float(law.ppf(_FALSE_ALARM_RATE))


def too_good(chi2: float, form: Form, n_fitted: int) -> str:
    """The warning for a χ² below `least_chi2`."""
    return (
        f"chi2 has fallen to {max(chi2, 0):.3g}, far too small for {form.n_data} noisy data points "
        f"and {n_fitted} fitted parameters. {FORMS[form.name].class_name} counts on noise in the "
        "data, and without it gives error bars that are too small. For a forecast with noise-free "
        "data, use MatchingGaussian. If the data average several mocks or patches, set "
        "covariance_scale to one over their number. This warning is not repeated."
    )
