"""Files packed with gzip, bzip2 or xz. A small one may unpack to more than the memory holds."""

import bz2
import gzip
import io
import lzma
from collections.abc import Callable
from typing import Any, BinaryIO

from covlike_cobaya.inputs.formats.request import FileRequest, first_bytes
from covlike_cobaya.inputs.formats.text.sections import has_sections
from covlike_cobaya.inputs.limits import SIMS_LIMIT, VALUE_LIMIT

#: What opens a packed file, by its first bytes.
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_CHUNK_BYTES = 2**20
#: Titles and some comments pass for rows in our rough count, so it may be too high by this many.
#: The exact count is checked once the text is read.
_SPARE_ROWS = 1000


def unpack(
    stream: BinaryIO, start: bytes, request: FileRequest, binary_starts: tuple[bytes, ...]
) -> BinaryIO | None:
    """The content of a stream that begins with ``start``, or None if that shows no packing.

    It is refused as soon as it passes a limit. Content that begins with one of ``binary_starts``
    is no text, so its lines are not counted.
    """
    for signature, open_packed in _OPENERS.items():
        if start.startswith(signature):
            with open_packed(stream) as packed:
                return _read_within_limits(packed, request, binary_starts)
    return None


def _read_within_limits(
    packed: BinaryIO, request: FileRequest, binary_starts: tuple[bytes, ...]
) -> BinaryIO:
    start = first_bytes(packed)
    is_text = not start.startswith(binary_starts) and b"\0\0\0\0" not in start
    # Only one of TreeCorr's sections is wanted, so the whole file may have more rows than that.
    row_limit = SIMS_LIMIT if has_sections(start) else request.limit
    counter = _RowCounter()
    content = io.BytesIO()
    while chunk := packed.read(_CHUNK_BYTES):
        content.write(chunk)
        n_doubles = content.tell() // 8
        VALUE_LIMIT.check(n_doubles, f"{request.name}, when unpacked,", " or more")
        if is_text:
            counter.add(chunk)
            row_limit.check(counter.estimate() - _SPARE_ROWS, request.name, " or more")
    content.seek(0)
    return content


class _RowCounter:
    """Counts the rows of a text roughly, chunk by chunk and without decoding it."""

    def __init__(self) -> None:
        self._rows = 0
        #: The words and separators since the last chunk in which a line ended.
        self._marks_in_line = 0

    def add(self, chunk: bytes) -> None:
        # UTF-16 pads with zero bytes. A carriage return ends a line only if there is no newline.
        ignored = b"\0\r" if b"\n" in chunk else b"\0"
        chunk = chunk.translate(None, delete=ignored)
        line_ends = chunk.count(b"\n") + chunk.count(b"\r")
        comments_and_blanks = chunk.count(b"\n#") + chunk.count(b"\n\n")
        self._rows += line_ends - comments_and_blanks
        if line_ends:
            self._marks_in_line = 0
        else:
            self._marks_in_line += chunk.count(b",") + chunk.count(b";") + len(chunk.split())

    def estimate(self) -> int:
        """The rows so far, or the values of one endless line if those are more."""
        # A value may have been counted twice: as a word, and by its separator.
        return max(self._rows, self._marks_in_line // 2)
