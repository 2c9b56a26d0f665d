"""TEMPORARY ALIAS of weights.py."""

from covlike_cobaya.stats.weights import (  # noqa: F401
    CALIBRATED_FORM,
    WEIGHTED_FORMS,
    WeightedLikelihood,
    check_weighted_form,
)
