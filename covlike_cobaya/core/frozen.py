"""Arrays that cannot be changed by accident, for the parts of a `Likelihood`."""

from typing import Any, ClassVar

import numpy as np


class FrozenArrays:
    """Base of a frozen dataclass whose arrays are read-only too, even after it is unpickled."""

    #: The fields that hold arrays, or None.
    _frozen: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        self._freeze()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._freeze()

    def _freeze(self) -> None:
        for name in self._frozen:
            vars(self)[name] = read_only(vars(self)[name])


def read_only(array: Any) -> Any:
    """A view that refuses to be written to. The array itself, which may be the user's, does not."""
    if array is None:
        return None
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view
