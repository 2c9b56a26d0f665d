"""Writing files so that nothing is overwritten unasked and nothing is left half-written.

A file is first *staged*: written under a hidden name in its own folder. It takes its real name
only when it is complete. `write_files` does that, for one file or for a set.
"""

import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from covlike_cobaya.errors import InputError, listing

#: A file's text, or a function that writes the file at the path that it is given.
Content = str | Callable[[Path], object]


def refuse_to_overwrite(targets: Iterable[Path], force: bool) -> None:
    """Stop if a target exists, unless ``force``. Call it before the work, not after."""
    if force:
        return
    taken = [path for path in targets if os.path.lexists(path)]
    if taken:
        verb = "exists" if len(taken) == 1 else "exist"
        raise InputError(
            f"{listing(taken, 4)} already {verb}. Choose another name, or pass --force to replace."
        )


def free_name(
    first: Path, is_taken: Callable[[Path], object] = os.path.lexists, pattern: str = "{}_{}{}"
) -> Path:
    """``first``, or if that is taken the first free one of name_2.ext, name_3.ext and so on.

    ``pattern`` joins the stem, the number and the suffix.
    """
    name, number = first, 1
    while is_taken(name):
        number += 1
        name = first.with_name(pattern.format(first.stem, number, first.suffix))
    return name


def check_writable(target: Path) -> None:
    """Refuse a file that could not be written. Call it before the work.

    A missing folder is no fault, since writing creates it.
    """
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a folder. Choose another name.")
    folder = next(parent for parent in target.absolute().parents if os.path.lexists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {target}: {folder} is not a folder that can be written to.")


def write_files(contents: Mapping[Path, Content], replacing: Iterable[Path] = ()) -> None:
    """Write a set of files. None takes its name before all of them are complete.

    Parameters
    ----------
    contents
        What to write in each file. The files take their names in this order, so put last the one
        by which a reader finds the others.
    replacing
        The files of an earlier set. They are deleted once the new ones are complete.
    """
    with ExitStack() as stack:
        staged = {}
        for target, content in contents.items():
            hidden = stack.enter_context(_hidden_path(target))
            with _as_refusal(target):
                _stage(content, hidden, target)
            staged[target] = hidden
        _put_in_place(staged, replacing)


def _stage(content: Content, hidden: Path, target: Path) -> None:
    if isinstance(content, str):
        hidden.write_text(content, encoding="utf-8")
    else:
        try:
            content(hidden)
        except InputError as error:
            # The writer knows only the hidden name, which would mean nothing to the user.
            raise InputError(str(error).replace(hidden.name, target.name)) from error
    _flush_to_disk(hidden)


def _put_in_place(staged: Mapping[Path, Path], replacing: Iterable[Path]) -> None:
    """Rename each hidden file to its target. Only this step touches what a user already has."""
    for old in replacing:
        with _as_refusal(old):
            old.unlink()
    new_names = [target for target in staged if not os.path.lexists(target)]
    try:
        for target, hidden in staged.items():
            with _as_refusal(target):
                hidden.replace(target)
    except BaseException:
        # A part of a set could be mistaken for the whole, so take back the files that we added.
        for target in new_names:
            if target.is_file():
                target.unlink()
        raise


@contextmanager
def _hidden_path(target: Path) -> Iterator[Path]:
    """An unused name beside ``target``. Whatever still has that name at the end is deleted."""
    # It keeps the suffix, because some writers choose their format by it.
    hidden = target.with_name(f".partial-{uuid.uuid4().hex[:12]}{target.suffix}")
    with _as_refusal(target):
        target.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield hidden
    finally:
        if os.path.lexists(hidden):
            hidden.unlink()


@contextmanager
def _as_refusal(target: Path) -> Iterator[None]:
    """Turn an error of the system, such as a full disk, into a refusal that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}.") from error


def _flush_to_disk(path: Path) -> None:
    with path.open("rb+") as written:
        os.fsync(written.fileno())
