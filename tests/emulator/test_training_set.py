"""What a training set measures of its mocks, and how many of them it keeps."""

import numpy as np
import pytest
from emulated import DESIGN, simulate
from emulator import spectrum

from covlike_cobaya.emulator import Emulator, train
from covlike_cobaya.emulator.training_set import TrainingSet


@pytest.mark.parametrize("shared", [0, 0.6, 1])
def test_noise_shared_between_points_is_measured(shared):
    training_set = TrainingSet.from_simulations(
        simulate(DESIGN, 200, False, shared=shared), diagonal=True
    )
    np.testing.assert_allclose(training_set.pairing[np.triu_indices(16, 1)], shared, atol=0.07)
    expected = 16 * 199 / (1 + 15 * shared**2)
    assert training_set.effective_n_sims() == pytest.approx(expected, rel=0.12)


@pytest.mark.filterwarnings("ignore::covlike_cobaya.emulator.TrainingWarning")
def test_a_file_keeps_only_the_first_seeds_of_a_large_suite(monkeypatch, tmp_path):
    monkeypatch.setattr("covlike_cobaya.emulator.training_set._MOST_NUMBERS_KEPT", 5000)
    simulations = spectrum.simulate(0, last=500)
    train(spectrum.RANGES, spectrum.DESIGN, simulations, **spectrum.QUICK).save(tmp_path / "e.npz")
    training_set = Emulator.load(tmp_path / "e.npz").runs
    assert training_set.n_sims[-1] == 500 and 100 < len(training_set.simulations[-1]) <= 130
    np.testing.assert_array_equal(training_set.simulations[0], simulations[0])
