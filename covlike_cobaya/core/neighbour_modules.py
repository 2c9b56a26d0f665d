"""Let a model's file import the modules in its own folder, whatever other models have imported.

Python keeps one module a name. Without this, north/settings.py would serve south/ as well.
"""

import builtins
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

#: For each folder, its modules whose names another folder's modules had already taken.
_SET_ASIDE: dict[Path, dict[str, ModuleType]] = {}


@contextmanager
def beside(folder: Path) -> Iterator[None]:
    """Let imports find this folder's modules, even if others of the same names are loaded."""
    clashing = {name for name in _module_names(folder) if _is_foreign(name, folder)}
    others = _unload(clashing)
    own = _SET_ASIDE.setdefault(folder, {})
    sys.modules.update({name: own[name] for name in own if _package_of(name) in clashing})
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        own.update(_unload(clashing))
        sys.modules.update(others)


def importer_beside(folder: Path) -> Callable[..., Any]:
    """The import statement of a model file, so that one inside a function is `beside` too."""
    names = _module_names(folder)

    @cache
    def import_neighbour(name: str, fromlist: tuple[str, ...]) -> ModuleType:
        with beside(folder):
            return builtins.__import__(name, fromlist=fromlist)

    def find(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        is_relative = level > 0
        if is_relative or _package_of(name) not in names:
            return builtins.__import__(name, globals, locals, fromlist, level)
        return import_neighbour(name, tuple(fromlist or ()))

    return find


def _module_names(folder: Path) -> set[str]:
    """The modules and packages in a folder, less those that would hide one of Python's own."""
    packages = [file.parent for file in folder.glob("*/*.py")]
    names = {path.stem for path in [*folder.glob("*.py"), *packages]}
    return names - {"__main__", *sys.stdlib_module_names}


def _package_of(name: str) -> str:
    return name.partition(".")[0]


def _unload(packages: set[str]) -> dict[str, ModuleType]:
    """Take these packages and their submodules out of ``sys.modules``, and return them."""
    names = [name for name in sys.modules if _package_of(name) in packages]
    return {name: sys.modules.pop(name) for name in names}


def _is_foreign(name: str, folder: Path) -> bool:
    """Whether a user's module of this name is loaded from another folder."""
    module = sys.modules.get(name)
    if module is None:
        return False
    # A package with no __init__.py has no file, but only a path.
    places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
    place = Path(next(filter(None, places), "")).resolve()
    if place.stem == "__init__":
        place = place.parent
    is_installed = bool({"site-packages", "dist-packages"} & set(place.parts))
    return place.parent != folder and not is_installed
