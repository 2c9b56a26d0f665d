"""The run as it was before calibrating, rebuilt at the new best fit to compare with."""

from collections.abc import Mapping
from typing import Any

from covlike_cobaya.core import Likelihood
from covlike_cobaya.core.covariances.calibration_file import read_calibration_option
from covlike_cobaya.core.covariances.sample import read_sample_covariance
from covlike_cobaya.diagnostics.calibration.blocks import Block
from covlike_cobaya.diagnostics.fitting import BestFit
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats

#: Likelihoods by name. None stands for one that has too few simulations to be built.
Earlier = Mapping[str, Likelihood | None]


def as_given(linear: LinearFit, block: Block, for_any_model: Likelihood) -> Likelihood | None:
    """The likelihood that the run file describes.

    If that names a calibration file which no longer serves, ``for_any_model`` stands in for it.
    """
    if block.form is not None:
        return with_sample_covariance(linear, block.form, block.options)
    stored = block.options.get("calibration")
    if stored is None:
        return for_any_model
    try:
        stored = read_calibration_option(stored, block.options.get("path"))
        return linear.likelihood.replace(covariance=stored)
    except InputError:
        return for_any_model


def with_sample_covariance(
    linear: LinearFit, form: str, options: Mapping[str, Any]
) -> Likelihood | None:
    """The likelihood under a form, with the options' ``covariance_prior`` and ``n_params``."""
    like, n_params = linear.likelihood, options.get("n_params")
    if not isinstance(n_params, int):
        n_params = max(round(linear.combinations.shares.sum()) - (like.n_flat or 0), 1)
    try:
        covariance = read_sample_covariance(options, like.dataset)
        return like.replace(covariance=covariance, form=form, n_params=n_params, normalized=False)
    except InputError:
        return None


def fit_with(fit: BestFit, earlier: Earlier) -> BestFit:
    """The same linear fit, with these likelihoods' forms and covariances where they exist."""
    for name, like in earlier.items():
        if like is not None:
            fit = fit[name].under(like.density.form, like.density.matrix()).best_fit
    return fit


def error_bars_of(fit: BestFit, earlier: Earlier) -> Floats | None:
    """The error bars of a fit that `fit_with` gave, if all those likelihoods exist."""
    if None in earlier.values():
        return None
    return fit[list(earlier)[-1]].error_bars
