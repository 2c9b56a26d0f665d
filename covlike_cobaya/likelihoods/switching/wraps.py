"""The ``wraps`` option: from a name, a class or a function to what Cobaya would have run."""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cobaya.component import get_component_class
from cobaya.likelihood import LikelihoodInterface
from cobaya.theory import Theory
from cobaya.tools import (
    PythonPath,
    get_available_internal_class_names,
    get_external_function,
    load_module,
)

from covlike_cobaya.errors import InputError, suggestion
from covlike_cobaya.options import brief

# Cobaya logs each failed look-up, which our one message replaces.
_SILENT = logging.Logger(__name__, logging.CRITICAL + 1)


def load_wrapped(wraps: Any, python_path: str | None) -> type[Theory] | Callable[..., Any]:
    """The likelihood class or the function that ``wraps`` stands for."""
    if isinstance(wraps, str) and wraps.strip():
        wraps = _load_text(wraps, python_path)
    if not callable(wraps) or isinstance(wraps, Theory):
        raise InputError(
            "wraps must be the likelihood to correct: a class, the name of one (such as "
            f"my_package.MySurvey) or a function; got {brief(wraps)}."
        )
    # For a bound method, what counts is the class of its object.
    owner = wraps if isinstance(wraps, type) else type(getattr(wraps, "__self__", None))
    if any(cls.__module__.startswith("covlike_cobaya.") for cls in owner.__mro__):
        raise InputError(
            f"wraps names {owner.__name__}, which already applies a form of covlike_cobaya, so "
            "the correction would be made twice. Change that likelihood's own class (or form) "
            "instead of wrapping it."
        )
    if isinstance(wraps, type) and not _leaves_logp_in_state(wraps):
        raise InputError(
            f"wraps names {wraps.__name__}, which is not a Cobaya likelihood that leaves its "
            "result in state['logp']. Derive it from cobaya.likelihood.Likelihood."
        )
    return wraps


def _leaves_logp_in_state(cls: type) -> bool:
    # Cobaya reads the property current_logp. One of the class's own would bypass the correction.
    has_usual_property = getattr(cls, "current_logp", None) is LikelihoodInterface.current_logp
    return issubclass(cls, Theory) and has_usual_property


class Reloaded:
    """The function that a string names. A lambda cannot be pickled, so only the string is."""

    def __init__(
        self, text: str, python_path: str | None, function: Callable[..., Any] | None = None
    ) -> None:
        self._text = text
        self._python_path = python_path
        self._function = function or load_wrapped(text, python_path)

    def __call__(self, /, **params: Any) -> Any:
        return self._function(**params)

    def __reduce__(self) -> tuple[Any, ...]:
        return Reloaded, (self._text, self._python_path)


def _load_text(text: str, python_path: str | None) -> Any:
    """What a dotted name refers to, or the value of an expression such as a lambda."""
    if re.fullmatch(r"[\w.]+", text.strip()):
        return _load_name(text.strip(), python_path)
    with PythonPath(python_path):
        return get_external_function(text, name="wraps")


def _load_name(name: str, python_path: str | None) -> Any:
    """The likelihood class of this name, or failing that, the function."""
    # Importing a user's module can raise anything, hence the broad excepts.
    try:
        return get_component_class(name, "likelihood", python_path, logger=_SILENT)
    except Exception as error:
        failure = str(error).rstrip(".")
    if python_path:
        # It may still be one of Cobaya's own classes, with the path there for a theory.
        with suppress(Exception):
            return get_component_class(name, "likelihood", allow_external=False, logger=_SILENT)
    module_name, _, function_name = name.rpartition(".")
    try:
        members = vars(load_module(module_name, path=python_path))
    except Exception:
        candidates = get_available_internal_class_names("likelihood")
    else:
        if callable(members.get(function_name)):
            return members[function_name]
        candidates = [f"{module_name}.{key}" for key, value in members.items() if callable(value)]
    raise InputError(
        f"wraps: cannot load '{name}' ({failure}).{suggestion(name, candidates)} If it is your own "
        "module, give its folder as python_path."
    )
