"""The processes' shortcuts. test_density.py and test_storage.py check their predictions."""

import numpy as np
import pytest
from emulator.spectrum import DESIGN

from covlike_cobaya.emulator.gaussian_process import Hyperparameters, Processes


def test_left_out_predictions_are_those_of_a_process_without_the_point():
    weights, noise = np.sin(3 * DESIGN.sum(axis=1))[None], np.full((1, 13), 0.01)
    hyper = Hyperparameters(np.ones((1, 1)), np.ones((1, 1, 2)), np.full((1, 1), 0.003))
    shared = 0.5 + 0.5 * np.eye(13)
    found = Processes(DESIGN, weights, noise, shared, hyper).predict_left_out()[0, 0, 0]
    others = Processes(DESIGN[1:], weights[:, 1:], noise[:, 1:], shared[1:, 1:], hyper)
    assert found == pytest.approx(others.predict(DESIGN[0])[0].item())
