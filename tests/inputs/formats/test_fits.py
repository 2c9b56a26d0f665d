"""Plain images and tables in FITS files."""

import numpy as np
import pytest
from inputs.examples import RECORDS, TABLE

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import read_array, read_matrix, read_vector

fits = pytest.importorskip("astropy.io.fits")


def test_images_and_tables(tmp_path):
    tables = [fits.ImageHDU(TABLE, name="A"), fits.BinTableHDU(RECORDS, name="RECORDS")]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(tmp_path / "a.fits")
    fits.writeto(tmp_path / "one.fits.gz", TABLE)
    for file, key in ("a.fits", "a"), ("a.fits", 1), ("one.fits.gz", None):
        assert np.array_equal(read_matrix({"file": file, "key": key}, "m", tmp_path), TABLE)
    source = {"file": "a.fits", "key": "records", "columns": ["p0", "k"]}
    assert read_vector(source, "v", tmp_path).tolist() == [5, 6, 0.1, 0.2]
    whole = (tmp_path / "a.fits").read_bytes()
    (tmp_path / "cut").write_bytes(whole[: 2880 * 2 + 8])
    with pytest.raises(InputError, match="truncated"):
        read_matrix({**source, "file": "cut"}, "m", tmp_path)


def test_compressed_fits_images_and_missing_integers(tmp_path):
    image = np.kron(np.eye(100), TABLE)
    tiled = fits.CompImageHDU(image, name="A", compression_type="GZIP_1", quantize_level=0)
    binary = fits.Column("n", "J", null=-9, array=[5, -9])
    text = fits.Column("n", "I5", null="-9", array=[5, -9])
    tables = fits.BinTableHDU.from_columns([binary]), fits.TableHDU.from_columns([text])
    fits.HDUList([fits.PrimaryHDU(), *tables, tiled]).writeto(tmp_path / "a.fits")
    assert np.array_equal(read_matrix({"file": "a.fits", "key": "A"}, "m", tmp_path), image)
    for key in 1, 2:
        found = read_array({"file": "a.fits", "key": key}, "m", tmp_path)
        assert np.array_equal(found, [[5], [np.nan]], equal_nan=True)
