"""The lines that a likelihood logs at start-up."""

import math
from functools import cache

from covlike_cobaya.core import Likelihood
from covlike_cobaya.likelihoods.kept_calibration import KeptCalibration
from covlike_cobaya.stats import FORMS, Form, GaussianForm, StudentForm, chi2_law
from covlike_cobaya.stats.covariance_prior import CovariancePosterior
from covlike_cobaya.stats.groups import count_groups


def describe(form: Form, n_fitted: int | None = None) -> list[str]:
    """The sizes, the factor or exponent, its effect on the error bars, and the paper to cite.

    ``n_fitted`` stands in for n_params, in the estimates alone, where the form has none.
    """
    spec = FORMS[form.name]
    sizes = ", ".join(
        f"{name} = {'not given' if value is None else value}"
        for name, value in [
            ("n_sims", form.n_sims),
            ("n_data", form.n_data),
            ("n_params", form.n_params),
        ]
    )
    lines = [f"{spec.class_name}: {sizes}; {formula(form)}."]
    if form.n_sims is None:
        lines.append("The covariance is taken as exact, so the error bars are unchanged.")
    else:
        lines.append(_effect(form, form.n_sims, min(form.n_params or n_fitted or 1, form.n_data)))
    if spec.citation:
        lines.append(f"Please cite {spec.citation}.")
    return lines


def describe_prior(posterior: CovariancePosterior) -> list[str]:
    """The same under a covariance_prior, whose effect on the error bars no formula gives."""
    form = posterior.form
    return [
        f"TDistribution: n_sims = {form.n_sims}, n_data = {form.n_data}; {formula(form)}.",
        f"covariance_prior has dof = {posterior.dof:.6g} and gives {posterior.prior_share:.0%} of "
        "the covariance, so the error bars rest on it.",
        f"Please cite {FORMS[form.name].citation} and Hall & Taylor (arXiv:1807.06875).",
    ]


def describe_calibration(like: Likelihood, kept: KeptCalibration) -> list[str]:
    """What a calibrated covariance is, how well its error bars are known, and where it is kept."""
    part, dataset = like.covariance.calibration, like.dataset
    assert part is not None
    if part.result.fell_back:
        made = "Nothing beat the sample covariance, so it is used, widened to allow for its noise."
    elif part.for_any_model:
        made = (
            f"The covariance suits any smooth model. It was smoothed ({part.result.choice}), "
            "then corrected by how left-out simulations scatter."
        )
    else:
        made = (
            f"The covariance was smoothed ({part.result.choice}). Left-out simulations gave the "
            f"error bars of {part.jacobian.shape[1]} combinations of parameters and templates."
        )
    if kept.source:
        made += f" It was read from {kept.source}."
    elif kept.target:
        made += f" It is kept with the chain, in {kept.target}."
    count, things = len(part.result.held_out_chi2), "simulations"
    if dataset.groups is not None:
        count, things = count_groups(dataset.groups), "groups of simulations"
    uncertainty = 1 / math.sqrt(2 * count)
    return [
        made,
        f"From {count} {things}, an error bar is itself uncertain by about {uncertainty:.0%}.",
    ]


def describe_flat_templates(n_flat: int) -> str:
    """Why n_params is larger than the user gave it."""
    return f"Templates with flat priors, which are integrated out and added to n_params: {n_flat}."


@cache
def least_chi2(form: Form, n_fitted: int, hotelling: bool = True) -> float:
    """The χ² below which only one best fit in 10,000 falls, if the data have their noise."""
    if n_fitted >= form.n_data:
        return -math.inf
    n_sims = form.n_sims if hotelling else None
    return float(chi2_law(n_data=form.n_data, n_sims=n_sims, n_params=n_fitted).ppf(1e-4))


def too_good(chi2: float, form: Form, n_fitted: int) -> str:
    """The warning for a Student form that has met a χ² below `least_chi2`."""
    return (
        f"chi2 has fallen to {max(chi2, 0):.3g}, far too small for {form.n_data} noisy data points "
        f"and {n_fitted} fitted parameters. {FORMS[form.name].class_name} counts on noise in the "
        "data, and without it gives error bars that are too small. For a forecast with noise-free "
        "data, use MatchingGaussian. If the data average several mocks or patches, set "
        "covariance_scale to one over their number. This warning is not repeated."
    )


def formula(form: Form) -> str:
    """ln L, with the form's numbers in it."""
    if isinstance(form, StudentForm):
        return f"ln L = -(m/2) ln(1 + chi2/{form.scale:.7g}) with exponent m = {form.exponent:.7g}"
    assert isinstance(form, GaussianForm)
    return f"ln L = -chi2/(2f) with factor f = {form.factor:.7g}"


def _effect(form: Form, n_sims: int, n_params: int) -> str:
    """The width of a linear model's posterior at the mean χ², and the true scatter beside it."""
    n, q = n_sims - 1, form.n_data - n_params
    variance = form.variance_factor(n * q / (n - q - 1), n_params) if n - q > 1 else math.inf
    if math.isinf(variance):
        return (
            "With so few simulations the posterior has such long tails that its variance is "
            "infinite. Quote intervals, not standard deviations."
        )
    # In units of the ideal variance, (EᵀS⁻¹E)⁻¹ has the mean (n − q)/n, and best fits have the
    # variance (n − 1)/(n − q − 1).
    honesty = math.sqrt(variance * (n - q) / n * (n - q - 1) / (n - 1))
    advice = " Calibrated or MatchingPrior would correct that." if honesty < 0.95 else ""
    return (
        f"Error bars are about {math.sqrt(variance):.3f} times those of an uncorrected Gaussian. "
        f"They are {honesty:.2f} times the true scatter of best fits for {n_params} fitted "
        f"parameter{'s' * (n_params != 1)}, where 1 is honest.{advice}"
    )
