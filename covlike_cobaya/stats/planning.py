"""What a finite number of simulations costs, whatever the form: no form gives it back."""

import math

from scipy.special import polygamma

from covlike_cobaya.options import as_count, as_number
from covlike_cobaya.stats.coverage import check_sizes
from covlike_cobaya.stats.forms import FORMS

#: With this many simulations more than data points, every form can be used.
SPARE_SIMS = max(spec.fewest_sims(n_data=0) for spec in FORMS.values())


def error_bar_inflation(*, n_sims: int, n_data: int, n_params: int) -> float:
    """The scatter of best fits, and so an honest error bar, over that with the true covariance.

    Its square is (n_sims − 2)/(n_sims − n_data + n_params − 2), which the factor of Dodelson &
    Schneider 2013 approximates.

    Parameters
    ----------
    n_sims, n_data, n_params : int
        The numbers of simulations, of data points after cuts, and of fitted parameters.

    Returns
    -------
    float
        At least 1, and infinite with very few simulations.
    """
    n, q = _degrees_of_freedom(n_sims, n_data, n_params)
    if q == 0:  # With a parameter for each bin, the best fit does not depend on the covariance.
        return 1.0
    if n - q <= 1:
        return math.inf
    return math.sqrt((n - 1) / (n - q - 1))


def error_bar_noise(*, n_sims: int, n_data: int, n_params: int) -> float:
    """The error on the error: the scatter of ln σ between experiments, under any Student form.

    Parameters
    ----------
    n_sims, n_data, n_params : int
        The numbers of simulations, of data points after cuts, and of fitted parameters.

    Returns
    -------
    float
        0.1 means that an error bar is itself uncertain by 10 %.
    """
    n, q = _degrees_of_freedom(n_sims, n_data, n_params)
    # σ² is a chi-squared variable of n − q degrees of freedom, divided by the beta variable
    # n/(n + χ²₀). The two are independent, so the variances of their logarithms add.
    of_chi_squared = polygamma(1, (n - q) / 2)
    of_beta = polygamma(1, (n - q + 1) / 2) - polygamma(1, (n + 1) / 2)
    return 0.5 * math.sqrt(of_chi_squared + of_beta)


def simulations_needed(*, n_data: int, n_params: int, percent: float) -> int:
    """The fewest simulations that keep `error_bar_inflation` within ``percent`` of 1.

    Never fewer than every form needs, n_data + 5.

    Parameters
    ----------
    n_data, n_params : int
        The numbers of data points after cuts, and of fitted parameters.
    percent : float
        How much wider than with the true covariance the error bars may be.
    """
    n_data, n_params = _checked_sizes(n_data, n_params)
    q = n_data - n_params
    excess = as_number(percent, "percent", positive=True) / 100
    # This solves (1 + excess)² = (n_sims − 2)/(n_sims − q − 2). A tiny excess can overflow.
    needed = as_number(2 + q + q / excess / (2 + excess), f"the number for {percent:g} percent")
    # The small margin keeps rounding from raising a whole number by one.
    return max(math.ceil(needed - 1e-9), n_data + SPARE_SIMS)


def _degrees_of_freedom(n_sims: int, n_data: int, n_params: int) -> tuple[int, int]:
    """n = n_sims − 1, which the covariance has, and q = n_data − n_params, which the fit leaves."""
    n_data, n_params = _checked_sizes(n_data, n_params)
    n_sims = as_count(n_sims, f"n_sims, for {n_data} data points,", n_data + 1)
    return n_sims - 1, n_data - n_params


def _checked_sizes(n_data: int, n_params: int) -> tuple[int, int]:
    n_data, n_params = as_count(n_data, "n_data"), as_count(n_params, "n_params")
    check_sizes(n_data, n_params)
    return n_data, n_params
