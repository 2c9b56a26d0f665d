"""The YAML, Python and commands in the README and the manual run, and print what is shown."""

import os
import re
import shutil
from importlib.util import find_spec
from unittest import mock

import pytest
from cobaya import get_model
from pages import Reader, assert_printed, read_blocks
from support import ROOT

from covlike_cobaya.commands.descriptions import COMMANDS
from covlike_cobaya.commands.main import build_parser

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def each(pages):
    names = [page.relative_to(ROOT).as_posix().removeprefix("docs/") for page in pages]
    return pytest.mark.parametrize("page", pages, ids=names)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture
def scratch_root(tmp_path, monkeypatch):
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "yaml_examples", tmp_path / "yaml_examples", ignore=ignore)
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ):
        yield


@pytest.mark.slow
@each([page for page in PAGES if "```" in text_of(page)])
def test_page_runs(page, scratch_root, monkeypatch, request):
    missing = []

    def is_available(need):
        try:
            if need == "real data":
                monkeypatch.setenv("COVLIKE_DATA", str(request.getfixturevalue("real_data")))
            elif not find_spec(need):
                missing.append(need)
        except pytest.skip.Exception:
            missing.append(need)
        return need not in missing

    Reader(is_available).follow(text_of(page))
    if missing:
        pytest.skip(f"all passed but the blocks that need {', '.join(sorted(set(missing)))}")


@pytest.mark.parametrize(
    ("shown", "within", "right"),
    [
        ("slope -1.02 +- 0.050\n...\nkeep 120 points", "", True),
        ("slope ... 0.05", "", True),
        ("slope -1.06 +- 0.048", "5 %", True),
        ("slope -1.06 +- 0.01", "1 % or 0.05", True),
        ("slope -1.06 +- 0.050", "", False),
        ("slope 1.02", "", False),
        ("1.02 +- 0.050", "", False),
        ("slope -1.02 +- 0.040", "5 %", False),
        ("keep 121 points", "", False),
        ("keep 12", "", False),
        ("20 points", "", False),
        ("drop 120 points", "", False),
        ("keep 120 points\nslope", "", False),
    ],
)
def test_only_the_right_output_passes(shown, within, right):
    printed = "slope   -1.0213 +-  0.0502\nwiggle 3\nkeep 120\npoints"
    if right:
        assert_printed(shown, printed, within)
    else:
        with pytest.raises(AssertionError):
            assert_printed(shown, printed, within)


@pytest.mark.parametrize(
    "markdown",
    [
        "```python\nprint(2)\n```\n\n```text\n3\n```",
        "```python\nprint(2)\n```",
        "```console\n$ echo 2\n3\n```",
        "```sh\nfalse\n```",
        "```sh\nmake nothing\n```",
        "<!-- not run: slow -->\n```console\n$ echo 2\n2\n```",
        "```yaml\n# yaml_examples/forms/hartlap.yaml\noutput: elsewhere\n```",
        "<!-- withn: 5 % -->\n```sh\ntrue\n```",
    ],
)
def test_a_wrong_page_fails(markdown, scratch_root):
    with pytest.raises(AssertionError):
        Reader().follow(markdown)


@each(PAGES)
def test_every_block_is_read(page):
    blocks = read_blocks(text_of(page))
    fences = re.findall(r"^ *```", text_of(page), re.M)
    assert len(fences) == 2 * sum(1 + bool(block.output) for block in blocks)


@each(PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        file = page.parent / target if target else page
        assert file.is_file(), f"{target} is no file, and the site cannot link to a folder"
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(file), re.M)
            slugs = [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, target


def test_every_command_has_its_section():
    page = text_of(ROOT / "docs/reference/commands.md")
    assert sorted(re.findall(r"generated: flags of (\w+)", page)) == sorted(COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_example_in_the_help_is_a_valid_command(command, capsys):
    example = COMMANDS[command].example
    assert build_parser(command).parse_args(example.split()[1:]).command == command
    with pytest.raises(SystemExit, match="0"):
        build_parser(command).parse_args([command, "--help"])
    assert example in capsys.readouterr().out


def test_cobayas_private_names_are_all_in_internals():
    """As docs/reference/architecture.md says."""
    model = get_model({"likelihood": {"one": None}, "params": {"a": [0, 1]}})
    model.logposterior([0.5])
    theirs = {name for each in (model, model.likelihood["one"]) for name in dir(each)}
    private = {name for name in theirs if re.match("_[a-z]", name)} - {"_name", "_abc_impl"}
    assert {"_states", "_dependencies"} <= private
    pattern = rf"[.\"]({'|'.join(private)})\b|walk_stack|currentframe|_getframe"
    files = [
        file.name
        for file in ROOT.glob("covlike_cobaya/**/*.py")
        if re.search(pattern, text_of(file))
    ]
    assert files == ["internals.py"]


def test_troubleshooting_quotes_real_messages():
    source = " ".join(f.read_text(encoding="utf-8") for f in ROOT.glob("covlike_cobaya/**/*.py"))
    source = re.sub(r'"\s+f?"', "", source)  # join the lines of a message
    quoted = re.findall(r"\*\*`(.*?)`\*\*", text_of(ROOT / "docs/how-to/troubleshooting.md"))
    assert len(quoted) > 15
    assert [words for words in quoted if words not in source] == []
