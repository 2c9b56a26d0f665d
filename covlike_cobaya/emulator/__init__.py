"""An emulator of the mean and covariance of a data vector (Schneider et al. 2008).

`make_design` chooses where to simulate, `train` learns from the simulations, and `validate` tests
the resulting `Emulator`. Imports no Cobaya.

Three vectors are emulated, which we call *parts*: the mean, and two that together give the
covariance. Each part is a centre plus a few fixed shapes, its *modes*. A Gaussian process
interpolates each mode's *weight* between the simulated points, which are the *design*. Equation
numbers in this folder are the paper's. Messages use the paper's words too: a *band* is a bin of
the data, and a *realisation* is a mock.
"""

from covlike_cobaya.emulator.design import make_design
from covlike_cobaya.emulator.emulator import Emulator, Moments
from covlike_cobaya.emulator.gaussian_process import Hyperparameters, Processes
from covlike_cobaya.emulator.training.train import TrainingWarning, train
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.emulator.validation.held_out import HeldOut
from covlike_cobaya.emulator.validation.leave_one_out import PartValidation
from covlike_cobaya.emulator.validation.verdict import Validation, validate
from covlike_cobaya.old_pickles import keep_old_module

__all__ = [
    "Emulator",
    "HeldOut",
    "Moments",
    "PartValidation",
    "TrainingWarning",
    "Validation",
    "make_design",
    "train",
    "validate",
]

keep_old_module(f"{__name__}.model", Emulator=Emulator)
keep_old_module(f"{__name__}.process", Hyperparameters=Hyperparameters, Processes=Processes)
keep_old_module(f"{__name__}.runs", Runs=TrainingSet)
