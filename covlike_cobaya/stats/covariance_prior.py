"""An inverse-Wishart prior on the covariance, after Hall & Taylor (arXiv:1807.06875).

The prior has the mean C and ν₀ degrees of freedom. With Ψ = (ν₀ − n_data − 1) C + nS and
ν = ν₀ + n, the data follow the t form for a covariance Ψ/ν from ν + 1 simulations.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln

from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.definiteness import Bins, check_semidefinite
from covlike_cobaya.stats.factor import factorize
from covlike_cobaya.stats.form_families import StudentForm
from covlike_cobaya.stats.forms import make_form

#: The search for ν₀ − n_data − 1 covers this range. At its top the prior is as good as exact.
_WEIGHT_RANGE = (1e-6, 1e8)


@dataclass(frozen=True, eq=False)
class CovariancePosterior:
    """The prior updated by the simulations: a form, and the covariance to use it with."""

    form: StudentForm
    covariance: Floats
    #: ν₀, and the share of the covariance that comes from the prior.
    dof: float
    prior_share: float


def apply_covariance_prior(
    sample: Floats, n_sims: int, prior: Floats, dof: float | None = None, bins: Bins | None = None
) -> CovariancePosterior:
    """Join a sample covariance, singular or not, with an approximate one as its prior.

    Parameters
    ----------
    sample : array of shape (n_data, n_data)
        The sample covariance, with no correction in it.
    n_sims : int
        The number of simulations behind ``sample``.
    prior : array of shape (n_data, n_data)
        The approximate covariance, made without those simulations.
    dof : float, optional
        The prior's degrees of freedom, above n_data + 1. The default is the likeliest value.
    bins : sequence of length n_data, optional
        What error messages call the bins.

    Returns
    -------
    CovariancePosterior
        Its ``form`` and ``covariance`` go into a `ResidualLikelihood`. It also has the ``dof`` in
        use, and ``prior_share``, the part of the covariance that comes from the prior.
    """
    n_data, n = len(sample), n_sims - 1
    check_semidefinite(sample, "the covariance", bins)
    factor = factorize(prior, "covariance_prior.covariance", bins)
    if dof is None:
        white_scatter = factor.whiten(factor.whiten(n * sample).T)
        dof = _likeliest_dof(np.linalg.eigvalsh(white_scatter), n)
    if dof <= n_data + 1:
        raise InputError(
            f"covariance_prior.dof is {dof:g}, but it must be above n_data + 1 = {n_data + 1}, or "
            "the prior has no mean for your covariance to set. Raise it, or use auto."
        )
    form = make_form("t_distribution", n_data=n_data, n_sims=n_sims, prior_dof=dof)
    assert isinstance(form, StudentForm)
    weight = dof - n_data - 1  # The prior weighs as much as so many simulations.
    covariance = (weight * prior + n * sample) / (dof + n)
    return CovariancePosterior(form, covariance, dof, prior_share=weight / (weight + n))


def _likeliest_dof(eigenvalues: Floats, n: int) -> float:
    """The ν₀ that maximises the simulations' marginal likelihood, from the spectrum of C⁻¹nS."""
    n_data = len(eigenvalues)
    scatter = eigenvalues[-n:].clip(min=0)  # S has rank n at most. The rest is rounding.

    def cost(log_weight: float) -> float:
        """Minus the logarithm of that likelihood, less a constant."""
        weight = math.exp(log_weight)
        dof = weight + n_data + 1
        # This is the ratio of multivariate gamma functions. Betas keep its digits at large dof.
        gammas = -betaln((dof - np.arange(n_data)) / 2, n / 2).sum()
        logdet = np.log1p(scatter / weight).sum()
        return float(0.5 * (n * n_data * log_weight + (dof + n) * logdet) - gammas)

    # A grid finds the best region, and then we refine between the best node's neighbours.
    grid = np.log(np.geomspace(*_WEIGHT_RANGE, 130))
    best = int(np.argmin([cost(point) for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-9})
    return math.exp(found.x) + n_data + 1
