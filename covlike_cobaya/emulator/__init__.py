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
from covlike_cobaya.emulator.old_pickles import register_old_modules
from covlike_cobaya.emulator.training.train import TrainingWarning, train
from covlike_cobaya.emulator.validation.held_out import HeldOut
from covlike_cobaya.emulator.validation.leave_one_out import PartValidation
from covlike_cobaya.emulator.validation.verdict import Validation, validate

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

register_old_modules()
