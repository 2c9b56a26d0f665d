"""Every public function and class has a numpydoc docstring that describes its arguments."""

import inspect
import re
from functools import cached_property
from runpy import run_path

import pytest
from cobaya.likelihood import Likelihood
from support import ROOT


def public_things():
    """Each class and function of an ``__all__``, and each class's own public methods."""
    found = {}
    for module in run_path(str(ROOT / "docs/generate.py"))["public_modules"]():
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isclass(thing) or inspect.isfunction(thing):
                found[thing] = f"{thing.__module__}.{name}"
            # A Cobaya class takes options, which cobaya-doc lists, and has Cobaya's methods.
            if inspect.isclass(thing) and not issubclass(thing, Likelihood):
                for key, member in vars(thing).items():
                    member = getattr(member, "__func__", member)
                    if key[0] != "_" and (
                        inspect.isfunction(member) or isinstance(member, property | cached_property)
                    ):
                        found[member] = f"{thing.__module__}.{name}.{key}"
    return found


def described(docstring, *titles):
    """The names that these sections of a docstring list with a description."""
    parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}$", docstring)
    text = "".join(
        body for title, body in zip(parts[1::2], parts[2::2], strict=True) if title in titles
    )
    heads = re.findall(r"(?m)^(\S.*)\n +\S", text)
    return {name for head in heads for name in re.findall(r"\w+", head.split(" :")[0])}


def faults(thing):
    docstring = (
        inspect.cleandoc(thing.__doc__ or "") if inspect.isclass(thing) else inspect.getdoc(thing)
    )
    if not docstring:
        return ["no docstring"]
    if inspect.isclass(thing):
        if issubclass(thing, Likelihood | BaseException | dict):
            return []
    elif not inspect.isfunction(thing):
        return []
    signature = inspect.signature(thing)
    arguments = {name for name in signature.parameters if name[0] != "_"} - {"self", "cls"}
    missing = arguments - described(docstring, "Parameters", "Other Parameters", "Attributes")
    unknown = described(docstring, "Parameters") - arguments
    takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    found = [f"{name} is not described" for name in sorted(missing)]
    found += [f"{name} is no argument" for name in sorted(unknown) if not takes_any]
    return found


def test_public_docstrings():
    found = {name: faults(thing) for thing, name in public_things().items()}
    assert len(found) > 60
    wrong = [f"{name}: {'; '.join(found[name])}" for name in sorted(found) if found[name]]
    if wrong:
        pytest.fail("\n".join(wrong), pytrace=False)


def test_a_poor_docstring_is_found():
    def scale(vector, factor) -> float:
        """Scale a vector.

        Parameters
        ----------
        vector : ndarray
            What to scale.
        size : float
            By how much.
        """

    assert faults(scale) == ["factor is not described", "size is no argument"]
