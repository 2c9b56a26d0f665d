"""The checks that a trained emulator makes, and what it says of itself."""

import numpy as np
import pytest
from emulated import POINT, exact_emulator

from covlike_cobaya import InputError


def test_an_emulator_describes_itself():
    emulator = exact_emulator()
    assert emulator.n_modes == {"mean": 2, "variance": 3, "correlation": 3}
    assert emulator.rho("variance").shape == (1, 3, 2)
    assert emulator.converged is None  # A best fit runs no chain.


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"a": 1.5}, "takes the parameters a, b"),
        ({**POINT, "c": 0}, "takes the parameters a, b"),
        ({"a": 2.5, "b": 0}, r"a = 2.5 is outside the range \[1, 2\]"),
        ({"a": np.nan, "b": 0}, "a must be a number"),
    ],
)
def test_predict_never_guesses(params, message):
    with pytest.raises(InputError, match=message):
        exact_emulator().predict(**params)
