"""The statistics, on NumPy and SciPy alone: usable without Cobaya."""

from covlike_cobaya.stats.covariance_prior import apply_covariance_prior
from covlike_cobaya.stats.factor import CovarianceFactor, factorize
from covlike_cobaya.stats.forms import (
    FORMS,
    Form,
    GaussianForm,
    StudentForm,
    dodelson_schneider_factor,
    hartlap_factor,
    make_form,
)
from covlike_cobaya.stats.likelihood import ResidualLikelihood

__all__ = [
    "FORMS",
    "CovarianceFactor",
    "Form",
    "GaussianForm",
    "ResidualLikelihood",
    "StudentForm",
    "apply_covariance_prior",
    "dodelson_schneider_factor",
    "factorize",
    "hartlap_factor",
    "make_form",
]
