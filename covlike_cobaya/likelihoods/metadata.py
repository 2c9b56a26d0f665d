"""Option text and citations for cobaya-doc and cobaya-bib, each kept in one place."""

from collections.abc import Iterable
from functools import cache
from importlib import resources


def options_text(names: Iterable[str]) -> str:
    """The commented YAML defaults of these shared options, from options.yaml."""
    # Each paragraph is a comment, and then a last line of the form "name: default".
    by_name = {}
    for paragraph in _paragraphs("options.yaml"):
        name = paragraph.splitlines()[-1].partition(":")[0]
        by_name[name] = paragraph
    return "".join(f"{by_name[name]}\n" for name in names)


def bibtex(keys: Iterable[str]) -> str:
    """These entries of citations.bibtex, and the package's own."""
    # Each paragraph starts with "@article{key,".
    by_key = {}
    for entry in _paragraphs("citations.bibtex"):
        key = entry.partition("{")[2].partition(",")[0]
        by_key[key] = entry
    return "\n\n".join(by_key[key] for key in [*keys, "covlike"]) + "\n"


@cache
def _paragraphs(file_name: str) -> list[str]:
    text = (resources.files("covlike_cobaya.likelihoods") / file_name).read_text(encoding="utf-8")
    return text.strip().split("\n\n")
