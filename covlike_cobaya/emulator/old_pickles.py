"""Let an `Emulator` that release 0.2 pickled be unpickled, so that its chain can resume.

If a run's options hold a Python function, Cobaya pickles them all beside the chain, and reads that
file again to resume. An `Emulator` object among them is stored under the names of its modules and
classes, and some of those have changed since.
"""

import sys
from types import ModuleType

from covlike_cobaya.emulator.emulator import Emulator
from covlike_cobaya.emulator.gaussian_process import Hyperparameters, Processes
from covlike_cobaya.emulator.training_set import TrainingSet

_OLD_MODULES: dict[str, dict[str, type]] = {
    "covlike_cobaya.emulator.model": {"Emulator": Emulator},
    "covlike_cobaya.emulator.process": {"Hyperparameters": Hyperparameters, "Processes": Processes},
    "covlike_cobaya.emulator.runs": {"Runs": TrainingSet},
}


def register_old_modules() -> None:
    """Make each old module importable, with today's classes under their old names."""
    for name, classes in _OLD_MODULES.items():
        module = ModuleType(name)
        vars(module).update(classes)
        sys.modules[name] = module
