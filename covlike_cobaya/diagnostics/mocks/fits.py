"""One mock's posterior, boiled down to the numbers that are kept."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from cobaya.model import Model

from covlike_cobaya.diagnostics.mocks.held_out import Mocks
from covlike_cobaya.diagnostics.mocks.predictions import Bank, Surrogate
from covlike_cobaya.stats.arrays import Floats

#: The share of a Gaussian within one standard deviation of its mean.
ONE_SIGMA = math.erf(math.sqrt(0.5))
#: The attributes of a `Fit` that have one entry a parameter.
PER_PARAMETER = ("mean", "sigma", "lower", "upper", "below_truth")
#: A fit is flagged if sampling leaves a mean this uncertain, in standard deviations.
_LARGEST_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class Fit:
    """The posterior of one mock, or of the data. Arrays have one entry a parameter.

    Attributes
    ----------
    method : str
        ``surrogate`` or ``bank``.
    flag : str
        Empty, or why the numbers cannot be trusted.
    mean, sigma, lower, upper : ndarray
        The mean, the standard deviation, and the ends of the central 68.3 % interval.
    below_truth : ndarray
        The share of the posterior below the true value. Honest fits give uniform numbers.
    chi2 : float
        The plain χ² at the posterior's peak, summed over the likelihoods that have mocks.
    sampling_error : float
        The largest Monte Carlo error of a mean, in standard deviations. The relative error of
        each width is at most three quarters of it.
    draws : ndarray
        A few points of the posterior, of shape (n, n_sampled).
    """

    method: str
    flag: str
    mean: Floats
    sigma: Floats
    lower: Floats
    upper: Floats
    below_truth: Floats
    chi2: float
    sampling_error: float
    draws: Floats


def only(fit: Fit, kept: list[int]) -> Fit:
    """The fit of the parameters at these positions."""
    return replace(fit, **{name: getattr(fit, name)[kept] for name in PER_PARAMETER})


def fit_each(
    source: Surrogate | Bank,
    mocks: Mocks,
    truth: Floats,
    seed: int,
    model: Model,
    indices: Sequence[int],
) -> list[Fit]:
    """Fit some mocks. Each has its own random numbers, so it does not matter who fits which."""
    own = {name: model.likelihood[name].likelihood for name in mocks.rows}
    method, fits = type(source).__name__.lower(), []
    for index in indices:
        rng = np.random.default_rng([seed, index + 2])
        with np.errstate(all="ignore"):
            found = source.posterior(mocks.as_data(index, own), model, rng)
        if found is None:
            none, no_draws = np.full(len(truth), np.nan), np.empty((0, model.prior.d()))
            flag = "the posterior is zero at nearly every point tried"
            fits.append(Fit(method, flag, none, none, none, none, none, np.nan, np.inf, no_draws))
            continue
        sample, kept = found.sample, found.sample.weights > 1e-12
        values = np.hstack([sample.points, found.derived])[kept].T.copy()
        weights = sample.weights[kept]
        mean = values @ weights
        sigma = np.sqrt((values - mean[:, None]) ** 2 @ weights)
        lower, upper = np.transpose([_central_interval(row, weights) for row in values])
        below = (values < truth[:, None]) @ weights
        count = 8 + len(sample.points.T)
        draws = rng.choice(sample.points, count, p=sample.tempered(2 * count))
        flag = "" if sample.error <= _LARGEST_ERROR else "too few points fall in the posterior"
        numbers = mean, sigma, lower, upper, below, found.chi2, sample.error
        fits.append(Fit(method, flag, *numbers, draws))
    return fits


def _central_interval(values: Floats, weights: Floats) -> Floats:
    order = values.argsort()
    shares = weights[order].cumsum() - weights[order] / 2
    return np.interp([(1 - ONE_SIGMA) / 2, (1 + ONE_SIGMA) / 2], shares, values[order])
