"""What a form does to the error bars, as lines for the log."""

import math

from covlike_cobaya.errors import counted
from covlike_cobaya.stats import FORMS, Form, error_bar_inflation

#: Error bars below this share of the best fits' scatter earn the advice to use another class.
_HONEST_ENOUGH = 0.95


def describe_form(form: Form, n_fitted: int | None = None) -> list[str]:
    """The sizes, the factor or exponent, its effect on the error bars, and the paper to cite.

    If the form has no n_params, the effect is estimated for ``n_fitted`` parameters.
    """
    spec = FORMS[form.name]
    sizes = {"n_sims": form.n_sims, "n_data": form.n_data, "n_params": form.n_params}
    given = [f"{name} = {'not given' if size is None else size}" for name, size in sizes.items()]
    lines = [f"{spec.class_name}: {', '.join(given)}; {form.formula}."]
    if form.n_sims is None:
        lines.append("The covariance is taken as exact, so the error bars are unchanged.")
    else:
        n_params = min(form.n_params or n_fitted or 1, form.n_data)
        lines.append(_effect(form, form.n_sims, n_params))
    if spec.citation:
        lines.append(f"Please cite {spec.citation}.")
    return lines


def _effect(form: Form, n_sims: int, n_params: int) -> str:
    """The width of a linear model's posterior at the mean χ², and the true scatter beside it."""
    n, q = n_sims - 1, form.n_data - n_params
    variance = math.inf
    if n - q > 1:
        mean_chi2 = n * q / (n - q - 1)
        variance = form.variance_factor(mean_chi2, n_params)
    if math.isinf(variance):
        return (
            "With so few simulations the posterior has such long tails that its variance is "
            "infinite. Quote intervals, not standard deviations."
        )
    # Both in units of the error bar that the true covariance would give.
    claimed = math.sqrt(variance * (n - q) / n)
    scatter = error_bar_inflation(n_sims=n_sims, n_data=form.n_data, n_params=n_params)
    honesty = claimed / scatter
    text = (
        f"Error bars are about {math.sqrt(variance):.3f} times those of an uncorrected Gaussian. "
        f"They are {honesty:.2f} times the true scatter of best fits for "
        f"{counted(n_params, 'fitted parameter')}, where 1 is honest."
    )
    if honesty < _HONEST_ENOUGH:
        text += " Calibrated or MatchingPrior would correct that."
    return text
