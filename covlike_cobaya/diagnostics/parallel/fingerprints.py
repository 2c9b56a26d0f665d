"""Short texts that change when a run does, by which a cache tells one model or job from another."""

import ast
import hashlib
import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.model import Model

from covlike_cobaya.core.functions import NamedFunction
from covlike_cobaya.core.load import KINDS
from covlike_cobaya.diagnostics.parallel.model import model_entries, our_likelihoods

#: What is said of a parameter that changes no call's result.
_FOR_SAMPLERS = ("ref", "proposal", "latex", "renames")
_OUR_OPTIONS = {"class", "external", *(name for kind in KINDS.values() for name in kind.options)}


def model_fingerprint(info: Mapping[str, Any], model: Model) -> str:
    """Of all that a stored call depends on: the code, the parameters, the priors and the cuts.

    It leaves out our likelihoods' classes, data and covariances, which act on a call afterwards.
    It cannot see a file that the model reads or imports. So stored calls are also checked anew.
    """
    ours = our_likelihoods(model)
    blocks = info["likelihood"]
    others = {name: block for name, block in blocks.items() if name not in ours}
    params = {
        name: {key: value for key, value in entry.items() if key not in _FOR_SAMPLERS}
        for name, entry in model.info()["params"].items()
    }
    classes = [type(component) for component in model.components]
    return _digest(
        {
            "theory": info.get("theory"),
            "prior": info.get("prior"),
            "params": params,
            "others": others,
            "ours": {name: _what_is_predicted(like, blocks[name]) for name, like in ours.items()},
            "classes": [each for each in classes if not _is_of_this_package(each)],
        }
    )


def job_fingerprint(info: Mapping[str, Any], model: Model) -> str:
    """Of the whole run, with its classes, data and simulations."""
    arrays = {name: like.likelihood.fingerprint() for name, like in our_likelihoods(model).items()}
    return _digest([model_entries(info), arrays])


def _what_is_predicted(component: Any, block: Any) -> list[Any]:
    like = component.likelihood
    models = [[each.source, each.required, each.uncertain, each.arrays] for each in like.models]
    bins = [like.dataset.measurement.keep, like.dataset.measurement.x, like.dataset.compression]
    # A user's subclass may have options of its own.
    options = block.items() if isinstance(block, Mapping) else []
    return [models, bins, {name: value for name, value in options if name not in _OUR_OPTIONS}]


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(_as_json(content), sort_keys=True).encode()).hexdigest()


def _as_json(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): _as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(entry) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, NamedFunction):
        return value.origin if value.name is None else _as_json(value.function)
    # What is left is a function, a class, or an object of some class.
    code = value if inspect.isroutine(value) or inspect.isclass(value) else type(value)
    return [getattr(code, "__qualname__", ""), _code_in_file_of(code)]


def _code_in_file_of(code: Any) -> str:
    """The file that defines a function or class, without comments or layout. It may have none."""
    try:
        file = inspect.getfile(inspect.unwrap(code))
        return ast.unparse(ast.parse(Path(file).read_bytes()))
    except (OSError, TypeError, SyntaxError, ValueError):
        return ""


def _is_of_this_package(cls: type) -> bool:
    return cls.__module__.startswith("covlike_cobaya.")
