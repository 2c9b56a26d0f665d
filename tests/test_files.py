import pytest

from covlike_cobaya import InputError
from covlike_cobaya.files import check_writable, free_name, write_files


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    target = tmp_path / "out.txt"
    target.write_text("old")

    def interrupt(scratch):
        scratch.write_text("half")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_files({target: interrupt})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    write_files({target: "new"})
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
    for target in tmp_path, tmp_path / "file/out.txt":
        with pytest.raises(InputError, match="cannot write"):
            check_writable(target)
