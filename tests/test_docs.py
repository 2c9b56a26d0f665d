"""The YAML, Python and commands shown in the README and the docs work as shown."""

import re
import shlex
import shutil

import numpy as np
import pytest
from cobaya import get_model
from cobaya.yaml import yaml_load, yaml_load_file
from support import ROOT

from covlike_cobaya.commands.main import build_parser

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(
        rf"^```(?:{language})\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def scratch_root(tmp_path, monkeypatch):
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "yaml_examples", tmp_path / "yaml_examples", ignore=ignore)
    monkeypatch.chdir(tmp_path)


@pages_with("yaml")
def test_yaml(page, scratch_root):
    """A block is a run file, a likelihood section for the toy data, or options to add to that."""
    if elsewhere := re.search(r"<!-- tested in (\S+) -->", page.read_text(encoding="utf-8")):
        assert page.name in (ROOT / elsewhere[1]).read_text(encoding="utf-8")
        return
    for text in blocks(page, "yaml"):
        shown, info = yaml_load(text), yaml_load_file("yaml_examples/forms/matching_prior.yaml")
        if "likelihood" in shown:
            info.update(shown)
        else:
            info["likelihood"]["toy"].update(shown)
        model = get_model(info)
        point = model.prior.reference(random_state=np.random.default_rng(0))
        assert np.isfinite(model.logpost(point)), text


@pages_with("python")
def test_python(page, scratch_root):
    namespace = {"__name__": "__main__"}
    for text in blocks(page, "python"):
        exec(compile(text, page.name, "exec"), namespace)


@pages_with("sh|bash")
def test_commands_have_real_flags_files_and_targets(page):
    makefile = (ROOT / "Makefile").read_text()
    for line in "".join(blocks(page, "sh|bash")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["covlike"]:
            build_parser(words[1]).parse_args(words[1:])
        if words[:1] == ["make"]:
            assert f"\n{words[1]}:" in makefile
        for word in words:
            assert not word.startswith(("yaml_examples/", "benchmarks/")) or (ROOT / word).exists()


@each_page
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings
            ]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


def test_troubleshooting_quotes_real_messages():
    source = " ".join(f.read_text(encoding="utf-8") for f in ROOT.glob("covlike_cobaya/**/*.py"))
    source = re.sub(r'"\s+f?"', "", source)  # join the lines of a message
    rows = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8").splitlines()
    quoted = [
        w for row in rows if row.startswith("| `") for w in row.split("|")[1].split("`")[1::2]
    ]
    assert len(quoted) > 30
    assert [words for words in quoted if words not in source] == []
