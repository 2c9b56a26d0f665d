"""`compute_evidence`, against closed forms and quadrature."""

import math
import runpy

import numpy as np
import pytest
from cobaya import get_model
from runs import Run
from scipy import stats
from support import ROOT

from covlike_cobaya import InputError
from covlike_cobaya.diagnostics.evidence import compute_evidence
from covlike_cobaya.diagnostics.parallel import Evaluator

LINE = runpy.run_path(str(ROOT / "yaml_examples/hyperparameters/straight_line.py"))
DATA = [0.3, -0.2, 1.1, 0.6]
CONSTANT = Run(
    "like", "Gaussian", {"m": [0, 1]}, data=DATA, covariance=np.eye(4), model="lambda m: [m] * 4"
)


def evidence(info, n_live=150):
    with Evaluator(info) as run:
        return compute_evidence(run, n_live=n_live)


@pytest.mark.slow
def test_the_systematic_case_shows_both_modes():
    data = LINE["draw"](LINE["CASES"]["systematic, correlated"], 3)
    info = LINE["run_info"](*data)
    info["params"] = {name: info["params"][name] for name in ("c", "m")}
    found = evidence(info, n_live=200)
    assert found.log_z == pytest.approx(LINE["log_z_by_quadrature"](*data), abs=0.15)
    names = get_model(info).prior.params
    c, m = (found.values[:, names.index(name)] for name in ("c", "m"))
    middle = m / 2 + c  # the lines pass through 0.75 and 1.5 at x = 1/2
    low, between, high = (
        np.average(abs(middle - y) < 0.15, weights=found.weights) for y in (0.75, 1.125, 1.5)
    )
    assert min(low, high) > max(0.1, 3 * between)


@pytest.mark.slow
@pytest.mark.parametrize("width", [3, 0.6])  # the narrow one is too rare for plain draws
def test_an_external_prior_is_normalised(width):
    info = CONSTANT.info(normalized=True, run_params={"m": [-20, 20]})
    info["prior"] = {"near_zero": f"lambda m: 7 - (m / {width}) ** 2 / 2"}
    found = evidence(info)
    exact = stats.multivariate_normal.logpdf(DATA, cov=np.eye(4) + width**2)
    assert found.log_z == pytest.approx(exact, abs=3 * found.log_z_error)
    volume = 7 + math.log(width * math.sqrt(2 * math.pi) / 40)
    assert found.log_prior_volume == pytest.approx(volume, abs=0.1)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (CONSTANT.block(templates={"vectors": [[1, 2, 3, 4]]}), "flat priors, which are improper"),
        (
            CONSTANT.block(templates={"model": "lambda m: [1.0, 2, 3, 4]"}),
            "flat priors, which are improper",
        ),
        ("lambda m: np.nan * m", "is nan"),
        (CONSTANT.block(model="lambda m: [m][1]"), "raised IndexError"),
        ("lambda m: -np.inf", "were rejected"),
    ],
)
def test_a_run_with_no_evidence_is_refused(likelihood, message):
    with pytest.raises(InputError, match=message):
        evidence(CONSTANT.info() | {"likelihood": {"like": likelihood}})
