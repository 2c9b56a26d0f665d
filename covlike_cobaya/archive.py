"""Reading and writing the package's own .npz files: emulators and calibrations.

Such a file holds plain arrays by name, one of which is ``format_version``. It never holds a pickle,
so opening someone else's file runs none of their code.
"""

import io
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.files import replace_file

Stored = TypeVar("Stored")
#: An array's shape. A word in place of a length stands for the same length wherever it is used.
Shape = tuple[int | str, ...]


def write_archive(target: Path, version: int, arrays: Mapping[str, Any], compress: bool) -> None:
    """Write the file whole or not at all. The same arrays give the same bytes."""
    save = np.savez_compressed if compress else np.savez

    def write(path: Path) -> None:
        # NumPy is given an open file, because it would add .npz to a name that lacks it.
        with path.open("wb") as stream:
            save(stream, format_version=version, **arrays)

    replace_file(target, write)


def read_archive(
    file: str | Path,
    build: Callable[["Archive"], Stored],
    *,
    kind: str,
    newest_version: int,
    if_damaged: str,
) -> Stored:
    """Open a file, and return what ``build`` makes of its arrays.

    Parameters
    ----------
    file
        An existing file.
    build
        Reads the arrays. If it raises any exception, the file is refused as damaged.
    kind
        What the file holds, as a word for messages, such as ``emulator``.
    newest_version
        The last format that ``build`` understands. A later one is refused.
    if_damaged
        The remedy to give for a damaged file.
    """
    try:
        with zipfile.ZipFile(file) as zipped:
            archive = Archive(zipped)
            if archive.version <= newest_version:
                return build(archive)
    except PermissionError as error:
        raise InputError(f"cannot read the {kind} file {file}: {error.strerror}.") from error
    except Exception as error:  # One flipped bit can make zipfile or NumPy raise nearly anything.
        article = "an" if kind[0] in "aeiou" else "a"
        reason = str(error) or repr(error)
        raise InputError(
            f"{file} is damaged, or is not {article} {kind} file ({reason}). {if_damaged}"
        ) from error
    raise InputError(
        f"{file} has the {kind} format {archive.version}, which is newer than this release reads "
        f"(up to {newest_version}). Upgrade covlike-cobaya."
    )


class Archive:
    """The arrays of an open file. Each method checks the one it reads, and raises ValueError."""

    def __init__(self, zipped: zipfile.ZipFile) -> None:
        self._zipped = zipped
        #: The length that each word in a `Shape` stands for. The first array to use it sets it.
        self.lengths: dict[str, int] = {}
        self.version = int(self.integers("format_version", (), at_least=1))

    def __contains__(self, key: str) -> bool:
        return f"{key}.npy" in self._zipped.namelist()

    def floats(
        self,
        key: str,
        shape: Shape,
        *,
        above: float | None = None,
        at_least: float | None = None,
        finite: bool = True,
    ) -> np.ndarray:
        """An array of floats, in double precision."""
        array = self._read(key, shape, "f", "floats")
        if finite:
            _check_finite(key, array)
        _check_range(key, array, above, at_least)
        return array.astype(float)

    def integers(self, key: str, shape: Shape, *, at_least: int | None = None) -> np.ndarray:
        array = self._read(key, shape, "iu", "integers")
        _check_range(key, array, None, at_least)
        return array

    def numbers(self, key: str, shape: Shape) -> np.ndarray:
        """An array of finite real numbers, in the type that they were stored in."""
        array = self._read(key, shape, "fiub", "numbers")
        _check_finite(key, array)
        return array

    def text(self, key: str, shape: Shape = ()) -> Any:
        """A string, or a list of strings if ``shape`` has a length."""
        return self._read(key, shape, "U", "text").tolist()

    def _read(self, key: str, shape: Shape, dtype_kinds: str, description: str) -> np.ndarray:
        if key not in self:
            raise ValueError(f"it lacks the array {key}")
        # Read all the bytes first, because only then does zipfile compare their checksum.
        stream = io.BytesIO(self._zipped.read(f"{key}.npy"))
        try:
            array = np.lib.format.read_array(stream, allow_pickle=False)
        except ValueError as error:
            raise ValueError(f"{key} is not a plain array; pickles are never loaded") from error
        if array.dtype.kind not in dtype_kinds:
            raise ValueError(f"{key} must hold {description}, not {array.dtype}")
        self._check_shape(key, array, shape)
        return array

    def _check_shape(self, key: str, array: np.ndarray, shape: Shape) -> None:
        for axis, length in zip(shape, array.shape, strict=False):
            if isinstance(axis, str):
                self.lengths.setdefault(axis, length)
        wanted = tuple(
            self.lengths.get(axis, axis) if isinstance(axis, str) else axis for axis in shape
        )
        if array.shape != wanted:
            raise ValueError(f"{key} has the wrong shape: {array.shape}, not {wanted}")


def _check_finite(key: str, array: np.ndarray) -> None:
    if not np.isfinite(array).all():
        raise ValueError(f"{key} is not finite")


def _check_range(key: str, array: np.ndarray, above: float | None, at_least: float | None) -> None:
    # The comparisons are written so that NaN fails them.
    if above is not None and not (array > above).all():
        raise ValueError(f"{key} is out of range")
    if at_least is not None and not (array >= at_least).all():
        raise ValueError(f"{key} is out of range")
