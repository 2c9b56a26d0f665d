"""How often a form's credible regions hold the truth, for Gaussian data and a linear model.

Let q = n_data − n_params and n = n_sims − 1, let χ²₀ be the best fit's χ², and Δ its rise to the
truth in k of the parameters, the rest minimised. Over repeated data and simulations

    χ²₀/n ~ X(q)/X(n − q + 1)   and   Δ/(n + χ²₀) ~ X(k)/X(n − q − k + 1),

with independent chi-squared variables X. So coverage depends on the sizes alone.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.special import betainc, betaincinv, chdtr

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count, as_number
from covlike_cobaya.stats.form_families import Form

#: The probability within ±1σ of a Gaussian.
ONE_SIGMA = math.erf(math.sqrt(0.5))


def expected_coverage(
    form: Form,
    *,
    n_params: int | None = None,
    region_dim: int | None = None,
    level: float = ONE_SIGMA,
) -> float:
    """The share of repeated experiments whose ``level`` credible region holds the truth.

    Parameters
    ----------
    form : Form
        From `make_form`.
    n_params, region_dim : int, optional
        How many parameters are really fitted, with flat priors, and how many the region spans.
        Both default to the form's.
    level : float
        The region's probability.

    Returns
    -------
    float
        NaN if the posterior is improper.
    """
    n_params = as_count(form.n_params if n_params is None else n_params, "n_params")
    region_dim = as_count(form.region_dim if region_dim is None else region_dim, "region_dim")
    check_sizes(form.n_data, n_params, region_dim)
    limit = float(region_limit(form, 0.0, n_params, region_dim, level))
    if form.n_sims is None:  # With an exact covariance, Δ is a plain chi-squared variable.
        return float(chdtr(region_dim, limit))
    if form.has_covariance_prior:
        raise InputError(
            "coverage with a covariance_prior depends on how good the prior is, so no formula "
            "gives it. Measure it with held_out_coverage."
        )
    # These are the letters of the formulas at the top of this file.
    n, q, k = form.n_sims - 1, form.n_data - n_params, region_dim

    def chance_below(ratio: float) -> float:
        """The chance that Δ/(n + χ²₀) is less than ``ratio``."""
        return float(betainc(k / 2, (n - q - k + 1) / 2, ratio / (1 + ratio)))

    # χ²₀ drops out if the limit grows as n + χ²₀. It is zero if there is a parameter for each bin.
    if form.width_follows_chi2 or q == 0:
        return chance_below(limit / n)

    # Otherwise we average over n/(n + χ²₀), which is a beta variable, quantile by quantile.
    def coverage_at(quantile: float) -> float:
        return chance_below(limit / n * betaincinv((n - q + 1) / 2, q / 2, quantile))

    coverage, _ = quad(coverage_at, 0, 1, epsabs=1e-6)
    return coverage


def region_limit(form: Form, chi2_min: Any, n_params: int, region_dim: int, level: float) -> Any:
    """The rise in χ² at the edge of a linear model's credible region, for one χ²₀ or an array."""
    limit = form.region_limit(chi2_min, n_params, region_dim, as_probability(level, "level"))
    return limit * np.ones(np.shape(chi2_min))


def check_sizes(n_data: int, n_params: int, region_dim: int = 1) -> None:
    """Refuse sizes that break region_dim ≤ n_params ≤ n_data."""
    if n_params > n_data:
        raise InputError(
            f"n_params is {n_params}, more than the {n_data} data points can constrain. Count "
            "only the combinations of parameters that they do."
        )
    if region_dim > n_params:
        raise InputError(f"region_dim is {region_dim}, more than n_params = {n_params}. Lower it.")


def as_probability(value: Any, what: str) -> float:
    """A number strictly between 0 and 1."""
    number = as_number(value, what)
    if not 0 < number < 1:
        raise InputError(f"{what} must lie between 0 and 1, as 0.95 does; got {number:g}.")
    return number
