"""Small files that stand for huge arrays cost neither the time nor the memory of those arrays."""

import gzip
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from inputs.examples import TABLE

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement, read_array

#: Each case gets 500 MB more address space, and 5 s more processor time, than the imports took.
CAPPED = """
import resource, time
import h5py, numpy as np
from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement

size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 500 * 10**6,) * 2)

def attempt(**options):
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 5, -1))
    try:
        print(load_measurement(**{"data": np.zeros(8), **options}).covariance.trace())
    except InputError as error:
        print(error)

attempt(data="rows.gz")
attempt(data="line.gz")
attempt(simulations="rows.gz")
attempt(simulations="table.gz")
attempt(simulations="table.g?")
attempt(covariance="rows.gz")
attempt(simulations={"file": "claims.h5", "key": "many"})
attempt(simulations={"file": "claims.h5", "key": "wide"})
many = {"data": np.zeros(50_000), "select": {"indices": ":100"}}
errors = {"values": np.full(50_000, 2.0), "layout": "errors"}
entries = {"values": np.arange(50_000)[:, None] * [1, 1, 0] + [0, 0, 3], "sparse": True}
attempt(covariance=errors, **many)
attempt(covariance={"sum": [{**errors, "inverse": True}, entries]}, **many)
attempt(covariance={"independent": [{**errors, "indices": "1:"}, [[5]]]}, **many)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_under_a_cap(tmp_path):
    for name, text in ("rows", b"0\n"), ("line", b"0 "), ("table", b"1 2 3 4 5 6 7 8\n"):
        megabyte = gzip.compress(text * (2**20 // len(text)))
        (tmp_path / f"{name}.gz").write_bytes(megabyte * 400)
    with pytest.importorskip("h5py").File(tmp_path / "claims.h5", "w") as file:
        file.create_dataset("many", (10**8, 8), "f8", chunks=True)
        file.create_dataset("wide", (10**7, 200), "f8", chunks=True)[0] = np.ones(200)
    lines = subprocess.check_output([sys.executable, "-c", CAPPED], cwd=tmp_path, text=True)
    data_limit, row_limit = "is 50,000", "is 10,000,000"
    expected = [
        data_limit,  # rows.gz as data
        data_limit,  # line.gz as data
        row_limit,  # rows.gz as simulations
        row_limit,  # table.gz as simulations
        data_limit,  # table.gz as one mock
        row_limit,  # rows.gz as a covariance
        row_limit,  # the dataset with many rows
        "next to none",  # the wide dataset
        "400.0",  # the traces of the three large covariances, after cuts
        "325.0",
        "400.0",
    ]
    for line, words in zip(lines.splitlines(), expected, strict=True):
        assert words in line


def test_headers_that_claim_too_much(tmp_path):
    def header(stream, shape):
        fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, fields)

    with (tmp_path / "huge.npy").open("wb") as stream:
        header(stream, (10**7, 10**7))
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("a.npy", "w") as part:
        header(part, (10**7, 10**7))
    with pytest.importorskip("h5py").File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("a", (10**7, 10**7), "f8", chunks=(10, 10))
    pytest.importorskip("astropy.io.fits").writeto(tmp_path / "huge.fits", TABLE)
    card = b"NAXIS1  = %20d"
    image = (tmp_path / "huge.fits").read_bytes()
    (tmp_path / "huge.fits").write_bytes(image.replace(card % 2, card % 10**10))
    for file in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"claims .* the limit is 2,500,000,000"):
            read_array(file, "data")
    with (tmp_path / "short.npy").open("wb") as stream:
        header(stream, (20_000, 20_000))
    with pytest.raises(InputError, match="is truncated"):
        read_array(tmp_path / "short.npy", "data")
    with pytest.raises(InputError, match="limit is 50,000"):
        load_measurement(data=np.zeros(50_001), need_covariance=False)
