"""TEMPORARY ALIAS of measured_coverage.py."""

from covlike_cobaya.stats.factor import covariance_root  # noqa: F401
from covlike_cobaya.stats.measured_coverage import WITH_PRIOR  # noqa: F401
