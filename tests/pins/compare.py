"""Compare today's results with stored ones: every old key must be there, with its value.

A value's address is ``FOLDER/CASE:KEY.KEY``, such as ``after_0_2/check-student:seed``. The tables
below hold patterns of addresses, in which ``*`` stands for any text. A pattern also covers
everything under the key that it names.
"""

import math
from fnmatch import fnmatchcase

import pytest

#: Values that were changed on purpose, by reason. Their keys must stay.
MOVED = {
    "The calibration after release 0.2 holds for any model, so it is another matrix.": [
        "release_0_2/calibrate:parameters.*.best_fit",
        "release_0_2/calibrate:parameters.*.error_after",
        "release_0_2/calibrate:likelihoods.line.gain",
        "release_0_2/calibrate:likelihoods.line.worth",
        "release_0_2/calibrate:likelihoods.line.*chi2*",
        "release_0_2/calibrate:likelihoods.line.p_value",
        "release_0_2/check*:likelihoods.line.calibration_gain_percent",
        "release_0_2/check_calibrated:likelihoods.line.forms.calibrated.held_out",
        "release_0_2/check_calibrated:likelihoods.line.fit",
        "release_0_2/demo:forms.calibrated",
    ],
    # Below, the commands disagreed. tests/diagnostics/test_agreement.py tests the one answer.
    "calibrate measured how far the model leaves a plane; now, like check, its tangent.": [
        "*/calibrate*:likelihoods.*.nonlinearity",
    ],
    "calibrate stopped at a rank, where check followed the tail.": [
        "after_0_2/calibrate-misfit:likelihoods.line.p_value",
    ],
    "check gave the gain from the class alone, which is now gain_with_calibrated_percent.": [
        "after_0_2/check-*:likelihoods.*.calibration_gain_percent",
    ],
    "calibrate's gain was over the sample covariance; now, like check's, over the run as given.": [
        "after_0_2/calibrate-calibrated*:likelihoods.*.gain",
        "after_0_2/calibrate-example-forms/calibrated:likelihoods.*.gain",
        "after_0_2/calibrate-covariance_prior:likelihoods.*.gain",
        "after_0_2/calibrate-groups:likelihoods.*.gain",
    ],
    "calibrate's gain was of the combinations fitted; now, like check's, of the parameters.": [
        "after_0_2/calibrate-*templates:likelihoods.*.gain",
        "after_0_2/calibrate-banana:likelihoods.*.gain",
        "after_0_2/calibrate-flags:likelihoods.*.gain",
        "after_0_2/calibrate-foreign:likelihoods.*.gain",
        "after_0_2/calibrate-narrow_prior:likelihoods.*.gain",
        "after_0_2/calibrate-two_likelihoods:likelihoods.*.gain",
    ],
    "mocks gave the data's chi2 without the weights, and check with them.": [
        "after_0_2/mocks-weights*:data_chi2",
    ],
    "mocks fitted the mean of calibrated, weighted mocks under their sample covariance.": [
        "after_0_2/mocks-weights_calibrated:parameters.*.truth",
    ],
    "mocks ranked the data among its own fits, and had a chi2 without the known covariance.": [
        "*/mocks*:data_chi2_p",
        "*/mocks-*known*:data_chi2",
        "*/mocks-*templates:data_chi2",
        "*/mocks-emulated_mean:data_chi2",
    ],
    "mocks passed a fit that check rejects.": ["after_0_2/mocks-misfit:passed"],
    "mocks dealt its folds by stride; now, like check, at random.": [
        "*/mocks-*calibrated*:parameters.*.bias*",
        "*/mocks-*calibrated*:parameters.*.scatter*",
        "*/mocks-*calibrated*:parameters.*.mean_error*",
        "*/mocks-*calibrated*:parameters.*.coverage*",
        "*/mocks-*calibrated*:parameters.*.data_sigma_rank",
        "*/mocks-*calibrated*:s*_error",
    ],
    # tests/diagnostics/check/test_limits.py tests the answers below.
    "check passed a run although its coverage held for few of the parameters.": [
        f"after_0_2/check-{case}:passed"
        for case in ("banana", "nonlinear", "corrected_beside", "example-templates")
    ],
    "check took no note of a parameter that another package's likelihood shapes.": [
        "after_0_2/check-foreign:parameters.m.prior_limited",
    ],
    "check counted a shared combination as 0 or 1, and ignored other likelihoods; now by share.": [
        f"after_0_2/check-{case}:{figure}"
        for case in ("changing_templates", "corrected_beside", "narrow_prior", "two_likelihoods")
        for figure in (
            "likelihoods.*.n_constrained",
            "likelihoods.*.inflation_percent",
            "likelihoods.*.halves.p_value",
            "likelihoods.*.forms.*.coverage",
            "likelihoods.*.forms.*.held_out",
            "likelihoods.other.forms.*.sigma",  # those of forms that are given that count
        )
    ],
    # tests/diagnostics/mocks/test_curved.py tests the answer.
    "mocks added draws of templates that depend on parameters, though mocks hold such terms.": [
        "after_0_2/mocks-changing_templates:parameters.*.bias*",
        "after_0_2/mocks-changing_templates:parameters.*.scatter*",
        "after_0_2/mocks-changing_templates:parameters.*.coverage*",
        "after_0_2/mocks-changing_templates:parameters.*.mean_error*",
        "after_0_2/mocks-changing_templates:parameters.*.data_sigma_rank",
    ],
    "check asked for n_params: 1 where the data fit over 1.25; now 2 is allowed too.": [
        "after_0_2/check-narrow_prior:passed",
    ],
}

