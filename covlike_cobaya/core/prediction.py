"""What the model gives: the ``model`` option, and the check on what comes back."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np

from covlike_cobaya.core.dataset import Options
from covlike_cobaya.core.functions import NamedFunction, name_function
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs import Measurement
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
        Further lengths that it may return, and the places of the kept bins in each.
    arrays : mapping
        Arrays behind it, for the fingerprint.
    notes, warnings : tuple of str
        Lines for the log at start-up.
    source : callable or None
        The user's function, or what says where it is.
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
    source: Any = None

    def __call__(self, params: Params) -> Predicted:
        value, derived = self.compute(params), None
        is_array_of_floats = type(value) is np.ndarray and value.dtype is _DOUBLE and value.ndim
        if not is_array_of_floats:
            if isinstance(value, Predicted):
                return value
            if isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], Mapping):
                value, derived = value[0], dict(value[1])
            value = self._as_floats(value)
        # Always a copy, as the model may fill the same array again.
        if value.shape == self.keep.shape and not self.rows:
            return Predicted(value.copy(), None, None, derived)
        return Predicted(self._cut(value), None, None, derived)

    def _cut(self, value: Floats) -> Floats:
        """A copy of the bins that are fitted."""
        if self.rows and value.ndim == 1:  # a single template
            value = value[None]
        if value.ndim != (2 if self.rows else 1) or not value.size:
            raise self._wrong_shape(value)
        length = value.shape[-1]
        if length == len(self.keep):
            return value.copy()
        if length in self.lengths:
            return value.take(self.lengths[length], -1)
        if length == self.n_uncut:
            return value.take(self.keep, -1)
        raise self._wrong_shape(value)

    def _wrong_shape(self, value: Floats) -> InputError:
        got = f"{len(value)} values" if value.ndim == 1 else f"the shape {value.shape}"
        cut = f" ({len(self.keep)} after cuts)" if len(self.keep) != self.n_uncut else ""
        wanted = "one row a template, each" if self.rows else "one flat vector"
        return InputError(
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
    keep, n_uncut = measurement.keep, measurement.n_uncut
    if spec is None:
        raise InputError(f"{what} is missing. Give {_KINDS}; or define predict in a subclass.")
    if isinstance(spec, Mapping):
        spec = as_mapping(spec, what, ("file", "module", "function", "theory"))
        if set(spec) == {"theory"}:
            name = as_text(spec["theory"], f"{what}.theory")
            lookup = itemgetter(name)
            return Prediction(lookup, keep, n_uncut, (name,), theory=name, what=what, rows=rows)
    source, notes = _read_function(spec, options, what)
    signature = _read_signature(source, what)
    fixed = _fixed_arguments(signature, options, measurement, what)
    required = tuple(name for name in signature.required if name not in fixed)
    optional = tuple(name for name in signature.optional if name not in fixed)
    if "x" in required:
        notes += (f"data has no x column, so the argument x of {what} is a parameter.",)
    return Prediction(
        _Call(source, fixed, frozenset(required + optional), signature.takes_any).compute,
        keep,
        n_uncut,
        required,
        optional,
        what=what,
        rows=rows,
        constant=not (required or optional or signature.takes_any or "_self" in fixed),
        notes=notes,
        source=source,
    )


@dataclass(frozen=True)
class _Signature:
    """A function's arguments without and with a default, and whether it has ``**kwargs``."""

    required: tuple[str, ...]
    optional: tuple[str, ...]
    takes_any: bool


def _read_function(spec: Any, options: Options, what: str) -> tuple[Any, tuple[str, ...]]:
    """The function, or a `NamedFunction` that says where it is; and any notes for the log."""
    if callable(spec):
        return spec, ()
    in_a_file = isinstance(spec, dict) and set(spec) in (
        {"file", "function"},
        {"module", "function"},
    )
    if not in_a_file and not isinstance(spec, str):
        raise InputError(f"{what} must be {_KINDS}; got {brief(spec)}.")
    return name_function(spec, options, what)


def _read_signature(source: Any, what: str) -> _Signature:
    function = source.function if isinstance(source, NamedFunction) else source
    not_by_name = f"{what} must take its parameters by name. Wrap it in a function that does."
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:  # a compiled function may hide them
        raise InputError(not_by_name) from None
    if any(each.kind in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL) for each in arguments):
        raise InputError(not_by_name)
    named = [each for each in arguments if each.kind != each.VAR_KEYWORD]
    return _Signature(
        required=tuple(each.name for each in named if each.default is each.empty),
        optional=tuple(each.name for each in named if each.default is not each.empty),
        takes_any=len(named) < len(arguments),
    )


def _fixed_arguments(
    signature: _Signature, options: Options, measurement: Measurement, what: str
) -> dict[str, Any]:
    """The values of the arguments that are no parameters: the data's ``x``, and ``_self``."""
    names, fixed = signature.required + signature.optional, {}
    if "_self" in names:
        if options.get("_self") is None:
            raise InputError(f"{what} takes _self, the Cobaya likelihood, but there is none here.")
        fixed["_self"] = options["_self"]
    if "x" in names and measurement.x is not None:
        fixed["x"] = measurement.x
    return fixed


def measured_values(names: tuple[str, ...], measurement: Measurement) -> Prediction:
    """The model of a block written for Cobaya's gaussian likelihood: the parameters themselves."""
    if len(names) != measurement.n_uncut:
        raise InputError(
            f"mean has {measurement.n_uncut} values, but the likelihood receives {len(names)} "
            f"parameters ({listing(names)}). List one for each under input_params."
        )
    return Prediction(itemgetter(*names), measurement.keep, measurement.n_uncut, names)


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
        if self._fixed:
            return self._function(**params, **self._fixed)
        return self._function(**params)
