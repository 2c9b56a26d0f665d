"""Writing files so that nothing is overwritten unasked and nothing is left half-written.

A file is first *staged*: written under a hidden name in its own folder. It takes its real name
only when it is complete. `write_files` does that for a set, and `replace_file` for one file.
"""

import os
import re
import signal
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from covlike_cobaya.errors import InputError, listing

#: A file's text, or a function that writes the file at the path that it is given.
Content = str | Callable[[Path], object]
#: A file's number on the disk, its size and its time. Writing to it or replacing it changes them.
Stamp = tuple[int, int, int]

#: The most bytes that common file systems allow in a name.
_LONGEST_NAME = 255
#: Renaming a set takes an instant, so a lock that stays this long was left by a killed program.
_LOCK_SECONDS = 10


class NameTaken(InputError):
    """Another program has written a file under a name that we wanted."""

    def __init__(self, file: Path) -> None:
        super().__init__(f"{file} was written by another program meanwhile. Choose another name.")


def stamps(files: Iterable[Path]) -> dict[Path, Stamp]:
    """The stamp of each of these files that exists."""
    found = {}
    for file in files:
        with suppress(OSError):
            status = file.lstat()
            found[file] = (status.st_ino, status.st_size, status.st_mtime_ns)
    return found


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
        name = first.parent / pattern.format(first.stem, number, first.suffix)
    return name


def check_writable(target: Path) -> None:
    """Refuse a file that could not be written. Call it before the work.

    A missing folder is no fault, since writing creates it.
    """
    if any(len(os.fsencode(part)) > _LONGEST_NAME for part in target.parts):
        raise InputError(f"cannot write {target}: a name may have at most {_LONGEST_NAME} bytes.")
    with _as_refusal(target):
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "not a plain file"
            raise InputError(f"cannot write {target}: it is {kind}. Choose another name.")
        folder = next(parent for parent in target.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(
                f"cannot write {target}: {folder} is not a folder that can be written to."
            )
        # Only a trial shows a full disk or a spent quota.
        with tempfile.TemporaryFile(dir=folder, prefix=".partial-") as trial:
            trial.write(b"trial")


def replace_file(target: Path, content: Content) -> None:
    """Write one file over any of that name. A reader finds either the old or the new, whole."""
    with _staged(target, content) as hidden, _as_refusal(target):
        hidden.replace(target)


def write_files(contents: Mapping[Path, Content], replacing: Mapping[Path, Stamp]) -> None:
    """Write a set of files, as a whole or not at all.

    Parameters
    ----------
    contents
        What to write in each file. The files take their names in this order, so put last the one
        by which a reader finds the others.
    replacing
        The `stamps` of an earlier set, in the same order. It is deleted once the new one is whole.

    Raises
    ------
    NameTaken
        If any other file has one of the names, or a file of the earlier set has changed.
    """
    with ExitStack() as stack:
        staged = {file: stack.enter_context(_staged(file, contents[file])) for file in contents}
        with _locked(list(contents)[-1]), _interrupts_postponed():
            _put_in_place(staged, replacing)


@contextmanager
def _staged(target: Path, content: Content) -> Iterator[Path]:
    """Write a hidden file beside ``target``. It is deleted at the end, unless it was renamed."""
    hidden = _unused_name(target, "partial")
    try:
        with _as_refusal(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            _write(content, hidden, target)
        yield hidden
    finally:
        if os.path.lexists(hidden):
            hidden.unlink()


def _write(content: Content, hidden: Path, target: Path) -> None:
    if isinstance(content, str):
        hidden.write_text(content, encoding="utf-8")
    else:
        try:
            content(hidden)
        except InputError as error:
            # The writer knows only the hidden name, which would mean nothing to the user.
            raise InputError(str(error).replace(hidden.name, target.name)) from error
    with hidden.open("rb+") as written:
        os.fsync(written.fileno())


def _put_in_place(staged: Mapping[Path, Path], replacing: Mapping[Path, Stamp]) -> None:
    """Hide all the old files, and then name the new ones. So the two sets are never mixed."""
    found = stamps(replacing)
    for file, stamp in replacing.items():
        if found.get(file) != stamp:
            raise NameTaken(file)
    old_files = {file: _unused_name(file, "replaced") for file in reversed(list(replacing))}
    # If a step fails, `undo` takes back the steps before it, the latest first.
    with ExitStack() as undo:
        for file, hidden in old_files.items():
            with _as_refusal(file):
                file.replace(hidden)
            undo.callback(_put_back, hidden, file)
        for file, hidden in staged.items():
            with _as_refusal(file):
                _take_name(hidden, file)
            undo.callback(file.unlink)
        undo.pop_all()
    for hidden in old_files.values():
        with suppress(OSError):  # The new set is whole, so this is no reason to report a failure.
            hidden.unlink()


def _take_name(hidden: Path, target: Path) -> None:
    """Rename a file, unless the name is taken. If two programs try at once, only one succeeds."""
    try:
        try:
            os.link(hidden, target)
        except OSError:  # Some file systems have no hard links. An empty file holds the name too.
            target.touch(exist_ok=False)
    except FileExistsError:
        raise NameTaken(target) from None
    try:
        hidden.replace(target)
    except BaseException:
        target.unlink()
        raise
    hidden.unlink(missing_ok=True)  # Renaming a file onto a link to itself keeps both names.


def _put_back(hidden: Path, file: Path) -> None:
    try:
        _take_name(hidden, file)
    except (OSError, NameTaken) as error:
        raise InputError(
            f"cannot write {file}, nor put the earlier file back. That is kept as {hidden}."
        ) from error


def _unused_name(file: Path, word: str) -> Path:
    return _hidden_name(file, f"{word}-{uuid.uuid4().hex[:12]}")


def _hidden_name(file: Path, label: str) -> Path:
    # It ends as the real name does, because some writers choose their format by the suffix. But it
    # holds no sign, such as $, that a writer might expand.
    ending = re.sub(r"[^\w.-]", "_", file.name[-50:])
    return file.with_name(f".{label}-{ending}")


@contextmanager
def _locked(file: Path) -> Iterator[None]:
    """Take turns with other programs that are putting this file's set in place."""
    lock = _hidden_name(file, "lock")
    deadline = time.monotonic() + _LOCK_SECONDS
    with _as_refusal(file):
        while time.monotonic() < deadline:
            try:
                lock.touch(exist_ok=False)
                break
            except FileExistsError:
                time.sleep(0.01)
    try:
        yield
    finally:
        with suppress(OSError):
            lock.unlink()


@contextmanager
def _interrupts_postponed() -> Iterator[None]:
    """Make Ctrl-C and SIGTERM wait until the block has ended."""
    received: list[int] = []
    try:
        with ExitStack() as stack:
            # Python handles signals in the main thread alone.
            if threading.current_thread() is threading.main_thread():
                for kind in signal.SIGINT, signal.SIGTERM:
                    previous = signal.signal(kind, lambda number, frame: received.append(number))
                    stack.callback(signal.signal, kind, previous or signal.SIG_DFL)
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _as_refusal(target: Path) -> Iterator[None]:
    """Turn an error of the system, such as a full disk, into a refusal that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}.") from error
