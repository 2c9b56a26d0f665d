"""One likelihood with no sampler inside. Every Cobaya class of this package evaluates it.

`load_likelihood` turns the options of a YAML block into a `Likelihood`. That object is made of
small parts that never change: a `Dataset` (which numbers?), a `Prediction` (what does the model
give?), a `Covariance` (how do the data scatter?) and any `Templates`.
"""

from covlike_cobaya.core.covariances.base import Covariance
from covlike_cobaya.core.covariances.calibrated import CalibratedCovariance
from covlike_cobaya.core.covariances.calibration_file import load_calibration, save_calibration
from covlike_cobaya.core.covariances.calibration_origin import Origin
from covlike_cobaya.core.covariances.emulated import EmulatedCovariance
from covlike_cobaya.core.covariances.sample import CovarianceWithPrior, SampleCovariance
from covlike_cobaya.core.covariances.weighted import WeightedCovariance
from covlike_cobaya.core.dataset import Dataset
from covlike_cobaya.core.density import Density
from covlike_cobaya.core.fingerprint import changed
from covlike_cobaya.core.likelihood import Likelihood
from covlike_cobaya.core.load import load_likelihood
from covlike_cobaya.core.prediction import Predicted, Prediction, RejectedPointError
from covlike_cobaya.core.templates import Templates
from covlike_cobaya.old_pickles import keep_old_module

__all__ = [
    "CalibratedCovariance",
    "Covariance",
    "CovarianceWithPrior",
    "Dataset",
    "Density",
    "EmulatedCovariance",
    "Likelihood",
    "Predicted",
    "Prediction",
    "RejectedPointError",
    "SampleCovariance",
    "Templates",
    "WeightedCovariance",
    "changed",
    "load_calibration",
    "load_likelihood",
    "save_calibration",
]

keep_old_module(f"{__name__}.calibrated", CalibratedCovariance=CalibratedCovariance, Origin=Origin)
keep_old_module(f"{__name__}.calibration_origin", Origin=Origin)
