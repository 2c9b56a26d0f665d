"""What the model gives: the ``model`` option, and the check on what comes back."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from covlike_cobaya.core.dataset import Options
from covlike_cobaya.core.functions import NamedFunction
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs import Measurement, resolve_path
from covlike_cobaya.options import as_mapping, as_text, brief
from covlike_cobaya.stats.arrays import Floats, Indices

Params = Mapping[str, Any]
_DOUBLE = np.dtype(float)
_KINDS = (
    'a function, a string such as "lambda m, c, x: m * x + c", {file: my_model.py, function: '
    "name}, {module: package.module, function: name}, {theory: name} or {emulator: file}"
)


class RejectedPointError(Exception):
    """The likelihood is zero at this point. The message says why."""


@dataclass(eq=False, slots=True)
class Predicted:
    """What the model gives at one point. It does not depend on the data, so it can be reused.

    Attributes
    ----------
    mean : array of shape (n_data,)
        The predicted data vector.
    templates : array of shape (n_templates, n_data), or None
        The templates, if they depend on parameters.
    error : array of shape (n_data, n_data), or None
        The covariance of the error in ``mean``, if an emulator gave it.
    derived : dict or None
        Any derived parameters that the model returned.
    """

    mean: Floats
    templates: Floats | None = None
    error: Floats | None = None
    derived: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Prediction:
    """A model, with the parameters that it takes. Call it with their values for a `Predicted`.

    Attributes
    ----------
    required, optional : tuple of str
        The parameters that it needs, and those for which it has defaults.
    theory : str or None
        The name of the theory's result, if that is the prediction.
    compute : callable
        From the parameters to a vector, to (vector, derived), or to a finished `Predicted`.
    keep, n_uncut
        The positions that survive the cuts, and the length before them.
    what : str
        What messages call it.
    rows : bool
        Whether it returns several vectors, one a row, as templates do.
    constant, uncertain : bool
        Whether it takes nothing that could change, and whether it comes with an error.
    lengths : mapping
        Further lengths that it may return, and the places of the kept points in each.
    arrays : mapping
        Arrays behind it, for the fingerprint.
    notes, warnings : tuple of str
        Lines for the log at start-up.
    """

    compute: Callable[[Params], Any]
    keep: Indices
    n_uncut: int
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    theory: str | None = None
    what: str = "model"
    rows: bool = False
    constant: bool = False
    uncertain: bool = False
    lengths: Mapping[int, Indices] = field(default_factory=dict)
    arrays: Mapping[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __call__(self, params: Params) -> Predicted:
        value, derived = self.compute(params), None
        if type(value) is not np.ndarray or value.dtype is not _DOUBLE or not value.ndim:
            if isinstance(value, Predicted):
                return value
            if isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], Mapping):
                value, derived = value[0], dict(value[1])
            value = self._as_floats(value)
        # A copy, as the model may fill the same array again.
        whole = (value.shape[1:] if self.rows else value.shape) == self.keep.shape and value.size
        return Predicted(value.copy() if whole else self._cut(value), None, None, derived)

    def _cut(self, value: Floats) -> Floats:
        if self.rows and value.ndim == 1:
            value = value[None]
        if value.ndim == 1 + self.rows and value.size:
            if (length := value.shape[-1]) == len(self.keep):
                return value.copy()
            if length == self.n_uncut or length in self.lengths:
                return value.take(self.lengths.get(length, self.keep), -1)
        got = f"{len(value)} values" if value.ndim == 1 else f"the shape {value.shape}"
        cut = f" ({len(self.keep)} after cuts)" if len(self.keep) != self.n_uncut else ""
        wanted = "one row a template, each" if self.rows else "one flat vector"
        raise InputError(
            f"{self.what} returned {got}, but the data have {self.n_uncut} points{cut}. It must "
            f"return {wanted} of the data's length. No other shape is stretched or flattened to "
            "fit."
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


def read_prediction(
    spec: Any, options: Options, measurement: Measurement, what: str = "model", rows: bool = False
) -> Prediction:
    """The prediction that ``spec`` names. An argument ``_self`` receives ``options["_self"]``."""
    shape: dict[str, Any] = {"keep": measurement.keep, "n_uncut": measurement.n_uncut}
    shape |= {"what": what, "rows": rows}
    if spec is None:
        raise InputError(f"{what} is missing. Give {_KINDS}; or define predict in a subclass.")
    if isinstance(spec, Mapping):
        spec = as_mapping(spec, what, ("file", "module", "function", "theory"))
        if set(spec) == {"theory"}:
            name = as_text(spec["theory"], f"{what}.theory")
            return Prediction(_Lookup(name), required=(name,), theory=name, **shape)
    notes: list[str] = []
    source = spec if callable(spec) else _name_function(spec, options, what, notes)
    try:
        function = source.function if isinstance(source, NamedFunction) else source
        arguments = inspect.signature(function).parameters.values()
    except InputError:
        raise
    except ValueError:
        arguments = None
    if arguments is None or any(a.kind in (a.POSITIONAL_ONLY, a.VAR_POSITIONAL) for a in arguments):
        raise InputError(
            f"{what} must take its parameters by name. Wrap it in a function that does."
        )
    named = {a.name: a.default is a.empty for a in arguments if a.kind != a.VAR_KEYWORD}
    fixed = {"_self": options.get("_self")} if "_self" in named else {}
    if fixed and fixed["_self"] is None:
        raise InputError(f"{what} takes _self, the Cobaya likelihood, but there is none here.")
    if "x" in named and measurement.x is not None:
        fixed["x"] = measurement.x
    elif named.get("x"):
        notes.append(f"data has no x column, so the argument x of {what} is a parameter.")
    names = [name for name in named if name not in fixed]
    return Prediction(
        _Call(source, fixed, frozenset(names), len(named) < len(arguments)).compute,
        required=tuple(name for name in names if named[name]),
        optional=tuple(name for name in names if not named[name]),
        constant=len(arguments) == ("x" in fixed),
        notes=tuple(notes),
        **shape,
    )


def measured_values(names: tuple[str, ...], measurement: Measurement) -> Prediction:
    """The model of a block written for Cobaya's gaussian likelihood: the parameters themselves."""
    if len(names) != measurement.n_uncut:
        raise InputError(
            f"mean has {measurement.n_uncut} values, but the likelihood receives {len(names)} "
            f"parameters ({listing(names)}). List one for each under input_params."
        )
    return Prediction(_Lookup(names), measurement.keep, measurement.n_uncut, names)


