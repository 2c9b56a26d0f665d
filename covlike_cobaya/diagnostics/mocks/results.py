"""What `fit_mocks` finds, and its summary for one parameter."""

from dataclasses import dataclass, field

from covlike_cobaya.diagnostics.mocks.constraints import Constraints
from covlike_cobaya.diagnostics.mocks.fits import Fit
from covlike_cobaya.diagnostics.verdict import NotJudged
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.goodness import FitQuality

#: The share of flagged mocks that is too small to move a summary, or to be worth a bank.
FEW_FLAGGED = 0.02


@dataclass(frozen=True)
class ParameterSummary:
    """One parameter over all the fitted mocks. Each ``*_error`` is a standard error.

    Attributes
    ----------
    truth : float
        The true value.
    bias, bias_error : float
        The mean of the posteriors' means, less the truth.
    scatter, scatter_error : float
        The standard deviation of the posteriors' means.
    mean_error, mean_error_error : float
        The mean of the posteriors' standard deviations.
    coverage, coverage_error, coverage_95 : float
        How often the central 68.3 % interval holds the truth, and the 95.4 % one.
    data_mean, data_sigma, data_sigma_rank : float
        The real data's result, and the share of the mocks whose error bar is smaller.
    peak : float or None
        The value at the best fit to the mocks' mean.
    """

    truth: float
    bias: float
    bias_error: float
    scatter: float
    scatter_error: float
    mean_error: float
    mean_error_error: float
    coverage: float
    coverage_error: float
    coverage_95: float
    data_mean: float
    data_sigma: float
    data_sigma_rank: float
    peak: float | None = None


@dataclass(frozen=True, eq=False)
class MockFits:
    """The posterior of each mock and of the real data. `summarize` judges them.

    Attributes
    ----------
    names, labels : list of str
        The sampled parameters and then the derived ones, and the LaTeX of each.
    n_sampled : int
        How many of them are sampled.
    truth : ndarray
        The true value of each.
    bounds : dict
        The ends of each sampled parameter's prior.
    given : list of str
        Those whose truth was given. The rest have that of the best fit to the mocks' mean.
    mocks : list of Fit
        In the order of the simulations, flagged or not.
    data : Fit
        The same for the real data.
    n_model_calls : int
        For all of it, without those that came from a cache.
    surrogate_error : float
        The largest scatter of the surrogate's ln L about the real one, over a verified posterior
        that was kept.
    covariance_scale : float
        The least of the likelihoods'. Below 1, the mocks' mean is noisier than their scatter says.
    notes : list of str
        How other likelihoods, priors and options were treated.
    group_size : float
        The mean number of mocks that share a box or phases. They count as one in every error.
    correlated : dict
        For each likelihood whose mocks are not independent: the evidence and the remedy.
    goodness : dict of FitQuality
        How well each likelihood's real data fit, as `covlike check` reports it. Empty if their
        best fit was not found.
    nonlinearity : float or None
        How far the models leave their tangent at that best fit, as `covlike check` reports it.
    constraints : dict of Constraints
        By name: what priors and other likelihoods do to a parameter's fits.
    not_judged : list of NotJudged
        The parameters that these fits cannot speak for.
    weights : list of str
        The parameters that weigh a covariance.
    peak : ndarray or None
        Each parameter at the best fit to the mocks' mean.
    judged : list of str or None
        The parameters on which the verdict is to rest. None is all of them.
    n_slow_calls, n_cached_calls : int
        How many different values of the slow parameters the model calls had, and how many further
        calls came from a cache.
    shared : list of str
        The likelihoods whose fitted mocks also make their covariance.
    """

    names: list[str]
    labels: list[str]
    n_sampled: int
    truth: Floats
    bounds: dict[str, tuple[float, float]]
    given: list[str]
    mocks: list[Fit]
    data: Fit
    n_model_calls: int
    surrogate_error: float
    covariance_scale: float
    notes: list[str]
    group_size: float = 1.0
    correlated: dict[str, str] = field(default_factory=dict)
    goodness: dict[str, FitQuality] = field(default_factory=dict)
    nonlinearity: float | None = None
    constraints: dict[str, Constraints] = field(default_factory=dict)
    not_judged: list[NotJudged] = field(default_factory=list)
    weights: list[str] = field(default_factory=list)
    peak: Floats | None = None
    judged: list[str] | None = None
    n_slow_calls: int = 0
    n_cached_calls: int = 0
    shared: list[str] = field(default_factory=list)

    @property
    def p_value(self) -> float | None:
        """That of ``goodness``, if the run has just one likelihood with mocks; otherwise None."""
        if len(self.goodness) != 1:
            return None
        (quality,) = self.goodness.values()
        return quality.p_value
