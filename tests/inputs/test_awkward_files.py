"""Each of the awkward files gives its right value in a Cobaya model.

A log-determinant cannot see the order of a matrix, so ln L is compared with SciPy's at a
prediction that differs from the data in every point. The expected arrays are read apart from the
package.
"""

import numpy as np
import pytest
from cobaya.log import LoggedError
from inputs.examples import log_like
from scipy.io import FortranFile
from scipy.stats import multivariate_normal

from covlike_cobaya.inputs import read_array

fits = pytest.importorskip("astropy.io.fits")


@pytest.fixture
def folder(real_data, monkeypatch):
    monkeypatch.chdir(real_data / "awkward")


def agrees(values, matrix, logdet=None, **options):
    sigma = np.sqrt(np.diag(matrix))
    pulls = np.linspace(-1, 2, len(sigma))
    density = multivariate_normal(cov=matrix / np.outer(sigma, sigma))
    found = log_like(values + pulls * sigma, normalized=True, **options)
    assert found == pytest.approx(density.logpdf(pulls) - np.log(sigma).sum(), abs=1e-7)
    assert logdet is None or np.linalg.slogdet(matrix)[1] == pytest.approx(logdet, abs=1e-6)


def two_point(file, extensions):
    values = np.concatenate([fits.getdata(file, name)["VALUE"] for name in extensions])
    return values, fits.getdata(file, "COVMAT").astype(float)


@pytest.mark.parametrize("card", ["with", "no"])
@pytest.mark.parametrize("key", [None, "COVMAT"])
def test_a_two_point_matrix_in_another_order(folder, card, key):
    file = f"twopoint_reordered_{card}_covdata.fits"
    values, stored = two_point(file, ["EN", "XIP"])
    matrix = np.roll(stored, 4, axis=(0, 1))
    assert matrix[0, 0] == 1 and matrix[-1, -1] == pytest.approx(1e-6)
    agrees(values, matrix, data=file, covariance={"file": file, "key": key} if key else None)


def test_an_asymmetric_two_point_matrix(folder):
    file = "twopoint_asymmetric.fits"
    values, stored = two_point(file, ["XIP", "XIM"])
    with pytest.raises(LoggedError, match=r"not symmetric.*symmetrize: true"):
        log_like(values, data=file)
    source = {"file": file, "symmetrize": True}
    agrees(values, (stored + stored.T) / 2, -56.629837, data=file, covariance=source)


@pytest.mark.parametrize(
    ("file", "column", "expected"),
    [
        ("label_with_numbers.csv", "xi", [3.1e-5, 1.2e-5, 6e-6]),
        ("zrange_column.csv", "P0", [25000.5, 12500.2, 8333.1]),
        ("units_row.csv", "P0", [25000.5, 12500.25, 8333.5, 6250.12, 5000.1, 4166.75]),
        ("dashed_header.txt", "P0", lambda f: np.loadtxt(f, skiprows=2)[:, 1]),
        ("pypower_complex.txt", "P0(k)", lambda f: np.loadtxt(f, complex)[:, 3].real),
        ("treecorr_patch.txt", "xip", lambda f: np.loadtxt(f, skiprows=3, max_rows=6)[:, 3]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_columns_of_text(folder, file, column, expected):
    values = np.array(expected(file) if callable(expected) else expected)
    matrix = np.diag((values / 100) ** 2)
    agrees(values, matrix, data={"file": file, "columns": column}, covariance=matrix)


def test_a_missing_integer(folder):
    assert np.isnan(read_array("masked_integer.fits", "data").ravel()).tolist() == [0, 1, 0]
    options = {"data": "masked_integer.fits", "covariance": np.eye(3)}
    with pytest.raises(LoggedError, match="NaN or missing"):
        log_like(np.zeros(3), **options)
    assert log_like(np.zeros(3), select={"indices": [0, 2]}, **options) == -(5**2 + 7**2) / 2


@pytest.mark.parametrize("key", [None, "cov"])
def test_treecorr_with_its_covariance(folder, key):
    file = "treecorr_cov.txt"
    values = np.loadtxt(file, skiprows=3, max_rows=6)[:, 3:5].T.ravel()
    data, source = {"file": file, "columns": ["xip", "xim"]}, {"file": file, "key": key}
    agrees(values, np.loadtxt(file, skiprows=10), -182.926561, data=data, covariance=source)


def test_multipoles_above_the_simulations(folder):
    file, data = "sims_ellheader.csv", np.zeros(8)
    with pytest.raises(LoggedError, match="skip_rows: 1"):
        log_like(data, data=data, simulations=file)
    matrix = np.cov(np.loadtxt(file, delimiter=",", skiprows=1).T)
    agrees(data, matrix, 101.580021, data=data, simulations={"file": file, "skip_rows": 1})


def test_a_fortran_record(folder):
    with FortranFile("cov_fortran.dat") as file:
        half = file.read_reals().reshape(16, 16)
    matrix, data = half + np.tril(half, -1).T, np.zeros(16)
    agrees(data, matrix, 190.841273, data=data, covariance="cov_fortran.dat")


def test_entries_listed_by_coordinates(folder):
    spectrum, columns = fits.getdata("euclid_pk.fits"), ["PK0", "PK2", "PK4"]
    entries = {tuple(row)[:4]: row[4] for row in fits.getdata("euclid_cov.fits")}
    points = [(k, ell) for ell in "024" for k in spectrum["K"]]
    matrix = np.array([[entries[a + b] for b in points] for a in points])
    values = np.concatenate([spectrum[column] for column in columns])
    data = {"file": "euclid_pk.fits", "columns": columns, "x": "K"}
    agrees(values, matrix, 257.722517, data=data, covariance="euclid_cov.fits")
    data = np.zeros(4)
    agrees(data, 0.5 + 2 * np.eye(4), 3.465736, data=data, covariance="kids_list_cov.txt")


@pytest.mark.parametrize(
    ("file", "message"), [("nbodykit.json", "is JSON.*json.load"), ("cov.mat", "MATLAB.*loadmat")]
)
def test_formats_that_are_not_read(folder, file, message):
    with pytest.raises(LoggedError, match=f"{message}.*numpy.save"):
        log_like(0, data=file, covariance=[1])
