"""`make test-oldest` installs exactly the lower bounds that pyproject.toml declares."""

import re

from support import ROOT


def test_every_direct_dependency_is_pinned_at_its_lower_bound():
    project = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    block = re.search(r"(?ms)^dependencies = \[$(.*?)^\]", project)[1]
    declared = re.findall(r'(?m)^\s*"(.+)",', block)
    pins = (ROOT / ".ci/oldest.txt").read_text(encoding="utf-8").splitlines()
    assert declared and all(">=" in requirement for requirement in declared)
    assert {requirement.replace(">=", "==") for requirement in declared} <= set(pins)
