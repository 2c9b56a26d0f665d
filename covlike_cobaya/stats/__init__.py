"""The statistics, on NumPy and SciPy alone: usable without Cobaya."""

from covlike_cobaya.stats.calibration import Calibration, calibrate
from covlike_cobaya.stats.covariance_prior import apply_covariance_prior
from covlike_cobaya.stats.coverage import ONE_SIGMA, expected_coverage
from covlike_cobaya.stats.factor import CovarianceFactor, factorize
from covlike_cobaya.stats.form_families import Form, GaussianForm, StudentForm
from covlike_cobaya.stats.forms import FORMS, dodelson_schneider_factor, hartlap_factor, make_form
from covlike_cobaya.stats.gaussianity import Gaussianity, check_gaussianity, leave_one_out_chi2
from covlike_cobaya.stats.linear import error_bars
from covlike_cobaya.stats.measured_coverage import HeldOutCoverage, held_out_coverage
from covlike_cobaya.stats.planning import error_bar_inflation, error_bar_noise, simulations_needed
from covlike_cobaya.stats.residual import ResidualLikelihood
from covlike_cobaya.stats.significance import (
    chi2_law,
    goodness_of_fit,
    sigma_for_tail,
    tail_probability,
)
from covlike_cobaya.stats.weights import WeightedLikelihood

__all__ = [
    "FORMS",
    "ONE_SIGMA",
    "Calibration",
    "CovarianceFactor",
    "Form",
    "GaussianForm",
    "Gaussianity",
    "HeldOutCoverage",
    "ResidualLikelihood",
    "StudentForm",
    "WeightedLikelihood",
    "apply_covariance_prior",
    "calibrate",
    "check_gaussianity",
    "chi2_law",
    "dodelson_schneider_factor",
    "error_bar_inflation",
    "error_bar_noise",
    "error_bars",
    "expected_coverage",
    "factorize",
    "goodness_of_fit",
    "hartlap_factor",
    "held_out_coverage",
    "leave_one_out_chi2",
    "make_form",
    "sigma_for_tail",
    "simulations_needed",
    "tail_probability",
]
