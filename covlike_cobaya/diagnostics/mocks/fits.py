"""One mock's posterior, boiled down to the numbers that are kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from cobaya.model import Model

from covlike_cobaya.diagnostics.mocks.bank import Bank
from covlike_cobaya.diagnostics.mocks.mock_data import MockData
from covlike_cobaya.diagnostics.mocks.posterior import Posterior
from covlike_cobaya.diagnostics.mocks.surrogate import Surrogate
from covlike_cobaya.stats import ONE_SIGMA
from covlike_cobaya.stats.arrays import Floats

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
        The χ² at the posterior's peak, summed over the likelihoods that have mocks. It has no
        correction and no weights, and any known covariance is added to the simulations'.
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
    mocks: MockData,
    truth: Floats,
    seed: int,
    model: Model,
    indices: Sequence[int],
) -> list[Fit]:
    """Fit some mocks. Each has its own random numbers, so it does not matter who fits which."""
    own = {name: model.likelihood[name].likelihood for name in mocks.rows}
    fits = []
    for index in indices:
        rng = np.random.default_rng([seed, index + 2])  # 0 is the Fitter's, and 1 the real data's
        with np.errstate(all="ignore"):
            posterior = source.posterior(mocks.as_data(index, own), model, rng)
        if posterior is None:
            fits.append(_failed(source.method, len(truth), model.prior.d()))
        else:
            fits.append(_boiled_down(source.method, posterior, truth, rng))
    return fits


def _failed(method: str, n_parameters: int, n_sampled: int) -> Fit:
    return Fit(
        method=method,
        flag="the posterior is zero at nearly every point tried",
        **{name: np.full(n_parameters, np.nan) for name in PER_PARAMETER},
        chi2=np.nan,
        sampling_error=np.inf,
        draws=np.empty((0, n_sampled)),
    )


def _boiled_down(method: str, posterior: Posterior, truth: Floats, rng: np.random.Generator) -> Fit:
    sample = posterior.sample
    counts = sample.weights > 1e-12
    weights = sample.weights[counts]
    values = np.hstack([sample.points, posterior.derived])[counts].T.copy()  # one row a parameter
    mean = values @ weights
    lower, upper = np.transpose([_central_interval(row, weights) for row in values])
    n_draws = 8 + sample.points.shape[1]
    return Fit(
        method=method,
        flag="" if sample.error <= _LARGEST_ERROR else "too few points fall in the posterior",
        mean=mean,
        sigma=np.sqrt((values - mean[:, None]) ** 2 @ weights),
        lower=lower,
        upper=upper,
        below_truth=(values < truth[:, None]) @ weights,
        chi2=posterior.chi2,
        sampling_error=sample.error,
        draws=rng.choice(sample.points, n_draws, p=sample.tempered(2 * n_draws)),
    )


def _central_interval(values: Floats, weights: Floats) -> Floats:
    order = values.argsort()
    shares = weights[order].cumsum() - weights[order] / 2
    return np.interp([(1 - ONE_SIGMA) / 2, (1 + ONE_SIGMA) / 2], shares, values[order])
