"""The parts of the manual that are written from the code: options, flags and the API.

A page marks the place with a comment such as ``<!-- generated: flags of check -->``.
"""

import argparse
import inspect
import re
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from types import ModuleType

from cobaya.input import get_default_info
from cobaya.likelihood import Likelihood

import covlike_cobaya
from covlike_cobaya import diagnostics
from covlike_cobaya.commands.descriptions import COMMANDS
from covlike_cobaya.commands.main import build_parser


def public_modules() -> list[ModuleType]:
    """The layers that users call, and the parts of diagnostics, that have an ``__all__``."""
    layers = ["core", "stats", "inputs", "emulator", "diagnostics"]
    layers += [f"diagnostics.{part.name}" for part in iter_modules(diagnostics.__path__)]
    modules = [covlike_cobaya, *(import_module(f"covlike_cobaya.{name}") for name in layers)]
    return [module for module in modules if hasattr(module, "__all__")]


def expand(page: str) -> str:
    """A page's Markdown, with each marker replaced by the text that it asks for."""

    def text(marker: re.Match) -> str:
        kind, _, command = marker[1].partition(" of ")
        return flags(command) if kind == "flags" else {"options": options, "api": api}[kind]()

    return re.sub(r"^<!-- generated: (.+) -->$", text, page, flags=re.M)


def options() -> str:
    """Each option once, with the comment and default that cobaya-doc prints."""
    shared = _entries(covlike_cobaya.TDistribution)
    parts = ["## Options of the seven forms", *shared.values()]
    for name in covlike_cobaya.__all__:
        cls = getattr(covlike_cobaya, name)
        if issubclass(cls, Likelihood) and not cls.__module__.endswith(".forms"):
            entries = _entries(cls)
            same = [f"`{option}`" for option, text in entries.items() if text == shared.get(option)]
            parts.append(f"## Options of `{name}`")
            parts += [text for option, text in entries.items() if text != shared.get(option)]
            if same:
                parts.append(f"These are as in the seven forms: {', '.join(same)}.")
    return "\n\n".join(parts)


def _entries(cls: type) -> dict[str, str]:
    """A definition for each option of a class, less those that it lists only to refuse them."""
    text = get_default_info(cls, return_yaml=True, yaml_expand_defaults=False)
    refused = cls._kind.refused if hasattr(cls, "_kind") else ()
    entries = {}
    for comment, option, default in re.findall(r"^((?:#.*\n)+)(\w+): *(.*)", text, re.M):
        meaning = _plain(" ".join(line.lstrip("# ") for line in comment.splitlines()))
        if option not in refused:
            ending = f" Default: `{default}`." if default else ""
            entries[option] = f"**`{option}`**\n: {meaning}{ending}"
    return entries


def flags(command: str) -> str:
    """A command's description, usage line and arguments, as its --help has them."""
    # argparse has no public way to list a parser's arguments.
    actions = build_parser(command)._actions
    parser = next(a for a in actions if isinstance(a, argparse._SubParsersAction)).choices[command]
    formatter = argparse.HelpFormatter(parser.prog, width=80)
    formatter.add_usage(None, parser._actions, parser._mutually_exclusive_groups, prefix="")
    parts = [_plain(COMMANDS[command].details), f"```text\n{formatter.format_help()}```"]
    for action in parser._actions:
        if action.dest != "help" and action.help != argparse.SUPPRESS:
            name = formatter._format_action_invocation(action)
            parts.append(f"**`{name}`**\n: {_plain(formatter._expand_help(action))}")
    return "\n\n".join(parts)


def api() -> str:
    """Every name in the public modules' ``__all__``, for autodoc to fill in."""
    parts = []
    for module in public_modules():
        module_name = module.__name__
        lines = [f".. automodule:: {module_name}"]
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing):
                lines.append(f".. autofunction:: {name}")
            elif not inspect.isclass(thing):
                lines.append(f".. py:data:: {name}\n\n   {_comment_on(name, module)}")
            elif issubclass(thing, Likelihood):  # their public methods are Cobaya's hooks
                lines.append(f".. autoclass:: {name}()")
            elif module is not covlike_cobaya or issubclass(thing, Exception):
                lines.append(f".. autoclass:: {name}\n   :members:")
        parts.append(f"## `{module_name}`\n\n```{{eval-rst}}\n" + "\n\n".join(lines) + "\n```")
    return "\n\n".join(parts)


def _comment_on(constant: str, package: ModuleType) -> str:
    """The ``#:`` comment where a package defines a constant, which autodoc does not look for."""
    files = sorted(Path(package.__file__).parent.rglob("*.py"))
    source = "".join(file.read_text(encoding="utf-8") for file in files)
    found = re.search(rf"((?:^#: .*\n)+){constant}\b", source, re.M)
    return " ".join(line[3:] for line in found[1].splitlines()) if found else ""


def _plain(text: str) -> str:
    """Text from the code as Markdown, in which only backticks keep a meaning."""
    return re.sub(r"(`[^`]*`)|([\\*_$<\[\]])", lambda m: m[1] or "\\" + m[2], text)
