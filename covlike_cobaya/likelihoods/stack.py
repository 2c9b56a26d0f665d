"""Read what Cobaya holds in a running function and hands to no component."""

import inspect
import traceback
from collections.abc import Mapping
from typing import Any


def locals_of(module: str, function: str) -> Mapping[str, Any]:
    """The local variables of the nearest caller of this name; none if there is no such caller."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (module, function):
            return frame.f_locals
    return {}
