"""Look through a likelihood that we do not know for signs of a correction of its own.

A Hartlap factor that is applied twice gives a wrong posterior and no error. A package usually
shows its factor in a setting, such as candl's ``hartlap_correction``. A user's own function often
has no setting at all, only a line with ``(n - p - 2) / (n - 1)``. So we search both the settings
and the source. This is a guess, and it only ever leads to a warning.
"""

import inspect
import re
import sys
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

from covlike_cobaya.likelihoods.internals import ATTRIBUTES_OF_THE_RUN

# Pieces of a formula, where n is any text.
_MINUS_1 = r"-\s*1\.?0?\s*\)"  # the end of (n - 1) or (n - 1.0)
_OVER_N_MINUS_1 = rf"/\s*\([^()]*{_MINUS_1}"
_N_MINUS_2 = r"\([^()]*(\([^()]*\))?[^()]*-\s*2\.?0?\s*\)"  # (n - p - 2) or (n - len(x) - 2)

#: Signs of a Hartlap factor. The option ``hartlap_applied`` says what to do about these.
_FACTOR_SIGNS = (
    "hartlap",
    "kaufman",
    rf"{_N_MINUS_2}\s*{_OVER_N_MINUS_1}",  # (n - p - 2) / (n - 1)
    rf"{_MINUS_1}\s*/\s*{_N_MINUS_2}",  # (n - 1) / (n - p - 2)
)
#: Signs of any other correction.
_OTHER_SIGNS = (
    "sellentin",
    "percival",
    "dodelson",
    r"student[-_' ]*s?[-_ ]*t\b",
    "t[-_]distribution",
    r"multivariate_t\b",
    "marginali[sz]ed?_over_cov",
    rf"log(1p\(|\(\s*1\.?0?\s*\+).*{_OVER_N_MINUS_1}",  # log(1 + chi2 / (n - 1)), or with log1p
)
#: General packages, which hold no correction that a likelihood could apply unawares.
_LIBRARIES = {
    *("cobaya", "covlike_cobaya", "getdist", "camb", "classy", "sacc"),
    *("numpy", "scipy", "pandas", "astropy", "matplotlib", "jax", "yaml"),
    *sys.stdlib_module_names,
}
#: Limits that keep the search short: on all objects, and on the items of one list.
_MOST_OBJECTS = 20_000
_MOST_ITEMS = 100


def own_corrections(like: object, factor_settled: bool, skip: Collection[str] = ()) -> list[str]:
    """A warning that names where a likelihood, or its options, seem to correct the covariance.

    The packages in ``skip`` are not read. With ``factor_settled``, a Hartlap factor is no news.
    """
    signs = _OTHER_SIGNS if factor_settled else _FACTOR_SIGNS + _OTHER_SIGNS
    pattern = re.compile("|".join(signs), re.IGNORECASE)
    places = []
    for where, text in _texts(like, {*_LIBRARIES, *skip}):
        match = pattern.search(text)
        if match:
            places.append(where if text in where else f"{where} ('{match[0][:60]}')")
    if not places:
        return []
    nearest = list(dict.fromkeys(places))[:4]
    return [
        f"this likelihood may correct its covariance itself: see {', '.join(nearest)}. If it does, "
        "the error bars are now corrected twice."
    ]


def _texts(root: object, skipped: Collection[str]) -> Iterator[tuple[str, str]]:
    """Every text that ``root`` leads to, nearest first, and where it stands.

    The texts are the names of settings that are switched on, strings, and the source of functions.
    """
    queue: deque[tuple[str, Any]] = deque([("", root)])
    seen: dict[int, Any] = {}  # this keeps each object alive, or its id could be used again
    while queue and len(seen) < _MOST_OBJECTS:
        where, value = queue.popleft()
        if id(value) in seen or isinstance(value, Real) or inspect.ismodule(value):
            continue
        seen[id(value)] = value
        if isinstance(value, str):
            yield where, value
        elif inspect.isfunction(value) or inspect.isclass(value):
            if package_of(value) not in skipped:
                yield from _source_of(value)
                queue += _used_by(value)
        else:
            queue += [(where, part) for part in _parts_of(value)]
            for name, setting in _settings_of(value, skipped, is_root=value is root).items():
                path = f"{where}.{name}".lstrip(".")
                queue.append((path, setting))
                yield path, name


def package_of(code: Any) -> str:
    """The top-level package in which a class or a function was defined."""
    return str(code.__module__).partition(".")[0]


def _parts_of(value: Any) -> list[Any]:
    """What an object holds under no name of its own: its items, its function or its class."""
    if isinstance(value, Mapping):
        return []
    if isinstance(value, list | tuple):
        return list(value[:_MOST_ITEMS])
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    return [type(value)]


def _settings_of(value: Any, skipped: Collection[str], is_root: bool) -> dict[str, Any]:
    """A mapping's entries or an object's attributes, without those that are switched off."""
    package = package_of(type(value))
    if isinstance(value, Mapping):
        entries = value
    # Two classes of the libraries hold the user's own objects: Cobaya's wrapper of a function,
    # which is then the root, and types.SimpleNamespace.
    elif package not in skipped or is_root or package == "types":
        entries = getattr(value, "__dict__", {})
    else:
        return {}
    return {
        name: setting
        for name, setting in entries.items()
        if isinstance(name, str) and name not in ATTRIBUTES_OF_THE_RUN and not _is_off(setting)
    }


def _is_off(setting: Any) -> bool:
    return setting is None or (isinstance(setting, Real) and not setting)


def _source_of(code: Any) -> Iterator[tuple[str, str]]:
    """A function's source. A class gives none, as its methods are read one by one."""
    if inspect.isfunction(code):
        with suppress(OSError, TypeError, SyntaxError):  # it was typed at a prompt, or compiled
            yield f"the source of {code.__qualname__}", inspect.getsource(code)


def _used_by(code: Any) -> list[tuple[str, Any]]:
    """A class's bases and methods, or the objects that a function uses, each with its name."""
    if inspect.isclass(code):
        members = [*code.__bases__, *vars(code).values()]
        # A classmethod or a staticmethod keeps its function in __func__.
        unwrapped = [getattr(member, "__func__", member) for member in members]
        return [("", member) for member in unwrapped if callable(member)]
    function = inspect.unwrap(code)
    if not inspect.isfunction(function):
        return []
    used = _globals_used_by(function)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the enclosing function has not assigned it yet
            used[name] = cell.cell_contents
    return list(used.items())


def _globals_used_by(function: Any) -> dict[str, Any]:
    """The global objects that a function names, also through modules, as in ``tools.widen``."""
    used = {}
    namespaces = [function.__globals__]
    for namespace in namespaces:  # the list grows as we meet modules
        for name in function.__code__.co_names:
            if name not in namespace:
                continue
            value = namespace[name]
            if not inspect.ismodule(value):
                used[name] = value
            elif not any(vars(value) is earlier for earlier in namespaces):
                namespaces.append(vars(value))
    return used
