"""The comparison of forms: the error bars and the coverage that each would give these data."""

import numpy as np

from covlike_cobaya.diagnostics.check.results import FormResult
from covlike_cobaya.diagnostics.check.subject import Subject
from covlike_cobaya.diagnostics.check.trials import Trials
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats import FORMS, Form, expected_coverage
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.forms import usable_forms

#: Forms agree if their error bars are within this ratio.
_AGREE = 1.02


def compare_forms(subject: Subject, trials: Trials | None) -> dict[str, FormResult | None]:
    """A result for the run's own entry, and for each of `FORMS`: None where one cannot be used."""
    linear = subject.linear
    results: dict[str, FormResult | None] = dict.fromkeys(FORMS)
    for name, other in _under_other_forms(subject).items():
        results[name] = form_result(subject, name, other.error_bars, other.data.form, trials)
    in_theory: Form | None = linear.data.form
    if not linear.wrapped:
        in_theory = linear.covariance.form_in_theory(linear.likelihood, linear.best_fit.names)
    own = subject.wording.key
    results[own] = form_result(subject, own, linear.error_bars, in_theory, trials)
    return results


def form_result(
    subject: Subject, key: str, error_bars: Floats, in_theory: Form | None, trials: Trials | None
) -> FormResult:
    """One row of the comparison. ``in_theory`` is the form whose formula gives its coverage."""
    linear, level, coverage = subject.linear, subject.settings.level, None
    if in_theory is not None and linear.n_constrained and linear.has_formulas:
        coverage = expected_coverage(
            in_theory,
            n_params=min(linear.n_constrained, in_theory.n_data),
            region_dim=min(subject.region_dim, in_theory.n_data),
            level=level,
        )
    return FormResult(
        sigma=dict(zip(linear.best_fit.names, error_bars.tolist(), strict=True)),
        coverage=coverage,
        held_out=trials.summary(key, level) if trials else None,
    )


def all_agree(results: dict[str, FormResult | None]) -> bool:
    """Whether every form can be used, and all give the same error bars."""
    sigmas = np.array([list(row.sigma.values()) for row in results.values() if row])
    same = sigmas.max(axis=0) <= _AGREE * sigmas.min(axis=0)
    return len(sigmas) >= len(FORMS) and same.size > 0 and bool(same.all())


def _under_other_forms(subject: Subject) -> dict[str, LinearFit]:
    """The fit under each other form that the simulations allow, with the sample covariance."""
    linear = subject.linear
    if not linear.covariance.has_alternatives:
        return {}
    forms = usable_forms(
        n_data=linear.n_data,
        n_sims=linear.n_sims,
        n_params=min(subject.n_params, linear.n_data),
        region_dim=min(subject.region_dim, linear.n_data),
    )
    lacking = [spec.class_name for name, spec in FORMS.items() if name not in forms]
    if linear.n_sims and lacking:
        subject.notes.append(f"Too few simulations for {listing(lacking)}.")
    if forms and not linear.covariance.is_sample:
        try:
            linear = linear.under(linear.data.form, linear.likelihood.dataset.covariance)
        except InputError as error:
            subject.notes.append(f"No form applies to the sample covariance alone: {error}")
            return {}
    forms.pop(subject.wording.key, None)
    return {name: linear.under(form) for name, form in forms.items()}
