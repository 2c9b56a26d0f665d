"""docs/reference/architecture.md is true: its rules hold, and the code that it names exists."""

import ast
import re

import pytest
from support import ROOT

from covlike_cobaya import core, stats

PACKAGE = ROOT / "covlike_cobaya"
#: What only a type test could be after.
KINDS = {
    name
    for module in (core, stats)
    for name, thing in vars(module).items()
    if isinstance(thing, type) and issubclass(thing, core.Covariance | core.Density | stats.Form)
} | {"WeightedDensity", "EmulatedDensity"}
PROBED = {"form", "covariance", "density", "part"}
#: NumPy's and SciPy's ways to compute a statistic.
STATISTICS = {"std", "var", "cov", "average", "sf", "cdf", "linalg", "corrcoef"}


def words_in(node):
    return {getattr(part, "id", None) or getattr(part, "attr", None) for part in ast.walk(node)}


def asks_for_a_kind(node):
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.args):
        return False
    subject = getattr(node.args[0], "id", None) or getattr(node.args[0], "attr", None)
    if node.func.id in ("getattr", "hasattr", "type"):
        return subject in PROBED
    return node.func.id in ("isinstance", "issubclass") and bool(words_in(node.args[1]) & KINDS)


def computes_a_statistic(node):
    return isinstance(node, ast.Attribute) and node.attr in STATISTICS


def places(folder, test):
    return [
        f"{file.relative_to(PACKAGE).as_posix()}:{node.lineno}"
        for file in sorted((PACKAGE / folder).rglob("*.py"))
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if test(node)
    ]


@pytest.mark.parametrize("folder", ["commands", "diagnostics", "likelihoods"])
def test_only_the_core_asks_for_the_kind_of_a_covariance_or_form(folder):
    assert places(folder, asks_for_a_kind) == []


def test_the_commands_compute_no_statistic():
    # The demo draws its synthetic survey, and asks GetDist about its chains.
    found = places("commands", computes_a_statistic)
    assert [place for place in found if not place.startswith("commands/demo/")] == []


def test_both_searches_find_what_they_look_for():
    assert places("stats", asks_for_a_kind)
    assert places("diagnostics", computes_a_statistic)


@pytest.mark.parametrize("page", ["docs/reference/architecture.md", "CONTRIBUTING.md"])
def test_the_map_names_only_what_exists(page):
    text = re.sub(r"(?s)```.*?```", "", (ROOT / page).read_text(encoding="utf-8"))
    quoted = [word for word in re.findall(r"`([^`]+)`", text) if "tapered" not in word.lower()]
    files = [*PACKAGE.rglob("*.py"), *(ROOT / "tests").rglob("*.py")]
    for word in quoted:
        if re.fullmatch(r"[\w/]+\.py", word):
            assert any(file.as_posix().endswith(f"/{word}") for file in files), word
    source = "".join(file.read_text(encoding="utf-8") for file in PACKAGE.rglob("*.py"))
    for word in quoted:
        if member := re.fullmatch(r"([A-Z][a-z]\w+)\.([a-z_\d]+)", word):
            body = re.search(rf"(?s)\nclass {member[1]}\b.*?(?=\n\n\n|\Z)", source)
            assert body and f"def {member[2]}(" in body[0], word
