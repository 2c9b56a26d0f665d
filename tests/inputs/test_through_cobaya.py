"""Files as surveys publish them and as people save them, judged by ln L in a Cobaya model."""

import gzip
import re

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model

from covlike_cobaya.inputs import read_matrix, read_vector


def log_like(prediction, form="Gaussian", **options):
    options = {"class": f"covlike_cobaya.{form}", "model": lambda a: a * prediction, **options}
    info = {"likelihood": {"survey": options}, "params": {"a": {"prior": [0, 2]}}, "debug": 40}
    with get_model(info) as model:
        return model.loglike({"a": 1}, return_derived=False)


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


def separated(mark):
    return lambda text: text.replace("# ", "").replace(" ", mark)


def with_text_column(text):
    return re.sub(r"(?m)^(?=[-\d])", "région ", text).replace("# ", "# field ")


FORMS = {
    "tabs": separated("\t"),
    "commas": separated(","),
    "semicolons and decimal commas": lambda text: separated(";")(text).replace(".", ","),
    "comments": lambda text: re.sub(r"(e.\d\d)\n", r"\1 # checked\n% a remark\n", text),
    "a title": lambda text: "Measurements of the north cap\n\n" + separated(",")(text),
    "capitals": str.upper,
    "blank lines": lambda text: text.replace("\n", "\n \n\n"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "a text column, in Latin-1": lambda text: with_text_column(text).encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "D exponents": lambda text: re.sub(r"e(?=[-+])", "D", text),
    "Unicode minus": lambda text: text.replace("-", "−"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_saving_in_another_form_changes_nothing(tmp_path, form):
    rng = np.random.default_rng(0)
    sims, data = rng.standard_normal((20, 4)), rng.standard_normal(4)
    design = rng.standard_normal((5, 2))
    for name, table, header in [
        ("data", np.column_stack([np.arange(4), data]), "k power"),
        ("covariance", np.cov(sims.T), ""),
        ("simulations", sims, "b1 b2 b3 b4"),
        ("design", design, "amplitude slope"),
    ]:
        np.savetxt(tmp_path / name, table, header=header)
        content = FORMS[form]((tmp_path / name).read_text())
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    chi2 = data[:3] @ np.linalg.solve(np.cov(sims[:, :3].T), data[:3])
    for key in "covariance", "simulations":
        found = log_like(
            np.zeros(4),
            "TDistribution",
            path=str(tmp_path),
            data={"file": "data", "columns": "power", "x": "k"},
            select={"x_max": 2},
            n_sims=20,
            **{key: key},
        )
        assert found == pytest.approx(-10 * np.log(1 + chi2 / 19), rel=1e-12)
    by_name = {"file": "design", "columns": ["amplitude", "slope"]}
    for source in "design", by_name:
        assert np.array_equal(read_matrix(source, "design", tmp_path), design)
