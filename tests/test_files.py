import errno
import os
import signal
from pathlib import Path

import pytest

from covlike_cobaya import InputError
from covlike_cobaya.files import (
    NameTaken,
    check_writable,
    free_name,
    replace_file,
    stamps,
    write_files,
)


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    target = tmp_path / "out.txt"
    target.write_text("old")

    def interrupt(scratch):
        scratch.write_text("half")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        replace_file(target, interrupt)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    replace_file(target, "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["new"]


def test_a_taken_name_is_numbered(tmp_path):
    first = tmp_path / "plot.png"
    assert free_name(first) == first
    first.touch()
    (tmp_path / "plot_2.png").touch()
    assert free_name(first).name == "plot_3.png"
    assert free_name(first, pattern="{0}{2}-{1}").name == "plot.png-2"


def test_a_hopeless_target_is_refused(tmp_path):
    check_writable(tmp_path / "new/folder/out.txt")
    (tmp_path / "file").touch()
    for target in tmp_path, tmp_path / "file/out.txt", tmp_path / "new" / ("x" * 300):
        with pytest.raises(InputError, match="cannot write"):
            check_writable(target)
    assert [file.name for file in tmp_path.iterdir()] == ["file"]


@pytest.fixture(params=["hard links", "no hard links"])
def folder(request, tmp_path, monkeypatch):
    def refuse(*names):
        raise OSError(errno.EPERM, "Operation not permitted")

    if request.param == "no hard links":
        monkeypatch.setattr(os, "link", refuse)
    monkeypatch.chdir(tmp_path)


OLD = {"stale": "old", "names": "old", "rows": "old"}
NEW = {"names": "new", "extra": "new", "rows": "new"}


def write(texts, replacing=()):
    write_files({Path(name): text for name, text in texts.items()}, dict(replacing))


def found():
    return {file.name: file.read_text() for file in Path().iterdir()}


def before_each_rename(monkeypatch, action):
    """Call ``action(number)`` before each rename. Replacing OLD by NEW takes six."""
    rename, numbers = Path.replace, iter(range(100))

    def replace(source, target):
        action(next(numbers))
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", replace)


@pytest.mark.parametrize("failing", range(6))
def test_a_failed_rename_brings_the_whole_old_set_back(folder, monkeypatch, failing):
    def fail(number):
        if number == failing:
            raise OSError(errno.ENOSPC, "No space left on device")

    write(OLD)
    before_each_rename(monkeypatch, fail)
    with pytest.raises(InputError, match=r"cannot write \w+: No space left"):
        write(NEW, stamps(map(Path, OLD)))
    assert found() == OLD


@pytest.mark.parametrize("moment", range(6))
def test_ctrl_c_waits_until_the_set_is_whole(folder, monkeypatch, request, moment):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    write(OLD)
    before_each_rename(monkeypatch, lambda n: n == moment and signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        write(NEW, stamps(map(Path, OLD)))
    assert found() == NEW


def test_a_kill_at_any_moment_would_leave_no_mixture(folder, monkeypatch):
    write(OLD)
    states = []
    before_each_rename(monkeypatch, lambda number: states.append(found()))
    write(NEW, stamps(map(Path, OLD)))
    assert len(states) == 6
    for state in states:
        visible = {text for name, text in state.items() if not name.startswith(".")}
        assert not {"old", "new"} <= visible and list(state.values()).count("old") == 3


def test_old_files_that_cannot_be_put_back_are_kept_and_named(folder, monkeypatch):
    def fail(number):
        if number >= 3:
            raise OSError(errno.EIO, "Input/output error")

    write(OLD)
    before_each_rename(monkeypatch, fail)
    with pytest.raises(InputError, match=r"kept as \.replaced-\w+-rows"):
        write(NEW, stamps(map(Path, OLD)))
    assert list(found().values()) == ["old"] * 3


def test_the_lock_of_a_killed_program_is_taken_over(folder, monkeypatch):
    monkeypatch.setattr("covlike_cobaya.files._LOCK_SECONDS", 0.05)
    Path(".lock-rows").touch()
    write(NEW)
    assert found() == NEW


@pytest.mark.parametrize("name", ["extra", "names", "rows"])
def test_another_writers_file_is_never_replaced(folder, name):
    write(OLD)
    earlier = stamps(map(Path, OLD))
    Path(name).write_text("theirs")
    with pytest.raises(NameTaken, match=name):
        write(NEW, earlier)
    assert found() == OLD | {name: "theirs"}