@dataclass(frozen=True)
class _Lookup:
    names: str | tuple[str, ...]

    def __call__(self, params: Params) -> Any:
        names = self.names
        return params[names] if isinstance(names, str) else [params[name] for name in names]


class _Call:
    """Calls a function with those of the parameters that it takes."""

    def __init__(
        self, source: Any, fixed: dict[str, Any], accepted: frozenset[str], takes_any: bool
    ) -> None:
        self._source, self._accepted, self._takes_any = source, accepted, takes_any
        self._function = source.function if isinstance(source, NamedFunction) else source
        self._fixed = dict(fixed)
        if "x" in fixed:
            self._fixed["x"] = x = np.array(fixed["x"])
            x.flags.writeable = False  # a model that changed it would drift from call to call

    def __reduce__(self) -> tuple[Any, ...]:
        return _Call, (self._source, self._fixed, self._accepted, self._takes_any)

    def compute(self, params: Params) -> Any:
        if self._takes_any:
            return self._function(**{**params, **self._fixed})
        if not self._accepted.issuperset(params):
            params = {name: params[name] for name in self._accepted if name in params}
        return self._function(**params, **self._fixed) if self._fixed else self._function(**params)


def _name_function(spec: Any, options: Options, what: str, notes: list[str]) -> NamedFunction:
    if isinstance(spec, str):
        return NamedFunction(spec, None, Path.cwd().resolve(), what)
    if not isinstance(spec, dict) or set(spec) not in (
        {"file", "function"},
        {"module", "function"},
    ):
        raise InputError(f"{what} must be {_KINDS}; got {brief(spec)}.")
    function = as_text(spec["function"], f"{what}.function")
    if "module" in spec:
        folder = Path(options.get("python_path") or ".").resolve()
        return NamedFunction(as_text(spec["module"], f"{what}.module"), function, folder, what)
    name = spec["file"] if isinstance(spec["file"], Path) else as_text(spec["file"], f"{what}.file")
    file = resolve_path(name, options.get("path"))
    if not file.is_file() and resolve_path(name).is_file():
        file = resolve_path(name)
        notes.append(f"{what}.file is not under path, so it is taken from {file.resolve()}.")
    if not file.is_file():
        raise InputError(
            f"{what}.file: there is no Python file {file}. Relative names start from path, or "
            "from the working directory."
        )
    folder = file.parent.resolve()
    return NamedFunction(folder / file.name, function, folder, what)
