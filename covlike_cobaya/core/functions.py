"""A user's function, named by a string, a file or a module, such that it survives pickling."""

import builtins
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import import_module, util
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from covlike_cobaya.core.dataset import Options
from covlike_cobaya.core.neighbour_modules import beside, importer_beside
from covlike_cobaya.errors import InputError, suggestion
from covlike_cobaya.inputs import resolve_path
from covlike_cobaya.options import as_text, brief


@dataclass(frozen=True)
class NamedFunction:
    """Says where a function is. Only that is pickled, and another process finds it again."""

    #: The expression, the file's whole path, or the module's name.
    origin: str | Path
    #: The function's name in the file or module; None for an expression.
    name: str | None
    #: The folder whose modules it may import.
    folder: Path
    what: str
    #: The files that were loaded for the same likelihood. Its model and templates share them.
    loaded: dict[Path, ModuleType] = field(default_factory=dict, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _remembered, (self.origin, self.name, self.folder, self.what)

    def __deepcopy__(self, memo: Any) -> "NamedFunction":
        return self

    @cached_property
    def function(self) -> Callable[..., Any]:
        if self.name is None:
            with self._refusing_errors(f"evaluating {brief(self.origin)}"):
                function = self._evaluate()
        else:
            with self._refusing_errors(f"importing {self.origin}"), beside(self.folder):
                module = self._import()
            function = getattr(module, self.name, None)
        if callable(function):
            return function
        if self.name is None:
            raise InputError(
                f"{self.what} {brief(self.origin)} is not a function. Write one such as "
                '"lambda m, c, x: m * x + c".'
            )
        close = suggestion(self.name, dir(module))
        raise InputError(f"{self.what}: {self.origin} has no function {self.name!r}.{close}")

    @contextmanager
    def _refusing_errors(self, act: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # the user's code can raise anything
            raise InputError(
                f"{self.what}: {act} failed with {type(error).__name__}: {error}. Check that "
                "Python can run it."
            ) from error

    def _evaluate(self) -> Any:
        """With the modules that Cobaya offers to the strings of a run file."""
        scope = {"np": np, "os": os, "re": re, "sys": sys, "import_module": import_module}
        for alias, module in ("stats", "scipy.stats"), ("pd", "pandas"):
            if alias in str(self.origin):
                scope[alias] = import_module(module)
        imports = "import_module" in str(self.origin)
        with beside(self.folder) if imports else nullcontext():
            return eval(str(self.origin), scope)

    def _import(self) -> ModuleType:
        if isinstance(self.origin, str):
            return import_module(self.origin)
        if self.origin not in self.loaded:
            self.loaded[self.origin] = self._load(self.origin)
        return self.loaded[self.origin]

    def _load(self, file: Path) -> ModuleType:
        # Named by its whole path: two likelihoods may each have a model.py.
        name = f"covlike_model_{zlib.crc32(bytes(file)):x}"
        spec = util.spec_from_file_location(name, file)
        if spec is None or spec.loader is None:
            raise ImportError("its name does not end in .py")
        module = sys.modules[name] = util.module_from_spec(spec)
        vars(module)["__builtins__"] = {
            **vars(builtins),
            "__import__": importer_beside(self.folder),
        }
        spec.loader.exec_module(module)
        return module


#: The files of the functions that this process has unpickled.
_LOADED_HERE: dict[Path, ModuleType] = {}


@cache
def _remembered(origin: str | Path, name: str | None, folder: Path, what: str) -> NamedFunction:
    """A process pool unpickles a likelihood again for every task, but imports its model once."""
    return NamedFunction(origin, name, folder, what, _LOADED_HERE)


def name_function(spec: Any, options: Options, what: str) -> tuple[NamedFunction, tuple[str, ...]]:
    """The function that a string, or a mapping with a file or module, names; and any log notes."""
    if isinstance(spec, str):
        return NamedFunction(spec, None, Path.cwd().resolve(), what), ()
    function = as_text(spec["function"], f"{what}.function")
    if "module" in spec:
        folder = Path(options.get("python_path") or ".").resolve()
        return NamedFunction(as_text(spec["module"], f"{what}.module"), function, folder, what), ()
    name = spec["file"] if isinstance(spec["file"], Path) else as_text(spec["file"], f"{what}.file")
    file = resolve_path(name, options.get("path"))
    notes: tuple[str, ...] = ()
    if not file.is_file() and resolve_path(name).is_file():
        file = resolve_path(name)
        notes = (f"{what}.file is not under path, so it is taken from {file.resolve()}.",)
    if not file.is_file():
        raise InputError(
            f"{what}.file: there is no Python file {file}. Relative names start from path, or "
            "from the working directory."
        )
    folder = file.parent.resolve()
    loaded = options.get("_loaded", {})
    return NamedFunction(folder / file.name, function, folder, what, loaded), notes
