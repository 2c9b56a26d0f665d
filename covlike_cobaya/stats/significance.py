"""Goodness of fit, and what "so many σ" means, when the covariance is estimated."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count, as_number


def chi2_law(*, n_data: int, n_sims: int | None, n_params: float = 0) -> Any:
    """The distribution of the best fit's plain χ² = rᵀS⁻¹r, as a frozen SciPy distribution.

    With q = n_data − n_params, χ² (n_sims − q)/(q (n_sims − 1)) follows F(q, n_sims − q). With no
    parameters that is Hotelling's T² (Sellentin & Heavens 2016, Eq. 19), and with no ``n_sims``
    the chi-squared law.

    Parameters
    ----------
    n_data : int
        The number of bins.
    n_sims : int or None
        The number of simulations; None for an exact covariance.
    n_params : float
        How many parameters were fitted. It may be fractional where priors share the fit.

    Returns
    -------
    frozen distribution
        With ``pdf``, ``sf``, ``ppf`` and so on.
    """
    n_data, n_params = as_count(n_data, "n_data"), as_number(n_params, "n_params")
    if not 0 <= n_params < n_data:
        raise InputError(
            f"n_params is {n_params:g}, but a test of the fit needs from 0 to fewer than the "
            f"{n_data} data points."
        )
    q = n_data - n_params
    if n_sims is None:
        return stats.chi2(q)
    n_sims = as_count(n_sims, f"n_sims, for {n_data} data points,", n_data + 1)
    return stats.f(q, n_sims - q, scale=q * (n_sims - 1) / (n_sims - q))


def goodness_of_fit(
    chi2: ArrayLike, *, n_data: int, n_sims: int | None, n_params: float = 0
) -> Any:
    """The p-value of the F test: the chance of a best fit that is worse than this one.

    Parameters
    ----------
    chi2 : float or array
        The best fit's plain χ², with no correction in it.
    n_data, n_sims, n_params
        As for `chi2_law`.
    """
    if not (np.asarray(chi2, dtype=float) >= 0).all():
        raise InputError("chi2 must be zero or positive.")
    return chi2_law(n_data=n_data, n_sims=n_sims, n_params=n_params).sf(chi2)


def tail_probability(n_sigma: ArrayLike, dof: float = math.inf) -> Any:
    """The chance beyond ``n_sigma`` standard deviations of a t (Percival et al. 2022, App. D).

    A Student form's posterior has ``dof`` = exponent − n_params.

    Parameters
    ----------
    n_sigma : float or array
        The distance from the mean, in standard deviations.
    dof : float
        The t's degrees of freedom, above 2. The default is a Gaussian.

    Returns
    -------
    float or array
        The probability in both tails.
    """
    return 2 * _unit_variance_t(dof).sf(np.abs(n_sigma))


def sigma_for_tail(probability: ArrayLike, dof: float = math.inf) -> Any:
    """The inverse of `tail_probability`.

    Parameters
    ----------
    probability : float or array
        The probability in both tails.
    dof : float
        The t's degrees of freedom, above 2. The default is a Gaussian.

    Returns
    -------
    float or array
        The distance from the mean, in standard deviations.
    """
    chance = np.asarray(probability, dtype=float)
    if not ((chance >= 0) & (chance <= 1)).all():
        raise InputError("probability must lie between 0 and 1.")
    return _unit_variance_t(dof).isf(chance / 2)


def _unit_variance_t(dof: float) -> Any:
    dof = as_number(dof, "dof", finite=False)
    if dof <= 2:
        raise InputError(
            f"dof is {dof:g}, but a t has a standard deviation only above 2. Quote an interval."
        )
    return stats.norm() if math.isinf(dof) else stats.t(dof, scale=math.sqrt(1 - 2 / dof))
