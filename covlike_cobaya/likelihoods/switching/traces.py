"""Look through a likelihood that we do not know for signs of a correction of its own."""

import inspect
import re
import sys
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

from covlike_cobaya.likelihoods.internals import OF_THE_RUN

_OVER_N_MINUS_1 = r"/\s*\([^()]*-\s*1\.?0?\s*\)"
_N_MINUS_2 = r"\([^()]*(\([^()]*\))?[^()]*-\s*2\.?0?\s*\)"
#: A factor on χ², which ``hartlap_applied`` settles: by its name, or as (n − p − 2)/(n − 1).
_FACTOR = rf"hartlap|kaufman|{_N_MINUS_2}\s*{_OVER_N_MINUS_1}|-\s*1\.?0?\s*\)\s*/\s*{_N_MINUS_2}"
#: Any other correction: by its name, or as the t's ln(1 + χ²/(n − 1)).
_OTHER = (
    r"sellentin|percival|dodelson|student[-_' ]*s?[-_ ]*t\b|t[-_]distribution|multivariate_t\b|"
    rf"marginali[sz]ed?_over_cov|log(1p\(|\(\s*1\.?0?\s*\+).*{_OVER_N_MINUS_1}"
)
_LIBRARIES = {"cobaya", "covlike_cobaya", "numpy", "scipy", "pandas", "astropy", "matplotlib"}
_LIBRARIES |= {"jax", "getdist", "camb", "classy", "sacc", "yaml", *sys.stdlib_module_names}
_MOST_PLACES = 20_000


def own_corrections(like: Any, factor_settled: bool, skip: Collection[str] = ()) -> list[str]:
    """A warning that names where a likelihood, or its options, seem to correct the covariance.

    The packages in ``skip`` are not read. With ``factor_settled``, a Hartlap factor is no news.
    """
    pattern = re.compile(_OTHER if factor_settled else f"{_FACTOR}|{_OTHER}", re.IGNORECASE)
    found = {
        where if text in where else f"{where} ('{match[0][:60]}')": None
        for where, text in _texts(like, {*_LIBRARIES, *skip})
        if (match := pattern.search(text))
    }
    if not found:
        return []
    return [
        f"this likelihood may correct its covariance itself: see {', '.join(list(found)[:4])}. If "
        "it does, the error bars are now corrected twice."
    ]


def _texts(root: Any, skip: Collection[str]) -> Iterator[tuple[str, str]]:
    """The settings in use at any depth, and the source of the code they lead to, nearest first."""
    queue: deque[tuple[str, Any]] = deque([("", root)])
    seen: dict[int, Any] = {}  # holds each value, or its id could be used again
    while queue and len(seen) < _MOST_PLACES:
        where, value = queue.popleft()
        if id(value) in seen or isinstance(value, Real):
            continue
        seen[id(value)] = value
        code = inspect.isfunction(value) or inspect.isclass(value)
        package = str((value if code else type(value)).__module__).partition(".")[0]
        theirs = package not in skip
        inner: Mapping[Any, Any] = {}
        if isinstance(value, str):
            yield where, value
        elif isinstance(value, Mapping):
            inner = value
        elif isinstance(value, list | tuple):
            queue += [(where, item) for item in value[:100]]
        elif isinstance(value, partial):
            queue += [(where, part) for part in (value.func, value.args, value.keywords)]
        elif inspect.ismethod(value):
            queue += [(where, value.__func__), (where, value.__self__)]
        elif code and theirs:
            queue += _named_by(value)
            with suppress(OSError, TypeError, SyntaxError):  # typed at a prompt, or compiled
                if inspect.isfunction(value):
                    yield f"the source of {value.__qualname__}", inspect.getsource(value)
        elif not code and not inspect.ismodule(value):
            # Cobaya's wrapper of a function, and a SimpleNamespace, hold the user's objects.
            if theirs or value is root or package == "types":
                inner = getattr(value, "__dict__", {})
            queue.append((where, type(value)))
        for key, item in inner.items():
            off = item is None or (isinstance(item, Real) and not item)
            if isinstance(key, str) and key not in OF_THE_RUN and not off:
                queue.append((name := f"{where}.{key}".lstrip("."), item))
                yield name, key


def _named_by(code: Any) -> list[tuple[str, Any]]:
    """A class's bases and methods; or the objects that a function uses, also through a module."""
    if inspect.isclass(code):
        members = [getattr(m, "__func__", m) for m in (*code.__bases__, *vars(code).values())]
        return [("", member) for member in members if callable(member)]
    code = inspect.unwrap(code)
    if not inspect.isfunction(code):
        return []
    names, used = code.__code__.co_names, {}
    scopes = [code.__globals__]
    for scope in scopes:
        for name in filter(scope.__contains__, names):
            if not inspect.ismodule(value := scope[name]):
                used[name] = value
            elif all(vars(value) is not other for other in scopes):
                scopes.append(vars(value))
    for name, cell in zip(code.__code__.co_freevars, code.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            used[name] = cell.cell_contents
    return list(used.items())
