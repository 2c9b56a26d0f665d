"""Bad input stops with one message that names the likelihood, the numbers and the remedy."""

import numpy as np
import pytest
from cobaya import LoggedError, get_model
from toys.line import PARAMS, Line

LINE = Line.draw()
MATRIX = {"simulations": None, "covariance": LINE.cov, "n_sims": 30}


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


CASES = [
    ({"n_sims": 12}, "8 points after cuts.*12 simulations.*at least 13"),
    ({**MATRIX, "n_sims": None}, "needs n_sims"),
    ({"n_params": None}, "needs n_params"),
    ({"n_params": 9}, "n_params is 9.*1 to 8"),
    ({"n_params": 0}, "n_params is 0"),
    ({"n_params": True}, "n_params.*whole number"),
    ({"n_params": 2.5}, "n_params.*whole number"),
    ({"n_params": "Auto"}, "n_params, unless auto"),
    ({"kind": "ExactCoverage", "region_dim": 3}, "region_dim is 3.*n_params = 2"),
    ({"n_sims": 14, "normalized": True, "kind": "ExactCoverage", "n_params": 1}, "t_distribution"),
    ({"normalized": "no"}, "normalized must be true or false"),
    ({"covariance_scale": 0}, "covariance_scale must be a positive"),
    ({"chi2_param": "chi2__line"}, "chi2_param"),
    ({"chi2_param": "chi2"}, "chi2_param"),
    ({"chi2_param": "m"}, "chi2_param is m, which is an input"),
    ({"templates": {"vectors": np.ones((8, 2))}}, r"shape \(8, 2\).*one row a template"),
    ({"data": LINE.data[:7]}, "7"),
    ({"data": changed(LINE.data, 2, np.nan)}, "(?i)nan"),
    ({"simulations": changed(LINE.sims, 5, LINE.sims[3])}, "(?i)identical|same|duplicate"),
    ({**MATRIX, "covariance": changed(LINE.cov, (1, 6), 0.9)}, "not symmetric.*bins 1 and 6"),
    (
        {"simulations": changed(LINE.sims.T, 7, LINE.sims.T[5]).T, "select": {"indices": "2:8"}},
        "singular.*bins 5, 7 ",
    ),
    ({"select": {"xmax": 1}}, "xmax.*x_max"),
    ({"model": None}, "model is missing"),
    ({"model": 3}, "model must be a function"),
    ({"model": "lambda m c: 1"}, "SyntaxError"),
    ({"model": {"file": "absent.py", "function": "f"}}, "no Python file.*absent.py"),
    ({"model": {"module": "absent", "function": "f"}}, "importing absent failed"),
    ({"model": {"module": "math", "function": "sine"}}, "no function 'sine'.*'sin'"),
    ({"model": {"module": "math", "funtion": "sin"}}, "unknown key 'funtion'"),
    ({"model": {"theory": "a", "function": "f"}}, "model must be"),
    ({"model": lambda *params: params}, "by name"),
    ({"model": "lambda m, c: m + c"}, "returned 1 values.*8 points"),
    ({"model": "lambda m, c: np.ones(7) * m * c"}, "returned 7 values.*8 points"),
    ({"model": "lambda m, c: np.ones((8, 1)) * m * c"}, r"shape \(8, 1\)"),
    ({"model": "lambda m, c: np.ones(8) * m * 1j * c"}, "real numbers"),
    ({"model": "lambda m, c: None"}, "returned nothing"),
    ({"mean": [1, 2]}, "mean is another way to give data"),
    ({"templates": {"sigma": [1]}}, "either vectors"),
    ({"templates": {"vectors": [LINE.x], "sigmas": [1]}}, "unknown key 'sigmas'"),
    ({"templates": {"vectors": [LINE.x], "sigma": [1, 2]}}, "2 entries.*1 templates"),
    ({"templates": {"vectors": [LINE.x], "sigma": [0]}}, "sigma must be a positive"),
    ({"templates": {"vectors": [LINE.x[:5]]}}, r"shape \(1, 5\)"),
    ({"templates": {"vectors": [LINE.x, 2 * LINE.x]}}, "row 1 is zero or a linear combination"),
    ({"templates": {"model": lambda: [LINE.x, 2 * LINE.x]}}, "row 1 is zero or a linear"),
    ({"templates": {"model": lambda m: [LINE.x, m * LINE.x]}}, "at .*m.*row 1 is zero or a linear"),
    ({"templates": {"vectors": np.eye(8)}, "n_params": 0}, "leave nothing"),
    (
        {"templates": {"vectors": [np.ones(8)]}, "compression": np.diff(np.eye(8)).T},
        "row 0 is zero",
    ),
    ({"known_covariance": np.eye(8) - 0.3}, "known_covariance is not positive"),
    ({"covariance_prior": {"covariance": np.eye(8)}}, "cannot be used with MatchingPrior"),
    ({"kind": "TDistribution", "covariance_prior": {"dof": 20}}, "lacks the key 'covariance'"),
    (
        {"kind": "TDistribution", "covariance_prior": {"covariance": np.eye(8), "dof": 9}},
        "dof is 9.*above n_data . 1 = 9",
    ),
    ({"compression": np.ones((2, 7))}, r"compression has the shape \(2, 7\).*8 columns"),
    ({"compression": np.ones((2, 8))}, r"singular.*0 \(compressed\), 1 \(compressed\)"),
]


@pytest.mark.parametrize(("options", "message"), CASES, ids=[case[1] for case in CASES])
def test_refusal(options, message, caplog):
    with pytest.raises(LoggedError, match=message) as error:
        LINE.log_like(**options)
    assert str(error.value).startswith("line: ")
    assert [record.levelname for record in caplog.records].count("ERROR") == 1


@pytest.mark.parametrize("option", ["nsims", "core", "analysis", "form"])
def test_an_unknown_option(option):
    block = {**LINE.block(), option: 1}
    with pytest.raises(LoggedError, match=f"does not recognize.*{option}"):
        get_model({"likelihood": {"line": block}, "params": PARAMS})


def test_a_gaussian_block_with_too_few_parameters():
    block = {"class": "covlike_cobaya.Gaussian", "mean": [0, 0, 0], "cov": np.eye(3)}
    with pytest.raises(LoggedError, match=r"mean has 3 values.*2 parameters"):
        get_model({"likelihood": {"line": block}, "params": PARAMS})
