"""The bins that one likelihood of a run fitted, and whether some nearly repeat others."""

import numpy as np

from covlike_cobaya.diagnostics.check.results import FittedBins
from covlike_cobaya.diagnostics.fitting.terms import Term


def fitted_bins(term: Term) -> FittedBins:
    """The data, residuals and error bars, bin by bin."""
    dataset, total = term.likelihood.dataset, term.covariance.diagonal()
    sigma = np.sqrt(total if term.known is None else total + term.known.diagonal())
    bins = dataset.measurement.keep if dataset.compression is None else np.arange(len(sigma))
    return FittedBins(bins, dataset.x, dataset.block_sizes, dataset.data, term.residual, sigma)


def condition_number(term: Term) -> float:
    """Of the correlation matrix: the bins' units alone cost no digits."""
    sigma = np.sqrt(term.covariance.diagonal())
    values = np.linalg.eigvalsh(term.covariance / np.outer(sigma, sigma))
    return float(values[-1] / values[0])
