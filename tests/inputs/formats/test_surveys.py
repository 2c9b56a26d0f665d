"""SACC and two-point FITS files, written here by their own libraries."""

import numpy as np
import pytest
from support import random_covariance

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement, read_covariance

sacc = pytest.importorskip("sacc")
fits = pytest.importorskip("astropy.io.fits")

C = random_covariance(np.random.default_rng(0), 9)
ELL = [10.0, 20.0, 30.0]
#: The first data type comes back after the second, so the file's tables are not in this order.
SPECTRA = [("cl_ee", "b", "b"), ("cl_00", "a", "a"), ("cl_ee", "a", "b")]


def make_sacc(values=range(9), covariance=C, spectra=SPECTRA):
    content = sacc.Sacc()
    for name in "ab":
        content.add_tracer("Misc", name)
    for spectrum, cl in zip(spectra, np.reshape(values, (3, 3)).astype(float), strict=True):
        content.add_ell_cl(*spectrum, ELL, cl)
    if covariance is not None:
        content.add_covariance(covariance)
    return content


@pytest.fixture(scope="module", params=["fits", "hdf5"])
def sacc_file(request, tmp_path_factory):
    if not hasattr(sacc.Sacc, f"save_{request.param}"):
        pytest.skip("SACC in HDF5 needs sacc 2.1")
    file = tmp_path_factory.mktemp("sacc") / "data.sacc"
    getattr(make_sacc(), f"save_{request.param}")(str(file))
    return file


@pytest.mark.parametrize(
    ("select", "keep"),
    [
        (None, range(9)),
        ({"data_types": "CL_EE", "x_min": 20}, [1, 2, 7, 8]),
        ({"tracers": [["a", "b"], ["a", "a"]]}, range(3, 9)),
        ({"tracers": {"cl_ee": ["a", "b"]}}, range(3, 9)),
        ({"x_max": {"cl_ee a b": 20, "cl_ee": 10}}, [0, 3, 4, 5, 6, 7]),
    ],
)
def test_sacc_brings_its_covariance_and_is_cut(sacc_file, select, keep):
    found = load_measurement(data=sacc_file, select=select)
    assert found.data.tolist() == list(keep) and found.x.tolist() == ELL * 3
    assert np.array_equal(found.covariance, C[np.ix_(keep, keep)])


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"data_types": ["cl_bb"]}, "no data type cl_bb.*cl_ee, cl_00"),
        ({"tracers": [["b", "a"]]}, r"no pair \[b, a\].*\[a, b\]"),
        ({"tracers": "a"}, "must list pairs"),
        ({"x_max": {"cl_00 a b": 10}}, "no data type or pair cl_00 a b"),
    ],
)
def test_a_cut_that_matches_nothing_is_refused(sacc_file, select, message):
    with pytest.raises(InputError, match=message):
        load_measurement(data=sacc_file, select=select)


def test_joined_files_are_not_taken_to_be_independent(sacc_file):
    both = [sacc_file, sacc_file]
    with pytest.raises(InputError, match="independent"):
        load_measurement(data=both)
    found = load_measurement(data=both, covariance={"independent": both})
    assert np.array_equal(found.covariance, np.kron(np.eye(2), C))


def test_sacc_files_as_simulations(tmp_path):
    sims = np.random.default_rng(1).standard_normal((3, 9))
    make_sacc(covariance=None).save_fits(str(tmp_path / "data.fits"))
    for i, row in enumerate(sims):
        make_sacc(row, None).save_fits(str(tmp_path / f"sim{i}.fits"))
    with pytest.raises(InputError, match="holds no covariance"):
        load_measurement(data="data.fits", path=tmp_path)
    found = load_measurement(data="data.fits", simulations="sim*.fits", path=tmp_path)
    assert np.allclose(found.covariance, np.cov(sims.T))
    make_sacc(range(1, 10), None, SPECTRA[::-1]).save_fits(str(tmp_path / "sim3.fits"))
    with pytest.raises(InputError, match=r"sim3.fits does not have the data's points"):
        load_measurement(data="data.fits", simulations="sim*.fits", path=tmp_path)


def write_two_point(file, starts):
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(C, name="COVMAT")]
    hdus[1].header["COVDATA"] = True
    for i, (name, start) in enumerate(starts.items()):
        hdus[1].header.update({f"NAME_{i}": name, f"STRT_{i}": start})
    for name, rows in ("xip", range(6)), ("wtheta", range(6, 9)):
        points = [(1, 1 + i % 2, float(i), 10.0 * i) for i in rows]
        hdus.append(fits.BinTableHDU(np.rec.array(points, names="BIN1,BIN2,VALUE,ANG"), name=name))
        hdus[-1].header["2PTDATA"] = True
    fits.HDUList(hdus).writeto(file)
    return file


def test_a_two_point_covariance_is_placed_by_its_header(tmp_path):
    file = write_two_point(tmp_path / "a.fits", {"wtheta": 0, "xip": 3})
    found = load_measurement(data=file, select={"tracers": {"xip": [[1, 2]]}, "x_max": 70})
    assert found.data.tolist() == [1, 3, 5, 6, 7] and found.block_sizes == (6, 3)
    assert np.array_equal(found.covariance, C[np.ix_([4, 6, 8, 0, 1], [4, 6, 8, 0, 1])])
    with pytest.raises(InputError, match="4 rows for XIP, which has 6"):
        load_measurement(data=write_two_point(tmp_path / "b.fits", {"xip": 0, "wtheta": 4}))


@pytest.mark.parametrize("into_header", [0, 100])
def test_a_two_point_file_that_has_lost_its_last_extension(tmp_path, into_header):
    file = write_two_point(tmp_path / "a.fits", {"xip": 0, "wtheta": 6})
    file.write_bytes(file.read_bytes()[: into_header - 2 * 2880])
    with pytest.raises(InputError, match="truncated"):
        load_measurement(data=file)


def test_a_two_point_covariance_follows_the_data_however_they_are_given(tmp_path):
    file = write_two_point(tmp_path / "a.fits", {"wtheta": 0, "xip": 3})
    xip, wtheta = ({"file": file, "key": key, "columns": "VALUE"} for key in ("xip", "wtheta"))
    in_file = [*range(3, 9), *range(3)]
    for source in file, {"file": file, "key": "COVMAT"}:
        for data, rows in (file, in_file), ([wtheta, xip], range(9)), (xip, range(3, 9)):
            found = load_measurement(data=data, covariance=source)
            assert np.array_equal(found.covariance, C[np.ix_(rows, rows)]) and not found.warnings
            assert np.array_equal(read_covariance(source, "known", found), found.covariance)
        unnamed = load_measurement(data=np.zeros(9), covariance=source)
        assert np.array_equal(unnamed.covariance, C[np.ix_(in_file, in_file)])
        assert "stored in the order WTHETA, XIP" in unnamed.warnings[0]


def test_a_covariance_from_another_sacc_file_is_paired_by_tracers(tmp_path):
    make_sacc().save_fits(str(tmp_path / "cov.fits"))
    make_sacc(covariance=None, spectra=SPECTRA[::-1]).save_fits(str(tmp_path / "data.fits"))
    found = load_measurement(data="data.fits", covariance="cov.fits", path=tmp_path)
    rows = [6, 7, 8, 3, 4, 5, 0, 1, 2]
    assert np.array_equal(found.covariance, C[np.ix_(rows, rows)])
