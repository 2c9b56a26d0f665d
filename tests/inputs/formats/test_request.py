"""The optional libraries of the binary formats."""

import subprocess
import sys

import pytest

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import read_array


@pytest.mark.parametrize(
    ("module", "start"), [("h5py", b"\x89HDF\r\n\x1a\n"), ("astropy.io.fits", b"SIMPLE  =")]
)
def test_a_missing_library_gives_the_install_line(tmp_path, monkeypatch, module, start):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "file").write_bytes(start)
    with pytest.raises(InputError, match=r'pip install "covlike-cobaya\[formats\]"'):
        read_array(tmp_path / "file", "data")


@pytest.mark.slow
def test_the_format_libraries_are_imported_only_on_use():
    code = "import sys, covlike_cobaya.inputs; print({'sacc', 'astropy', 'h5py'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
