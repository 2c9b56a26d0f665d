"""The statistics, on NumPy and SciPy alone: usable without Cobaya."""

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

__all__ = [
    "FORMS",
    "CovarianceFactor",
    "Form",
    "GaussianForm",
    "StudentForm",
    "dodelson_schneider_factor",
    "factorize",
    "hartlap_factor",
    "make_form",
]
