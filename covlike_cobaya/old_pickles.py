"""Let objects that an earlier release pickled be unpickled, so that their chains can resume.

If a run's options hold a Python function, Cobaya pickles them all beside the chain, and reads that
file again to resume. An emulator or a calibration among them is stored under the names of its
modules and classes. So if you move such a class, call `keep_old_module` in its package.
"""

import sys
from types import ModuleType


def keep_old_module(name: str, **classes: type) -> None:
    """Make a module that is gone importable again, with today's classes under their old names."""
    module = ModuleType(name)
    vars(module).update(classes)
    sys.modules[name] = module
