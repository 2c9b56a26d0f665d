"""TreeCorr's text files, which may hold several tables, each under a line such as ``## cov``."""

import re

from covlike_cobaya.inputs.formats.request import FileRequest, choose_keys
from covlike_cobaya.inputs.formats.text.cells import decode

#: Such a file starts with its main section, whose next line holds a dictionary of settings.
_FIRST_SECTION = re.compile(r"^\s*## main\s+## \{", re.MULTILINE)
_SECTION_HEADING = re.compile(r"^[ \t]*## (\w+)[ \t]*$", re.MULTILINE)


def has_sections(start: bytes) -> bool:
    """Whether the text that starts with these bytes is in TreeCorr's sections."""
    # The first test spares most files the decoding. It drops zero bytes for the sake of UTF-16.
    return b"## main" in start.replace(b"\0", b"") and bool(_FIRST_SECTION.search(decode(start)))


def choose_sections(raw: bytes, start: bytes, request: FileRequest) -> list[tuple[str, bytes]]:
    """The name and the text of each section asked for. Most text is one section with no key."""
    if not has_sections(start):
        request.refuse_key("is not an npz, HDF5 or FITS file, nor text in TreeCorr's sections")
        return [(request.name, raw)]
    # Splitting gives what stands above the first heading, and then a key and its text in turn.
    preamble, *pieces = _SECTION_HEADING.split(decode(raw))
    texts, lines_above = {}, {}
    n_lines = preamble.count("\n")
    for key, text in zip(pieces[::2], pieces[1::2], strict=True):
        texts[key] = text
        lines_above[key] = n_lines
        n_lines += text.count("\n")
    default_key = "cov" if request.covariance and "cov" in texts else "main"
    sections = []
    for key in choose_keys(request.key or default_key, list(texts), request.name):
        # Blank lines stand in for those above, so that messages give the file's own line numbers.
        padding = b"\n" * lines_above[key]
        sections.append((f"{request.name}[{key}]", padding + texts[key].encode()))
    return sections
