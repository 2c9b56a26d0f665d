"""One mock's posterior, boiled down to the numbers that are kept."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from cobaya.model import Model

from covlike_cobaya.diagnostics.mocks.bank import Bank
from covlike_cobaya.diagnostics.mocks.mock_data import Likelihoods, MockData
from covlike_cobaya.diagnostics.mocks.posterior import Posterior, chi2_at
from covlike_cobaya.diagnostics.mocks.surrogate.surrogate import Surrogate
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.stats import ONE_SIGMA
from covlike_cobaya.stats.arrays import Floats

#: The attributes of a `Fit` that have one entry a parameter.
PER_PARAMETER = ("mean", "sigma", "lower", "upper", "below_truth")
#: A fit is flagged if sampling leaves a mean this uncertain, in standard deviations.
_LARGEST_ERROR = 0.05
#: The flags: why a fit cannot be trusted.
NOT_CONVERGED = "too few independent points fall in the posterior"
NOT_FOUND = "the posterior is zero at nearly every point tried"
MISSES = "the surrogate misses the model there"
REJECTS = "the model rejects points near the posterior"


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
    covariances : ndarray
        Each parameter's covariance with each sampled one, of shape (n_parameters, n_sampled).
    peak : ndarray
        The sampled parameters near the posterior's highest point.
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
    covariances: Floats = field(default_factory=lambda: np.empty((0, 0)))
    peak: Floats = field(default_factory=lambda: np.empty(0))


def n_draws_for(n_sampled: int) -> int:
    """The number of a fit's ``draws``."""
    return 8 + n_sampled


def only(fit: Fit, kept: list[int]) -> Fit:
    """The fit of the parameters at these positions."""
    arrays = (*PER_PARAMETER, "covariances")
    return replace(fit, **{name: getattr(fit, name)[kept] for name in arrays})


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
        try:
            with np.errstate(all="ignore"):
                posterior = source.posterior(mocks.as_data(index, own), model, rng)
            flag = NOT_FOUND
        except np.linalg.LinAlgError:  # The points have collapsed onto a line or a plane.
            posterior, flag = None, NOT_CONVERGED
        if posterior is None:
            fits.append(_failed(source.method, flag, len(truth), model.prior.d()))
        else:
            fits.append(_boiled_down(source.method, posterior, truth, rng))
    return fits


def fit_with_no_parameter(likelihoods: Likelihoods, at: Evaluation) -> Fit:
    """The χ² alone, from the one call that a run with no free parameter needs."""
    chi2 = sum(chi2_at(like, at.params, at.predictions[name]) for name, like in likelihoods.items())
    return Fit(
        method=Bank.method,
        flag="",
        **{name: np.empty(0) for name in PER_PARAMETER},
        chi2=chi2,
        sampling_error=0.0,
        draws=np.empty((0, 0)),
    )


def _failed(method: str, flag: str, n_parameters: int, n_sampled: int) -> Fit:
    return Fit(
        method=method,
        flag=flag,
        **{name: np.full(n_parameters, np.nan) for name in PER_PARAMETER},
        chi2=np.nan,
        sampling_error=np.inf,
        draws=np.empty((0, n_sampled)),
        covariances=np.full((n_parameters, n_sampled), np.nan),
    )


def _boiled_down(method: str, posterior: Posterior, truth: Floats, rng: np.random.Generator) -> Fit:
    sample = posterior.sample
    counts = sample.weights > 1e-12
    weights = sample.weights[counts]
    values = np.hstack([sample.points, posterior.derived])[counts].T.copy()  # one row a parameter
    mean = values @ weights
    lower, upper = np.transpose([_central_interval(row, weights) for row in values])
    offsets, n_sampled = values - mean[:, None], sample.points.shape[1]
    n_draws = n_draws_for(n_sampled)
    return Fit(
        method=method,
        flag="" if sample.error <= _LARGEST_ERROR else NOT_CONVERGED,
        mean=mean,
        sigma=np.sqrt(offsets**2 @ weights),
        lower=lower,
        upper=upper,
        below_truth=(values < truth[:, None]) @ weights,
        chi2=posterior.chi2,
        sampling_error=sample.error,
        draws=rng.choice(sample.points, n_draws, p=sample.tempered(2 * n_draws)),
        covariances=(offsets * weights) @ offsets[:n_sampled].T,
        peak=posterior.peak,
    )


def _central_interval(values: Floats, weights: Floats) -> Floats:
    order = values.argsort()
    shares = weights[order].cumsum() - weights[order] / 2
    return np.interp([(1 - ONE_SIGMA) / 2, (1 + ONE_SIGMA) / 2], shares, values[order])
