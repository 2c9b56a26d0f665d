"""Describe the public API as lines of text, and compare two such lines.

A line is a dotted name, followed by its arguments if it can be called. This adds a release's lines
to public_api.txt, and takes none away:

    PYTHONPATH=../release python tests/pins/api.py
"""

import ast
import inspect
import re
from functools import cache
from importlib import import_module
from inspect import Parameter, Signature
from pathlib import Path

FILE = Path(__file__).with_name("public_api.txt")
HEADER = """\
# What programs written for any release may use. Lines are added by api.py, and never removed.
# A default of ... stands for a value that is not a plain number, text, flag or None.
"""
MODULES = [
    "covlike_cobaya",
    "covlike_cobaya.core",
    "covlike_cobaya.diagnostics.calibration",
    "covlike_cobaya.diagnostics.check",
    "covlike_cobaya.diagnostics.evidence",
    "covlike_cobaya.diagnostics.fitting",
    "covlike_cobaya.diagnostics.mocks",
    "covlike_cobaya.diagnostics.parallel",
    "covlike_cobaya.diagnostics.reweighting",
    "covlike_cobaya.emulator",
    "covlike_cobaya.inputs",
    "covlike_cobaya.stats",
]
SPECIAL_METHODS = {"__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__"}


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("covlike_cobaya")


def arguments_of(function, is_method=False):
    """Text such as ``(a, b=1, *, c=...)``, with no annotations and no ``self``."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if default is not Parameter.empty and type(default) not in (bool, int, float, str):
            default = None if default is None else ...
        parameters.append(parameter.replace(annotation=Parameter.empty, default=default))
    if is_method:
        parameters = parameters[1:]
    return str(Signature(parameters)).replace("=Ellipsis", "=...")


@cache
def classes_in(module_name):
    tree = ast.parse(inspect.getsource(import_module(module_name)))
    return {node.name: node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)}


def instance_attributes(cls):
    """The names that the class annotates, or that its own methods assign to on ``self``."""
    names = set(inspect.get_annotations(cls))
    for node in ast.walk(classes_in(cls.__module__)[cls.__name__]):
        is_assigned = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_assigned and ast.unparse(node.value) == "self":
            names.add(node.attr)
        elif isinstance(node, ast.Call):  # a frozen class has to go through object.__setattr__
            names.update(re.findall(r"^object\.__setattr__\(self, '(\w+)'", ast.unparse(node)))
    return names


def describe_member(cls, name):
    """A method's arguments, or no text for an attribute or a property."""
    member = inspect.getattr_static(cls, name, None)
    if isinstance(member, staticmethod | classmethod):
        return arguments_of(getattr(cls, name))
    if inspect.isfunction(member):
        return arguments_of(member, is_method=True)
    return ""


def members_of(cls):
    """Its public members, without those that only Cobaya's or Python's classes define."""
    names = set()
    for base in filter(is_ours, cls.__mro__):
        names |= vars(base).keys() | instance_attributes(base)
    return {name for name in names if not name.startswith("_") or name in SPECIAL_METHODS}


def describe(module_name):
    """The arguments of everything public in a module, by dotted name."""
    module, found = import_module(module_name), {}
    for name in module.__all__:
        thing, path = getattr(module, name), f"{module_name}.{name}"
        if not inspect.isclass(thing):
            found[path] = arguments_of(thing) if callable(thing) else ""
            continue
        has_constructor = is_ours(thing.__init__) or hasattr(thing, "_fields")
        found[path] = arguments_of(thing) if has_constructor else ""
        for member in members_of(thing):
            found[f"{path}.{member}"] = describe_member(thing, member)
    return found


def stored_lines():
    lines = FILE.read_text(encoding="utf-8").splitlines()
    return [line for line in lines if not line.startswith("#")]


def parameters_in(arguments):
    function = eval(f"lambda {arguments[1:-1]}: None", {"inf": float("inf")})
    return inspect.signature(function).parameters


def accepts_every_old_call(old, new):
    """Whether the arguments ``new`` keep the names, the order and the defaults of ``old``."""
    if not old or not new:
        return old == new
    old, new = parameters_in(old), parameters_in(new)
    for position, (name, before) in enumerate(old.items()):
        now = new.get(name)
        if now is None or before.default not in (Parameter.empty, now.default):
            return False
        keeps_its_place = now.kind == before.kind and list(new).index(name) == position
        if before.kind <= Parameter.POSITIONAL_OR_KEYWORD and not keeps_its_place:
            return False
    added = [new[name] for name in new.keys() - old.keys()]
    collects_the_rest = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return all(p.default is not Parameter.empty or p.kind in collects_the_rest for p in added)


if __name__ == "__main__":
    lines = set(stored_lines()) if FILE.exists() else set()
    for module_name in MODULES:
        lines |= {name + arguments for name, arguments in describe(module_name).items()}
    FILE.write_text(HEADER + "".join(f"{line}\n" for line in sorted(lines)), encoding="utf-8")
