"""Today's package has every name, member and argument that public_api.txt lists."""

import re
from importlib import import_module

import pytest
from pins.api import MODULES, accepts_every_old_call, describe, stored_lines


def module_of(line):
    return max((name for name in MODULES if line.startswith(f"{name}.")), key=len)


def is_inherited(module_name, name):
    """Whether a member that we once defined is now one of Cobaya's or Python's own."""
    class_name, _, member = name.removeprefix(f"{module_name}.").partition(".")
    return bool(member) and hasattr(getattr(import_module(module_name), class_name, None), member)


@pytest.mark.parametrize("module_name", MODULES)
def test_the_public_api_stays(module_name):
    today, problems = describe(module_name), []
    lines = [line for line in stored_lines() if module_of(line) == module_name]
    assert lines
    for line in lines:
        name, arguments = re.fullmatch(r"([\w.]+)(.*)", line).groups()
        if name not in today:
            if not is_inherited(module_name, name):
                problems.append(f"{line} is gone")
        elif not accepts_every_old_call(arguments, today[name]):
            problems.append(f"{line} now takes {today[name] or 'no call'}")
    if problems:
        pytest.fail("\n".join(problems), pytrace=False)


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("(a, b=1, *, c=None)", True),
        ("(a=0, b=1, c=None, d=2, **others)", True),
        ("(b=1, a=0, *, c=None)", False),
        ("(x, b=1, *, c=None)", False),
        ("(a, b, *, c=None)", False),
        ("(a, b=2, *, c=None)", False),
        ("(a, *, b=1, c=None)", False),
        ("(a, b=1, *, c=None, d)", False),
        ("", False),
    ],
)
def test_only_compatible_changes_of_arguments_are_accepted(new, accepted):
    assert accepts_every_old_call("(a, b=1, *, c=None)", new) == accepted
