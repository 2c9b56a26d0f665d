"""Text as people save it, judged by ln L in a Cobaya model."""

import gzip
import re

import numpy as np
import pytest
from inputs.examples import log_like

from covlike_cobaya.inputs import (
    read_matrix,
)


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
