"""TEMPORARY ALIAS."""

from covlike_cobaya.core.covariances.calibration_file import (  # noqa: F401
    read_calibration_file,
    save_calibration,
)
