"""Option text and citations for cobaya-doc and cobaya-bib, each kept in one place."""

from collections.abc import Iterable
from functools import cache
from importlib import resources


def options_text(names: Iterable[str]) -> str:
    """The commented YAML defaults of these shared options, from options.yaml."""
    by_name = {text.splitlines()[-1].split(":")[0]: text for text in _paragraphs("options.yaml")}
    return "".join(f"{by_name[name]}\n" for name in names)


def bibtex(keys: Iterable[str]) -> str:
    """These entries of citations.bibtex, and the package's own."""
    by_key = {text.split("{")[1].split(",")[0]: text for text in _paragraphs("citations.bibtex")}
    return "\n\n".join(by_key[key] for key in [*keys, "covlike"]) + "\n"


@cache
def _paragraphs(file_name: str) -> list[str]:
    text = (resources.files("covlike_cobaya.likelihoods") / file_name).read_text(encoding="utf-8")
    return text.strip().split("\n\n")