#: Keys that must stay, wherever they are, but whose values are wording or a choice of method.
FREE = {"notes", "warnings", "recommendation", "other_problems", "problems", "choice", "doubts"}
FREE |= {"n_model_calls", "n_calls", "scaling", "covlike_cobaya", "folder", "plot"}

TIGHT = {"rel": 1e-5, "abs": 1e-7}
#: Figures that differ between machines, or between versions of the libraries. The first pattern
#: that matches gives the tolerance.
ROUGH = {
    "release_0_1/check:*.held_out": {"abs": 0.1},
    "release_0_1/check:nonlinearity": {"abs": 1e-4},
    "*/demo:*.mean": {"abs": 0.015},
    "*/demo:*.sd": {"rel": 0.25},
    # Each release of SciPy may draw another design from the same seed. Only its shape is kept.
    "*/design:points": {"abs": math.inf},
    # Nested sampling.
    "*/evidence-example-*:*.log_z": {"abs": 0.2},
    "*/evidence-example-*:*.log_z_error": {"rel": 0.5},
    # These train an emulator, and SciPy's optimiser stops at slightly different points.
    "*_0_2/validate*:*": {"rel": 0.01, "abs": 1e-4},
    "*_0_2/train*:*": {"rel": 0.01, "abs": 1e-4},
    "*/check-example-emulator/mean:*.held_out": {"abs": 0.1},
    "*/check-example-emulator/mean:*": {"rel": 0.01, "abs": 1e-4},
    # With weights, the search stops about 1e-4 below the peak of ln P, at a point set by its path.
    "*/check-example-hyperparameters/line_weighted:*.best_fit": {"rel": 0.01},
    "*/check-example-hyperparameters/line_weighted:*.sigma": {"rel": 0.01},
    "*/check-example-hyperparameters/line_weighted:*.fit.chi2": {"abs": 0.05},
    # The emulator's error is singular, and rounding decides the signs of the draws from it.
    "*/calibrate-emulated_mean:*.held_out_chi2_*": {"abs": 0.7},
    "*/calibrate-emulated_mean:*.p_value": {"abs": 0.15},
    # The peak was the best of the sampled points. Now it is the best fit itself.
    "*/mocks*:data_chi2": {"abs": 0.05},
    # The error bars before calibrating were MatchingGaussian's. Now they are those of check.
    "*/calibrate*:likelihoods.*.gain": {"rel": 2e-3},
}
# For a posterior that is not Gaussian, `mocks` adapts its sampler to the draws so far. Rounding
# then grows to a few hundredths of an error bar, and can move a mock across an interval's end.
for case in ("banana", "bank", "example-templates", "nonlinear", "weights*"):
    ROUGH |= {
        f"*/mocks-{case}:*.coverage*": {"abs": 0.11},
        f"*/mocks-{case}:*.data_sigma_rank": {"abs": 0.21},
        f"*/mocks-{case}:parameters.alpha_*": {"abs": 0.03},
        f"*/mocks-{case}:parameters": {"abs": 0.03 if case == "banana" else 0.003},
        f"*/mocks-{case}:derived": {"abs": 0.003},
        f"*/mocks-{case}:s*_error": {"abs": 0.01},
    }
# These get other random draws or another polynomial than when they were stored. Their tolerance is
# the sampling error that `mocks` states, 0.02 error bars, three times over.
for case, error_bar in {
    "changing_templates": 0.27,
    "gaussian_templates": 0.27,
    "example-forms/hartlap": 0.015,
    "example-theory": 0.015,
}.items():
    ROUGH |= {
        f"*/mocks-{case}:*.coverage*": {"abs": 0.11},
        f"*/mocks-{case}:*.data_sigma_rank": {"abs": 0.21},
        f"*/mocks-{case}:parameters": {"abs": 0.06 * error_bar},
        f"*/mocks-{case}:s*_error": {"abs": 0.015},
    }


def matches(address, pattern):
    return fnmatchcase(address, pattern) or fnmatchcase(address, f"{pattern}.*")


def may_differ(address):
    keys = address.partition(":")[2].split(".")
    patterns = [pattern for group in MOVED.values() for pattern in group]
    return not FREE.isdisjoint(keys) or any(matches(address, pattern) for pattern in patterns)


def is_same_value(old, new, address):
    if not isinstance(old, float) or not isinstance(new, int | float):
        return old == new
    tolerance = next((ROUGH[pattern] for pattern in ROUGH if matches(address, pattern)), TIGHT)
    return math.isclose(old, new, rel_tol=tolerance.get("rel", 0), abs_tol=tolerance.get("abs", 0))


def differences(old, new, address):
    """A line for each key of ``old`` that ``new`` lacks or has changed. New keys are welcome."""
    prefix = address if address.endswith(":") else f"{address}."
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            if key in new:
                yield from differences(old[key], new[key], prefix + key)
            else:
                yield f"{prefix}{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, (before, now) in enumerate(zip(old, new, strict=True)):
            yield from differences(before, now, f"{prefix}{index}")
    elif not is_same_value(old, new, address) and not may_differ(address):
        yield f"{address} was {old!r} and is {new!r}"


def assert_kept(old, new, case):
    """Fail with a list of all the differences. ``case`` is the FOLDER/CASE of their addresses."""
    found = list(differences(old, new, f"{case}:"))
    if found:
        pytest.fail("\n".join(found), pytrace=False)
