"""Files as surveys publish them, judged by ln L in a Cobaya model."""

import numpy as np
import pytest
from cobaya.log import LoggedError
from inputs.examples import log_like

from covlike_cobaya.inputs import read_vector

PANTHEON = {"data": {"file": "lcparam_DS17f.txt", "columns": "mb", "x": "zcmb"}}
DMB = {"file": "lcparam_DS17f.txt", "columns": "dmb", "layout": "errors"}


SPECIMENS = {
    "SACC in FITS": (19, -383.506912, {"data": "gc_cmass-actdr4_kappa.sacc.fits"}),
    "SACC in HDF5": (457, -11037.822972, {"data": "sacc_data.hdf5"}),
    "two-point FITS": (72, -1911.052108, {"data": "ngmix_3z.fits"}),
    "i j value": (
        48,
        -1421.621696,
        {"data": np.zeros(100), "covariance": {"file": "Y1_pos_pos_inv", "inverse": True}},
    ),
    "CosmoLike": (270, -7078.215999, {"covariance": "kids_shear_cov_analytic_AZCL.txt"}),
    "flattened": (40, -414.582056, {**PANTHEON, "covariance": "sys_DS17f.txt"}),
    "sum": (40, -278.341361, {**PANTHEON, "covariance": {"sum": ["sys_DS17f.txt", DMB]}}),
    "known": (
        40,
        -278.341361,
        {**PANTHEON, "covariance": "sys_DS17f.txt", "known_covariance": DMB},
    ),
    "packed": (
        1820,
        -5522.7839,
        {"covariance": {"file": "STATONLY.npz", "key": "cov", "inverse": True}},
    ),
    "square": (84, -1195.370507, {"covariance": "xi_wedges_like_cov_bin_1.txt"}),
}


@pytest.mark.parametrize("specimen", SPECIMENS)
def test_specimens_give_their_log_determinants(real_data, specimen):
    if specimen == "SACC in HDF5" and not hasattr(pytest.importorskip("sacc").Sacc, "load_hdf5"):
        pytest.skip("SACC in HDF5 needs sacc 2.1")
    size, expected, options = SPECIMENS[specimen]
    options = {"data": np.zeros(size), "path": str(real_data / "formats"), **options}
    data, prediction = options["data"], np.zeros(size)
    if not isinstance(data, np.ndarray):
        prediction = read_vector(data, "data", options["path"])
    found = -2 * log_like(prediction, normalized=True, **options) - size * np.log(2 * np.pi)
    assert found == pytest.approx(expected, abs=1e-4 if specimen == "packed" else 1e-6)


def test_boss_wedges_from_the_covariance_and_from_its_debiased_inverse(real_data):
    name = str(real_data / "formats" / "xi_wedges_like_{}_bin_1.txt").format
    theory = np.loadtxt(name("theory"))
    inverse = {"file": name("inv_cov"), "inverse": True, "hartlap_applied": True}
    for covariance in name("cov"), inverse:
        found = log_like(theory, "Hartlap", data=name("data"), covariance=covariance, n_sims=2048)
        assert -2 * found == pytest.approx(88.683284, abs=1e-6)


def test_the_old_sacc_format_is_refused(real_data):
    with pytest.raises(LoggedError, match="old SACC format"):
        log_like(0, data=str(real_data / "formats" / "example-txpipe-sacc1.sacc"))


@pytest.mark.slow
def test_boss_and_its_mock_files(real_data):
    folder = real_data / "boss_pk"
    options = {
        "path": str(folder),
        "data": {"file": "boss/pk_boss_ngc_z1_fkp.txt", "columns": ["P0", "P2"], "x": "k"},
        "simulations": {"file": "patchy/pk_patchy*_ngc_z1_fkp.txt", "columns": [1, 2]},
        "select": {"x_max": 0.2},
    }
    data = np.loadtxt(folder / options["data"]["file"])[:, 1:3].T.ravel()
    found = -2 * log_like(data, normalized=True, **options) - 76 * np.log(2 * np.pi)
    assert found == pytest.approx(1083.199593, abs=1e-6)
