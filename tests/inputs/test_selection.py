"""The option select."""

import numpy as np
import pytest

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement, select_indices

X = np.tile([0.1, 0.2, 0.1 + 0.2], 2)


@pytest.mark.parametrize(
    ("select", "expected"),
    [
        (None, [0, 1, 2, 3, 4, 5]),
        ({"x_min": 0.2, "x_max": "3e-1"}, [1, 2, 4, 5]),
        ({"x_max": [0.1, None], "x_min": (-np.inf, 0.3)}, [0, 5]),
        ({"indices": [5, "0:2", 1]}, [0, 1, 5]),
        ({"indices": np.array([4, 2])}, [2, 4]),
        ({"mask": [1, 0.0, True, False, 1, 1], "indices": "1:", "x_max": 0.2}, [4]),
        ({"mask": X > 0.15}, [1, 2, 4, 5]),
    ],
)
def test_cuts_apply_together_and_keep_the_order(select, expected):
    assert select_indices(select, 6, x=X, block_sizes=(3, 3)).tolist() == expected


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ([0, 1], "must be a mapping"),
        ({"xmax": 1}, "Did you mean 'x_max'"),
        ({"x_max": 0.01}, "none of the 6 points.*x runs from 0.1 to 0.3"),
        ({"indices": []}, "none of the 6 points"),
        ({"x_max": [1, 2, 3]}, "3 values.*2 blocks"),
        ({"x_max": True}, "must be a number"),
        ({"indices": "0:7"}, "out of range: there are 6"),
        ({"indices": "6:"}, "out of range"),
        ({"indices": 90}, "If you wrote 1:30, put it in quotes"),
        ({"indices": "3:3"}, "empty range"),
        ({"indices": [-1]}, "whole numbers from 0"),
        ({"indices": [True, False]}, "whole numbers from 0"),
        ({"mask": [1, 0]}, "2 values.*6 points"),
        ({"mask": [0, 1, 2, 3, 4, 5]}, "'2' for point 2"),
        ({"data_types": "xi"}, "only SACC and two-point"),
        ({"tracers": [[1, 1]]}, "only SACC and two-point"),
    ],
)
def test_refusals(select, message):
    with pytest.raises(InputError, match=f"^select.*{message}"):
        select_indices(select, 6, x=X, block_sizes=(3, 3))


@pytest.mark.parametrize("content", ["1\n0\n1\n", "1.0 0.0 1.0\n", "True\nFalse\nTrue\n"])
def test_a_mask_in_a_file(tmp_path, content):
    (tmp_path / "mask").write_text(content)
    assert select_indices({"mask": "mask"}, 3, tmp_path).tolist() == [0, 2]
    assert select_indices({"mask": ["mask", "mask"]}, 6, tmp_path).tolist() == [0, 2, 3, 5]


def test_limits_need_coordinates():
    with pytest.raises(InputError, match="needs coordinates"):
        select_indices({"x_max": 1}, 3)
    data = [{"values": [5, 6], "x": [1, 2]}, {"values": [7]}]
    with pytest.raises(InputError, match="cannot judge bin 2"):
        load_measurement(data=data, select={"x_max": 1}, need_covariance=False)
    found = load_measurement(data=data, select={"x_max": [1, None]}, need_covariance=False)
    assert found.data.tolist() == [5, 7] and found.covariance is None


def test_a_limit_includes_a_single_precision_coordinate():
    data = {"values": np.float32([[0.1, 5], [0.2, 6], [0.3, 7]]), "columns": 1, "x": 0}
    found = load_measurement(data=data, select={"x_max": 0.2}, need_covariance=False)
    assert found.data.tolist() == [5, 6]


@pytest.mark.parametrize("kinds", [(), [None] * 3])
def test_an_empty_mapping_of_tracers_cuts_nothing(kinds):
    assert select_indices({"tracers": {}}, 3, kinds=kinds).tolist() == [0, 1, 2]
