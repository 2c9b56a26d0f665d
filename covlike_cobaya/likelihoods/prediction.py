"""The ``model`` option: where a prediction comes from, and the check on what comes back."""

import inspect
import logging
import sys
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module, util
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.log import LoggedError, NoLogging
from cobaya.tools import PythonPath, get_external_function

from covlike_cobaya.errors import InputError, suggestion
from covlike_cobaya.inputs import Measurement, resolve_path
from covlike_cobaya.options import as_mapping, as_text, brief
from covlike_cobaya.stats.arrays import Floats, Indices

Params = Mapping[str, Any]
_DOUBLE = np.dtype(float)
_KINDS = (
    'a function, a string such as "lambda m, c, x: m * x + c", {file: my_model.py, function: '
    "name}, {module: package.module, function: name} or {theory: name}"
)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Call it with Cobaya's parameter values for the cut vector, which must not be changed."""

    compute: Callable[[Params], Any]
    #: The parameters or theory result it needs, and the parameters that it has defaults for.
    required: tuple[str, ...]
    optional: tuple[str, ...]
    what: str
    keep: Indices
    n_uncut: int
    #: Whether it returns several vectors, one a row, as templates do.
    rows: bool

    def __call__(self, params: Params) -> Floats:
        value = self.compute(params)
        if type(value) is not np.ndarray or value.dtype is not _DOUBLE or not value.ndim:
            value = self._as_floats(value)
        if value.shape == self.keep.shape and not self.rows:
            return value
        if self.rows and value.ndim == 1:
            value = value[None]
        if value.ndim == 1 + self.rows and value.size:
            if value.shape[-1] == len(self.keep):
                return value
            if value.shape[-1] == self.n_uncut:
                return value.take(self.keep, -1)
        got = f"{len(value)} values" if value.ndim == 1 else f"the shape {value.shape}"
        cut = f" ({len(self.keep)} after cuts)" if len(self.keep) != self.n_uncut else ""
        wanted = "one row a template, each" if self.rows else "one flat vector"
        raise InputError(
            f"{self.what} returned {got}, but the data have {self.n_uncut} points{cut}. It must "
            f"return {wanted} of the data's length; nothing is broadcast."
        )

    def _as_floats(self, value: Any) -> Floats:
        try:
            array = np.atleast_1d(value)
        except ValueError:  # pieces of unequal length
            array = np.array([None])
        if array.dtype.kind not in "iuf":
            raise InputError(
                f"{self.what} returned {brief(value)}, not an array of real numbers. It must "
                "return one for each data point."
            )
        return np.ma.filled(array.astype(float), np.nan)


def make_prediction(
    spec: Any, owner: Any, measurement: Measurement, what: str = "model", rows: bool = False
) -> Prediction:
    """The prediction that ``spec`` names, or else ``owner.predict``.

    ``owner`` is the Cobaya component that will call it, and gives ``path`` and ``provider``.
    """
    method = None if rows else getattr(owner, "predict", None)
    if spec is None and method is None:
        raise InputError(f"{what} is missing. Give {_KINDS}; or define predict in a subclass.")
    if spec is not None and method is not None:
        raise InputError(f"{what} is given, but the class also defines predict. Keep one of them.")
    shape = (what, measurement.keep, measurement.n_uncut, rows)
    if isinstance(spec, Mapping):
        spec = as_mapping(spec, what, ("file", "module", "function", "theory"))
        if set(spec) == {"theory"}:
            name = as_text(spec["theory"], f"{what}.theory")
            return Prediction(lambda _: _theory_result(owner.provider, name), (name,), (), *shape)
    function = method or _find_function(spec, owner, what)
    compute, required, optional = _bind(function, owner, measurement.x, what)
    return Prediction(compute, required, optional, *shape)


def _theory_result(provider: Any, name: str) -> Any:
    getter = getattr(provider.requirement_providers[name], f"get_{name}", None)
    return getter() if getter else provider.get_result(name)


def _find_function(spec: Any, owner: Any, what: str) -> Callable[..., Any]:
    if callable(spec):
        return spec
    if isinstance(spec, str):
        try:
            with NoLogging(logging.CRITICAL):
                return get_external_function(spec)
        except LoggedError as error:
            raise InputError(f"{what} {brief(spec)}: {error}. Give {_KINDS}.") from error
    if (
        not isinstance(spec, dict)
        or set(spec) - {"file", "module"} != {"function"}
        or len(spec) != 2
    ):
        raise InputError(f"{what} must be {_KINDS}; got {brief(spec)}.")
    origin = spec.get("file") or spec["module"]
    try:
        if "file" in spec:
            module = _import_file(spec["file"], owner, what)
        else:
            with PythonPath(getattr(owner, "python_path", None) or "."):
                module = import_module(as_text(origin, f"{what}.module"))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{what}: importing {origin} failed with {type(error).__name__}: {error}. Check that "
            "Python can import it."
        ) from error
    name = as_text(spec["function"], f"{what}.function")
    function = getattr(module, name, None)
    if not callable(function):
        raise InputError(
            f"{what}: {origin} has no function {name!r}.{suggestion(name, dir(module))}"
        )
    return function


def _import_file(name: Any, owner: Any, what: str) -> Any:
    name = name if isinstance(name, Path) else as_text(name, f"{what}.file")
    file = resolve_path(name, owner.path)
    if not file.is_file() and resolve_path(name).is_file():
        file = resolve_path(name)
        owner.mpi_info("%s.file is not under path, so it is taken from %s.", what, file.resolve())
    # Named by its whole path: two likelihoods may each have a model.py.
    module_name = f"covlike_model_{zlib.crc32(bytes(file.resolve())):x}"
    spec = util.spec_from_file_location(module_name, file) if file.is_file() else None
    if spec is None or spec.loader is None:
        raise InputError(
            f"{what}.file: there is no Python file {file}. Relative names start from path, or "
            "from the working directory."
        )
    module = sys.modules[module_name] = util.module_from_spec(spec)
    with PythonPath(str(file.parent)):  # so that it can import its neighbours
        spec.loader.exec_module(module)
    return module


def _bind(
    function: Callable[..., Any], owner: Any, x: Floats | None, what: str
) -> tuple[Callable[[Params], Any], tuple[str, ...], tuple[str, ...]]:
    """A function of the parameter mapping, with the names it requires and those it can take."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:
        arguments = None
    if arguments is None or any(a.kind in (a.POSITIONAL_ONLY, a.VAR_POSITIONAL) for a in arguments):
        raise InputError(
            f"{what} must take its parameters by name. Wrap it in a function that does."
        )
    named = {a.name: a.default is a.empty for a in arguments if a.kind != a.VAR_KEYWORD}
    fixed: dict[str, Any] = {"_self": owner} if "_self" in named else {}
    if "x" in named and x is not None:
        fixed["x"] = np.array(x)
        fixed["x"].flags.writeable = False  # a model that changed it would drift from call to call
    elif named.get("x"):
        owner.mpi_info("data has no x column, so the argument x of %s is a parameter.", what)
    names = tuple(name for name in named if name not in fixed)
    takes_any, accepted = len(named) < len(arguments), frozenset(names)
    if fixed:
        function = partial(function, **fixed)

    def compute(params: Params) -> Any:
        if accepted.issuperset(params):
            return function(**params)
        wanted = (name for name in params if name in accepted or (takes_any and name not in fixed))
        return function(**{name: params[name] for name in wanted})

    required = tuple(name for name in names if named[name])
    return compute, required, tuple(name for name in names if not named[name])
