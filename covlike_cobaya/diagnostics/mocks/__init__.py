"""Fit every simulation as if it were the data, and judge the error bars by the results."""

from covlike_cobaya.diagnostics.mocks.fits import Fit
from covlike_cobaya.diagnostics.mocks.results import MockFits, ParameterSummary
from covlike_cobaya.diagnostics.mocks.run import fit_mocks
from covlike_cobaya.diagnostics.mocks.summary import Summary, summarize

__all__ = ["Fit", "MockFits", "ParameterSummary", "Summary", "fit_mocks", "summarize"]
